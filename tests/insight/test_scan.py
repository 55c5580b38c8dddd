"""`scan`: suggested roles, exact counts, and a starter policy."""

import numpy as np
import polars as pl
import pytest
from tables import POOLS, drawn, ignore_advice

import ldiv_polars
from ldiv_polars import InputError
from ldiv_polars.cli import main
from ldiv_polars.insight import profiles

ROWS = 240


def clinic():
    random, numbers = np.random.default_rng(0), range(ROWS)
    words = [first + second + "ra" for first in "BDKLMNST" for second in "aeiou"]
    return pl.DataFrame(
        {
            "visit": [f"V{number:06}" for number in numbers],
            "patientID": [7000 + number // 2 for number in numbers],
            "who": [f"{words[number % 40]} {words[number // 40]}son" for number in numbers],
            "surname": [words[number % 40] for number in numbers],
            "contact": [f"user{number // 2}@example.org" for number in numbers],
            "reach": [f"(555) 010-{number:04}" for number in numbers],
            "age": random.choice(["[0-10)", "[10-20)", "[100-110)"], ROWS),
            "area": random.choice(["02139", "02140", "10001"], ROWS),
            "seen": pl.Series(random.integers(19_000, 19_400, ROWS)).cast(pl.Date),
            "home_lat": random.uniform(40, 41, ROWS),
            "ward_id": random.integers(4, size=ROWS),
            "drug_name": [words[number % 12] for number in numbers],
            "result": np.where(np.arange(ROWS) % 20, "negative", "positive"),
            "cost": random.lognormal(7, 1, ROWS),
        }
    )


def test_roles_follow_from_names_and_values():
    found = clinic().ldiv.scan()
    assert found.columns == ["column", "role", "reason", "distinct", "missing", "top_share", "max_l"]
    assert found["role"].to_list() == ["id"] * 6 + ["qi"] * 4 + ["other"] * 4
    reasons = dict(found.select("column", "reason").rows())
    assert [reasons[name] for name in ("visit", "patientID", "who", "contact", "reach")] == [
        *("a key", "a key that repeats", "names of people", "e-mail addresses", "phone numbers")
    ]
    assert "l up to 20 if its commonest value is harmless" in reasons["result"]
    assert "by bands" in reasons["cost"]


@ignore_advice
def test_the_counts_of_every_dtype_agree_with_feasibility():
    random = np.random.default_rng(0)
    table = pl.DataFrame({name: drawn(pool, 40, random) for name, pool in POOLS.items()})
    table = table.with_columns(pl.Series("^a*$", [" x", "X", "", "y"] * 10), nested=pl.concat_list("int8"))
    found = {row["column"]: row for row in table.lazy().ldiv.scan().iter_rows(named=True)}
    assert [found["^a*$"][name] for name in ("distinct", "missing", "top_share", "max_l")] == [2, 10, 0.5, 2]
    assert found.pop("nested")["max_l"] is None
    assert all(row["max_l"] == table.ldiv.feasibility(name, 2).max_l for name, row in found.items())


def test_many_values_are_counted_exactly_in_several_passes(monkeypatch):
    expected = clinic().ldiv.scan()
    monkeypatch.setattr(profiles, "_FEW_VALUES", 50)
    monkeypatch.setattr(profiles, "_VALUES_A_PASS", 20)
    assert clinic().ldiv.scan().equals(expected)


def test_an_empty_table_is_refused():
    with pytest.raises(InputError, match="empty"):
        clinic().clear().ldiv.scan()


def test_the_shell_prints_no_cell_and_its_policy_runs_once_it_names_the_secret(tmp_path, capsys):
    table = clinic().rename({"seen": 'date\nsensitive = "cost"'})
    table.write_parquet(source := tmp_path / "in.parquet")
    policy = tmp_path / "policy.toml"
    assert main(["scan", str(source), "--write-policy", str(policy)]) == 0
    told = capsys.readouterr().out + (text := policy.read_text("utf-8"))
    assert not any(str(cell) in told for cells in table[:, :6] for cell in cells)
    assert main(["publish", "--policy", str(policy)]) == 2
    assert "sensitive" in capsys.readouterr().err
    assert main(["scan", str(source), "--write-policy", str(policy)]) == 2
    assert policy.read_text("utf-8") == text
    policy.write_text(text.replace('# sensitive = "..."', 'sensitive = "drug_name"'), "utf-8")
    settings = ldiv_polars.read_policy(policy).settings
    assert (settings["id"], settings["repeats"]) == ("patientID", "together")
    assert (type(settings["qi"]["age"]), type(settings["qi"]["area"])) == (
        ldiv_polars.Ordinal,
        ldiv_polars.Hierarchy,
    )
    assert main(["publish", "--policy", str(policy)]) == 0
    assert main(["describe", str(tmp_path / "release.parquet")]) == 0
    assert "No value of 'drug_name' has more than a 1 in 3 share" in capsys.readouterr().out


@pytest.mark.parametrize(
    "columns", [["who", "contact", "cost"], ["surname", "cost", "result"], ["who"], ["seen"]]
)
def test_a_file_without_a_header_is_refused_and_its_first_row_is_not_shown(tmp_path, capsys, columns):
    table = clinic().select(columns)
    table.write_csv(source := tmp_path / "in.csv", include_header=False)
    assert main(["scan", str(source), "--write-policy", str(tmp_path / "p.toml")]) == 2
    told = "".join(capsys.readouterr())
    assert "header" in told
    assert not any(str(cell) in told for cell in table.row(0))
    assert not (tmp_path / "p.toml").exists()


def test_years_and_titles_pass_as_a_header(tmp_path):
    table = (
        clinic()
        .select("who", "cost", "home_lat")
        .rename({"who": "Full Name", "cost": "2019", "home_lat": "2020"})
    )
    table.write_csv(source := tmp_path / "in.csv")
    assert main(["scan", str(source)]) == 0
