import shutil
import sys
from pathlib import Path

import generated
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars.jobs.job import make_job
from ldiv_polars.jobs.policy import KEYS
from ldiv_polars.jobs.publish import PublishOptions

SAMPLES = Path(__file__).parents[1] / "samples"
PLAIN = 'qi = ["age", "sex"]\nsensitive = "diagnosis"\nl = 3\n'

pytestmark = pytest.mark.filterwarnings("ignore:The release has lost most")


@pytest.fixture
def policy(tmp_path):
    def write(content):
        (tmp_path / "policy.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return ld.read_policy(tmp_path / "policy.toml")

    return write


@pytest.mark.filterwarnings("ignore:The keep column")
def test_the_frozen_policy_publishes_from_its_own_folder(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "samples [1]")
    policy = ld.read_policy(folder / "policy_v1.toml")
    assert policy["qi"]["age"] == ld.Numeric(2.5, bounds=(0, 120))
    assert policy["qi"]["postcode"] == ld.Hierarchy.from_prefixes([3])
    assert ld.publish(policy=folder / "policy_v1.toml").rows == 18
    table = pl.read_csv(
        SAMPLES / "patients.csv", schema_overrides={"postcode": pl.String, "admitted": pl.Date}
    )
    assert_frame_equal(
        pl.read_parquet(folder / "out" / "release.parquet", glob=False), table.ldiv.anonymize(**policy)
    )


def test_a_policy_holds_every_option_of_publish():
    assert set(KEYS) == {"source", "target", "qi", "sensitive", "l", *PublishOptions.__annotations__}


def test_arguments_override_the_policy(policy, tmp_path):
    rules = policy(PLAIN + 'form = "labels"\nreport = "r.html"\nshard-rows = 500\nhistory = "h"\n')
    job = make_job(rules, source="a.csv", target="b.csv", l=4, sensitive=None, report=None)
    assert (job.options.rule.l, job.options.rule.column, job.options.form, job.report) == (
        4,
        None,
        "labels",
        None,
    )
    assert (job.shard_rows, job.history) == (500, tmp_path / "h")


def test_k_anonymity_is_never_the_default(policy):
    assert policy("sensitive = false")["sensitive"] is None
    with pytest.raises(ld.InputError, match="sensitive = false"):
        ld.publish("a.csv", "b.csv", policy=policy('qi = ["age"]\nl = 3'))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        ("# für Zürich\n" + PLAIN).encode("cp1252"),
        "version = 1\n" + PLAIN,
    ],
)
def test_saved_forms(policy, content):
    assert dict(policy(content)) == {"qi": ["age", "sex"], "sensitive": "diagnosis", "l": 3}


def test_kinds(policy):
    rules = policy(
        """
        form = "LABELS"
        [qi]
        a = "auto"
        b = "NUMERIC"
        c = { order = ["low", "high"], weight = 2 }
        home = { kind = "Geo", latitude = "lat", longitude = "lon" }
        d.tree = { north = ["x", "y"], south = ["z"] }
        """
    )
    assert rules["qi"] == {
        "a": None,
        "b": ld.Numeric(),
        "c": ld.Ordinal(["low", "high"], 2),
        "home": ld.Geo("lat", "lon"),
        "d": ld.Hierarchy({"north": ["x", "y"], "south": ["z"]}),
    }


def test_distances(policy, tmp_path):
    np.save(tmp_path / "d.npy", np.abs(np.subtract.outer([0, 50, 1, 51], [0, 50, 1, 51])))
    table = pl.DataFrame({"age": [1, 1, 1, 1], "sex": ["f"] * 4, "diagnosis": list("aabb")})
    manifest = ld.publish(table, tmp_path / "r.csv", l=2, policy=policy(PLAIN + 'distances = "d.npy"'))
    assert manifest.max_radius == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('sensitve = "a"', "Did you mean 'sensitive'"),
        ("version = 2\nnew_key = 1", "version 2.*Upgrade"),
        ('version = "1"', "version must be"),
        ("", "sets nothing"),
        ("l = 1", "at least 2"),
        ('l = "5"', "whole number"),
        ('form = "lables"', "Did you mean 'labels'"),
        ("[sensitive.a]\nk = 5", "Move k above the first heading"),
        ("[sensitive.a]\nt = 2", "column 'a': t must be"),
        ("[sensitive]\nl = 2", "a table for each column"),
        ("sensitive = true", "column's name"),
        ("sensitive = diagnosis", "line 1.*quotes"),
        ("sensitive = \u201ca\u201d", "straight quotes"),
        ("l = 2\nl = 3", "given twice"),
        ('source = "C:\\data\\a.csv"', "single quotes"),
        ('source = "C:\\table.csv"', "single quotes"),
        ("source = 3", "must be a path"),
        ('sensitive = "Größe"'.encode("cp1252"), "Save it as UTF-8"),
        ('[[qi]]\nname = "a"', "must list column names"),
        ('[qi]\nage = "numerc"', "'age'.*Did you mean 'numeric'"),
        ("[qi]\nage = { wieght = 2 }", "Did you mean 'weight'"),
        ("[qi]\nage = { weight = 0 }", "above 0"),
        ('[qi]\nage = { kind = "numeric", order = [1] }', "belongs to the kind ordinal"),
        ('[qi]\nage = "hierarchy"', "exactly one of"),
        ('[qi]\nage = { file = "absent.csv" }', r"absent\.csv"),
        ('[qi]\nage = "numeric"\nl = 5', "move its line above"),
        ('distances = "absent.npy"', "Cannot read the distances"),
        ('decimal = "dot dot"', "decimal must be"),
    ],
)
def test_mistakes_are_named(policy, content, cause):
    with pytest.raises(ld.InputError, match=cause):
        policy(content)


def test_an_absent_policy(tmp_path):
    with pytest.raises(ld.InputError, match="Cannot read the policy"):
        ld.read_policy(tmp_path / "absent.toml")


def test_workers_with_their_hierarchies(policy, tmp_path):
    frame, qi, _ = generated.workers(5000)
    frame.write_parquet(tmp_path / "in.parquet")
    paths = generated.write_hierarchies(tmp_path)
    trees = "".join(f"{name}.file = '{path}'\n" for name, path in paths.items())
    rules = policy(f"source = 'in.parquet'\nsensitive = 'occupation'\nl = 5\n[qi]\n{trees}")
    manifest = ld.publish(target=tmp_path / "out.parquet", policy=rules)
    release = pl.read_parquet(tmp_path / "out.parquet")
    assert release.height == frame.height
    assert (
        release.group_by(qi).agg(pl.col("occupation").unique_counts().max() / pl.len())["occupation"].max()
        <= 0.2
    )
    assert 0 < manifest.max_radius <= 2 * manifest.lower_bound * (1 + sys.float_info.epsilon)


def test_houses_with_geo(policy, tmp_path):
    frame = generated.houses(5000)[0]
    frame.write_parquet(tmp_path / "in.parquet")
    rules = policy(
        "source = 'in.parquet'\nsensitive = 'value_band'\nl = 5\n[qi]\n"
        "place = { latitude = 'latitude', longitude = 'longitude', weight = 2 }\n"
        "house_age = 'numeric'\n"
    )
    manifest = ld.publish(target=tmp_path / "out.parquet", policy=rules)
    release = pl.read_parquet(tmp_path / "out.parquet")
    assert release.height == frame.height
    assert not release.select("cluster", "value_band").is_duplicated().any()
    assert 0 < manifest.max_radius <= 2 * manifest.lower_bound * (1 + sys.float_info.epsilon)
