import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars import cli
from ldiv_polars.jobs.policy import KEYS

SAMPLES = Path(__file__).parents[1] / "samples"
FORMS = ["ranges", "labels", "centers", "anatomy"]
ROLES = ["--qi", "age,sex", "--sensitive", "diagnosis"]
TABLE = ld.demo.patients(120)

pytestmark = pytest.mark.filterwarnings("ignore:The release has lost most")


@pytest.fixture
def ldiv(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.write_csv("patients.csv")

    def run(*arguments):
        return cli.main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


def test_the_version_is_the_packages(capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main(["--version"])
    assert (stop.value.code, capsys.readouterr().out) == (0, f"ldiv {ld.__version__}\n")


def test_publish_then_audit(ldiv):
    status, out, _ = ldiv("publish", "patients.csv", "r.parquet", *ROLES, "-l", 4, "--json")
    assert (status, json.loads(out)) == (
        0,
        ld.publish(TABLE, "r.parquet", ["age", "sex"], "diagnosis", 4).to_dict(),
    )
    status, out, _ = ldiv("audit", "r.parquet")
    assert (status, out.splitlines()[0]) == (0, "r.parquet passes at l=4.")
    assert ldiv("audit", "r.parquet", "-l", 12)[0] == 1


def test_every_option_has_a_flag():
    commands = cli._parser()._subparsers._group_actions[0].choices
    assert set(KEYS) <= {action.dest for action in commands["publish"]._actions}


def test_kinds_as_flags(ldiv):
    table = TABLE.with_columns(lat=pl.col("age") / 2, lon=pl.col("age") * 2.0).rename({"sex": "sex, stated"})
    table.write_csv("a.csv")
    status, *_ = ldiv(
        *("publish", "a.csv", "r.parquet", "--sensitive", "diagnosis", "-l", 3, "--form", "Labels"),
        *("--qi", 'age, "sex, stated"', "--qi", "postcode,insurance,lat,lon", "--geo", "lat=lon"),
        *("--bounds", "age=0,120", "--weight", "age=3", "--order", "sex, stated=Male,Female"),
        *("--prefixes", "postcode=3", "--hierarchy", f"insurance={SAMPLES / 'insurance.csv'}"),
    )
    qi = {
        "age": ld.Numeric(3, bounds=(0, 120)),
        "sex, stated": ld.Ordinal(["Male", "Female"]),
        "postcode": ld.Hierarchy.from_prefixes([3]),
        "insurance": ld.Hierarchy.from_arx(SAMPLES / "insurance.csv"),
        "place": ld.Geo("lat", "lon"),
    }
    assert status == 0
    assert_frame_equal(pl.read_parquet("r.parquet"), ld.anonymize(table, qi, "diagnosis", 3, form="labels"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["publish", "patients.csv", "r.csv", "--qi", "age", "-l", 3], "--k-anonymity"),
        (["publish", "patients.csv", "r.csv", *ROLES, "-l", 11], "too common"),
        (
            ["publish", "patients.csv", "r.csv", *ROLES, "--sensitive", "insurance", "-l", 3],
            "'insurance' is too common",
        ),
        (
            ["publish", "patients.csv", "r.csv", *ROLES, "-l", 3, "--kind", "agee=numeric"],
            "Did you mean 'age'",
        ),
        (["publish", "patients.csv", "patients.csv", *ROLES, "-l", 3], "is the source"),
        (["publish", "patients.csv", "patients.csv/r.csv", *ROLES, "-l", 3], "ldiv: error"),
        (["publish", "absent.csv", "r.csv", *ROLES, "-l", 3], "does not exist"),
        (["publish", "patients.csv", *ROLES, "-l", 3], "TARGET"),
        (["audit", "patients.csv"], "Give --qi and --sensitive"),
        (["audit", "patients.csv", "--qi", "age"], "--k-anonymity"),
        (["check", "patients.csv"], "--k-anonymity"),
        (["check", "patients.csv", "--sensitive", "diagnosys"], "Did you mean 'diagnosis'"),
        (["demo", "."], "replaces nothing"),
    ],
)
def test_bad_input_is_one_line_and_status_2(ldiv, arguments, cause):
    status, _, error = ldiv(*arguments)
    assert (status, len(error.splitlines())) == (2, 1)
    assert cause in error
    assert [path.name for path in Path().iterdir()] == ["patients.csv"]


def test_k_anonymity(ldiv):
    assert ldiv("publish", "patients.csv", "r.parquet", "--qi", "age", "--k-anonymity", "-l", 7)[0] == 0
    assert "passes at k=7" in ldiv("audit", "r.parquet")[1]


def test_a_warning_is_one_plain_line(ldiv):
    status, _, error = ldiv("publish", "patients.csv", "r.csv", *ROLES, "-l", 2, "--keep", "patient_id")
    assert status == 0
    assert error.startswith("ldiv: warning: The keep column 'patient_id' looks like a key")
    assert all(line.startswith("ldiv: warning: ") for line in error.splitlines())


@pytest.mark.parametrize("form", FORMS)
def test_frozen_releases_pass_from_their_footer(ldiv, form):
    status, out, _ = ldiv("audit", SAMPLES / f"release_v1_{form}.parquet", "--json")
    found = json.loads(out)
    assert (status, found["passed"], found["required_l"], found["rows"], found["l"]) == (0, True, 3, 18, 3)


def test_a_tampered_or_newer_release(ldiv):
    sample = SAMPLES / "release_v1_labels.parquet"
    footer = pl.read_parquet_metadata(sample)["ldiv"]
    pl.read_parquet(sample).slice(1).write_parquet("short.parquet", metadata={"ldiv": footer})
    for lenient in ([], ["-l", 2]):
        status, out, error = ldiv("audit", "short.parquet", *lenient)
        assert (status, "FAILS" in out, "fewer than 3 rows" in error) == (1, True, True)
    newer = json.dumps(json.loads(footer) | {"version": 99})
    pl.read_parquet(sample).write_parquet("newer.parquet", metadata={"ldiv": newer})
    status, _, error = ldiv("audit", "newer.parquet")
    assert (status, "Upgrade" in error) == (2, True)


@pytest.mark.parametrize("form", FORMS)
def test_a_csv_release_audits_as_its_parquet_twin(ldiv, form):
    figures = []
    for target in ("r.parquet", "r.csv"):
        ldiv("publish", "patients.csv", target, *ROLES, "-l", 4, "--form", form)
        status, out, _ = ldiv("audit", target, *ROLES, "-l", 4, "--form", form, "--json")
        figures.append((status, json.loads(out)))
    assert figures[0] == figures[1]
    assert (figures[0][0], figures[0][1]["passed"]) == (0, True)


def test_audit_of_a_raw_table(ldiv):
    status, out, _ = ldiv("audit", "patients.csv", *ROLES, "--json")
    found = json.loads(out)
    assert (status, found["passed"], found["k"], found["worst_share"]) == (0, None, 1, 1)
    assert found["groups"] == TABLE.n_unique(["age", "sex"])
    assert ldiv("audit", "patients.csv", *ROLES, "-l", 2)[0] == 1


def test_check(ldiv):
    pl.DataFrame({"ill": list("aaaabbcd")}).write_csv("a.csv")
    status, out, _ = ldiv("check", "a.csv", "--sensitive", "ill", "--json")
    found = json.loads(out)
    assert (status, found["rows"], found["max_l"]) == (0, 8, 2)
    levels = [
        (level["l"], level["feasible"], level["clusters"], level["outliers"]) for level in found["levels"]
    ]
    assert levels == [(2, True, 4, 0), (3, False, 2, 2), (4, False, 1, 4), (5, False, 0, 8)]
    assert "2 (25.0%)" in ldiv("check", "a.csv", "--sensitive", "ill")[1]
    asked = (["-l", 2], ["-l", 3], ["-l", 3, "--outliers", "suppress"], ["-l", 50, "--outliers", "suppress"])
    assert [ldiv("check", "a.csv", "--sensitive", "ill", *flags)[0] for flags in asked] == [0, 2, 0, 2]


def test_demo(ldiv):
    status, out, _ = ldiv("demo", "--rows", 100)
    assert status == 0
    assert all(word in out for word in ("Before", "After", "lower bound"))
    assert "ldiv scan" in out.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == ["patients.csv"]
    assert ldiv("demo", "kept", "--rows", 100)[0] == 0
    assert ldiv("audit", "kept/release.parquet")[0] == 0
    assert ldiv("check", "--policy", "kept/policy.toml")[0] == 0


def test_the_module_runs_and_starts_light():
    command = [sys.executable, "-X", "importtime", "-m", "ldiv_polars", "publish", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "--sensitive" in process.stdout
    assert "polars" in imported
    assert not imported & {"numba", "networkx", "matplotlib", "jinja2", "pyarrow", "dagster", "dask"}
