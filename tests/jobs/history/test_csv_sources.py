"""A series on text files: their cells stay the values that the history holds."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from history_site import QUIET, Series, people

import ldiv_polars as ld
from ldiv_polars import cli
from ldiv_polars.jobs.history.series import audit_series

pytestmark = pytest.mark.filterwarnings(*QUIET, "ignore:Column 'value' holds numbers, but")

# Version 7cf230e wrote each sample by COMMAND, with the target releases/0.parquet.
SAMPLES = Path(__file__).parents[2] / "samples" / "history_v1_csv"
COMMAND = (
    "publish source.csv {} --qi age,postcode --sensitive code -l 3 --id id --history history --missing 97,NA"
)
OTHERS = ["1.25", "2.25", "3.25", "4.25", "5.25"]


def clusters(path):
    return {frozenset(codes) for codes in pl.read_parquet(path).group_by("cluster").agg("code")["code"]}


def csv(folder, values, separator=","):
    people(values).write_csv(folder / "source.csv", separator=separator)
    return folder / "source.csv"


@pytest.mark.parametrize("sample", ["numbers", "words"])
def test_the_unchanged_command_continues_a_series_of_version_1(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES / sample, tmp_path / "site"))
    for target in ("releases/1.parquet", "releases/2.csv", "releases/3.parquet"):
        assert cli.main(COMMAND.format(target).split()) == 0
    for later in ("releases/1.parquet", "releases/3.parquet"):
        assert clusters(later) == clusters("releases/0.parquet")
        assert pl.read_parquet_schema(later) == pl.read_parquet_schema("releases/0.parquet")
    assert cli.main(["audit", "releases", "--history", "history"]) == 0
    assert audit_series("releases", Path("history")).people == 12


def test_two_spellings_of_a_number_are_one_value_in_a_series_of_numbers(tmp_path):
    site = shutil.copytree(SAMPLES / "numbers", tmp_path / "site")
    source, target = site / "source.csv", site / "releases" / "1.parquet"
    newcomers = "101,50,01300,007.10\n102,51,01300,7.1\n103,52,01300,7.10\n"
    source.write_text(source.read_text().replace("008.45", "8.450", 1) + newcomers)
    options = {"id": "id", "history": site / "history", "changes": "separate", "outliers": "suppress"}
    manifest = ld.publish(source, target, ["age", "postcode"], "code", 3, **options)
    assert (manifest.changed, manifest.separated, manifest.newcomers, manifest.suppressed) == (0, 0, 0, 3)
    assert clusters(target) == clusters(site / "releases" / "0.parquet")


@pytest.mark.parametrize(
    ("values", "cells", "separator"),
    [
        ([250.1, 401.9, 1.5], ["250.10", "401.9", "1.5"], ","),
        ([38.9, 401.9, 1.5], ["038,9", "401,9", "1,5"], ";"),
        ([7, -7, 0], ["007", "-07", "00"], ","),
        ([8.45, None, 1.5], ["008.45", "?", "1.5"], ","),
        (["250.10", "401.91", "1.25"], ["250.10", "401.91", "1.25"], ","),
        (["1.5", "2.5", "3.5"], ["1.50", "2.50", "3.50"], ","),
        (["8.45", "2.5", "3.5"], ["008.45", "2.5", "3.5"], ","),
        (["250.1", "250.10", "3.5"], ["250.1", "250.10", "3.5"], ","),
        (["#DIV/0!", "1.5", "2.5"], ["#DIV/0!", "1.5", "2.5"], ","),
        (["a", "b", None], ["a", "b", "#NULL!"], ","),
        (["31/01/2024", "30/01/2024", "29/01/2024"], ["31/01/2024", "30/01/2024", "29/01/2024"], ","),
    ],
)
def test_cells_are_read_as_the_history_holds_them(tmp_path, values, cells, separator):
    series = Series(tmp_path)
    series.publish(people(values))
    assert series.publish(csv(tmp_path, cells, separator)).changed == 0
    assert series.sets[0] == frozenset(values)


@pytest.mark.parametrize(("kind", "value"), [("number", "8.45"), ("text", "008.45")])
def test_a_history_that_holds_both_spellings_needs_a_type(tmp_path, kind, value):
    series, source = Series(tmp_path), csv(tmp_path, ["008.45", *OTHERS])
    series.publish(people([value, *OTHERS, *{"8.45", "008.45"} - {value}]))
    with pytest.raises(ld.InputError, match="both as they are written and as numbers"):
        series.publish(source)
    assert series.publish(source, types={"value": kind}).changed == 0


def test_a_code_that_is_named_as_written_is_missing_even_if_the_history_holds_it(tmp_path):
    series = Series(tmp_path)
    series.publish(source := csv(tmp_path, ["97.0", *OTHERS]))
    assert series.publish(source, missing="97").changed == 0
    assert series.publish(source, missing="97.0").changed == 1


def test_codes_that_are_too_long_for_numbers_stay_apart(tmp_path):
    series, long = Series(tmp_path), [f"1234567890123456789012{last}" for last in "345"]
    series.publish(people([1, 2, 3]))
    series.publish(csv(tmp_path, ["1", "2", "3", *long]))
    assert series.sets[3] == frozenset(long)


@pytest.mark.parametrize(
    ("first", "later", "options"),
    [
        ("8.45", ["008.45", "V01"], {}),
        ("8.45", ["8,45", "V01"], {}),
        ("8.45", ["8.45", "9.5", "9.50", "V01"], {}),
        ("8.45", ["008.45"], {"types": {"value": "text"}}),
        ("008.45", ["8.45"], {}),
    ],
)
def test_a_change_of_type_that_gives_a_number_two_spellings_is_refused(tmp_path, first, later, options):
    series = Series(tmp_path)
    series.publish(csv(tmp_path, [*OTHERS, first]))
    with pytest.raises(ld.InputError, match="no longer match the history's") as refusal:
        series.publish(csv(tmp_path, [*OTHERS, *later]), **options)
    assert "45" not in str(refusal.value)
    assert [path.name for path in series.folder.iterdir()] == ["0.parquet"]
