"""Each format gives the table that it holds, packed or not; what is no table is refused by name."""

import bz2
import gzip
import io
import lzma
import random
import sys
import zipfile
from datetime import UTC, date, datetime
from types import SimpleNamespace

import polars as pl
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars.errors import InputError, LdivWarning
from ldiv_polars.files import source_file

TABLE = pl.DataFrame(
    {
        "age": [34, 45, None],
        "zip": ["01234", "10115", "02139"],
        "born": [date(1990, 3, 25), date(1979, 12, 1), None],
        "pay": [1234.5, None, 80.25],
        "town": ["Zürich", "Bern", "Chur"],
    }
)
CSV = TABLE.write_csv().encode()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


PACKERS = {
    "GZ": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "ZIP": lambda data: zipped({"export/table": data, "__MACOSX/._table": b"\0", "README.txt": b"notes"}),
}


def write_arrow(table, path):
    with pa.ipc.new_file(path, table.schema) as writer:
        writer.write(table)


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write(table)


def by_readstat(name):
    return lambda path: getattr(pytest.importorskip("pyreadstat"), name)(TABLE, path)


WRITERS = {
    "csv": TABLE.write_csv,
    "parquet": TABLE.write_parquet,
    "feather": TABLE.write_ipc,
    "orc": lambda path: pyarrow.orc.write_table(TABLE.to_arrow(), path),
    "xlsx": lambda path: pytest.importorskip("python_calamine") and TABLE.write_excel(path),
    "sav": by_readstat("write_sav"),
    "dta": by_readstat("write_dta"),
    "sas7bdat": by_readstat("write_sas7bdat"),
    "xpt": by_readstat("write_xport"),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_is_known_by_its_bytes_however_it_is_packed(tmp_path, scan, suffix):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    assert_frame_equal(scan(path), TABLE)
    assert_frame_equal(scan(path, wanted=["town", "age"]), TABLE[["town", "age"]])
    for end, pack in {"": bytes, **PACKERS}.items():
        (packed := tmp_path / f"TABLE.{end}").write_bytes(pack(path.read_bytes()))
        assert_frame_equal(scan(packed), TABLE)


@pytest.mark.parametrize("suffix", [suffix for suffix in WRITERS if suffix != "csv"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, scan, suffix):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    path.write_bytes((whole := path.read_bytes())[: len(whole) // 2 + 1])
    with pytest.raises(InputError, match=f"table.{suffix}") as refusal:
        scan(path)
    assert "code page" not in str(refusal.value)


@pytest.mark.parametrize("end", PACKERS)
def test_unpacking_stops_at_the_limit_and_at_a_cut(tmp_path, scan, monkeypatch, end):
    (path := tmp_path / "table").write_bytes(PACKERS[end](CSV * 100)[:-9])
    with pytest.raises(InputError, match="Cannot unpack table"):
        scan(path)
    path.write_bytes(PACKERS[end](CSV * 100))
    monkeypatch.setattr(source_file, "MOST_UNPACKED_BYTES", 100 * len(CSV) - 1)
    with pytest.raises(InputError, match="which is the limit"):
        scan(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped({"a.csv": CSV, "b.csv": CSV}), "2 data files"),
        (zipped({"[Content_Types].xml": b"", "word/document.xml": b""}), "a document"),
        (b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n", "PDF"),
        (b"SQLite format 3\0\x10\0", "SQLite"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04\xff"), "of R"),
        (random.Random(0).randbytes(300), "binary"),
        (b"".join(number.to_bytes(2, "little") for number in range(250)), "binary"),
        (bytes(500), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_gets_no_advice_about_code_pages(tmp_path, scan, content, cause):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        scan(tmp_path / "table.csv", wanted=["age"])


def test_a_binary_hierarchy_file_gets_no_advice_about_code_pages(tmp_path):
    (tmp_path / "tree.csv").write_bytes(zipped({"a": CSV}))
    with pytest.raises(InputError, match="not a text file"):
        ld.Hierarchy.from_arx(tmp_path / "tree.csv")


@pytest.mark.parametrize("name", ["ORCID", "PAR1", "BZh9", "ARROW1"])
def test_a_header_that_starts_like_another_format_is_text(tmp_path, scan, name):
    (tmp_path / "table.xls").write_text(f"{name}\tage\nx\t3\n")
    assert scan(tmp_path / "table.xls").rows() == [("x", 3)]


@pytest.mark.parametrize(
    ("name", "package", "reader", "extra"),
    [
        ("t.xlsx", "python_calamine", "workbook", "formats"),
        ("t.sav", "pyreadstat", "labelled", "formats"),
        ("_delta_log/0.json", "deltalake", "delta", "delta"),
    ],
)
def test_a_format_without_its_extra_names_it(tmp_path, scan, monkeypatch, name, package, reader, extra):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(zipped({"xl/workbook.xml": b""}) if name == "t.xlsx" else b"$FL2@(#)")
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"ldiv_polars.files.readers.{reader}", raising=False)
    with pytest.raises(InputError, match=rf"pip install 'ldiv-polars\[{extra}\]'"):
        scan(tmp_path)


UNTYPABLE = {
    "interval": pa.array([(1, 2, 3)], pa.month_day_nano_interval()),
    "list view": pa.array([[1]], pa.list_view(pa.int8())),
    "wide decimal": pa.array([1], pa.decimal256(50, 2)),
    "unknown zone": pa.array([0], pa.timestamp("us", "Pacific Standard Time")),
}


def write_parquet_interval(table, path):
    """pyarrow writes none, so a column of 12 bytes gets the converted type INTERVAL in the footer."""
    table = table.set_column(0, "odd", pa.array([bytes(12)], pa.binary(12)))
    pyarrow.parquet.write_table(table, path, store_schema=False)
    data = path.read_bytes().replace(b"\x18\x03odd\x00", b"\x18\x03odd\x25\x2a\x00", 1)
    footer = int.from_bytes(data[-8:-4], "little") + 2
    path.write_bytes(data[:-8] + footer.to_bytes(4, "little") + b"PAR1")


@pytest.mark.parametrize(
    ("kind", "write"),
    [
        *((kind, write) for kind in UNTYPABLE for write in (write_arrow, write_stream)),
        *((kind, pyarrow.parquet.write_table) for kind in UNTYPABLE if kind != "interval"),
        ("interval", write_parquet_interval),
    ],
)
def test_a_column_that_polars_cannot_hold_matters_only_if_it_has_a_role(tmp_path, scan, capfd, kind, write):
    write(pa.table({"odd": UNTYPABLE[kind], "age": [34]}), path := tmp_path / "table")
    assert scan(path, wanted=["age"]).rows() == [(34,)]
    with pytest.raises(InputError, match="column 'odd' has a type"):
        scan(path, wanted=["age", "odd"])
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("write", [write_arrow, write_stream, pyarrow.parquet.write_table])
def test_a_time_with_a_fixed_offset_becomes_utc(tmp_path, scan, write):
    write(pa.table({"at": pa.array([0], pa.timestamp("us", "+05:30")), "age": [34]}), tmp_path / "table")
    assert scan(tmp_path / "table").rows() == [(datetime(1970, 1, 1, tzinfo=UTC), 34)]


def test_int96_times_keep_their_years(tmp_path, scan):
    times = [datetime(9999, 12, 31), datetime(1, 1, 1), datetime(2024, 1, 31, 12)]
    pyarrow.parquet.write_table(
        pa.table({"at": times}), tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert scan(tmp_path / "t")["at"].to_list() == times


def test_a_far_time_in_orc_is_refused_without_quoting_it(tmp_path, scan):
    pyarrow.orc.write_table(pa.table({"at": [datetime(9999, 12, 31)], "age": [3]}), tmp_path / "t")
    assert scan(tmp_path / "t", wanted=["age"]).rows() == [(3,)]
    with pytest.raises(InputError, match="'at' holds a time outside"):
        scan(tmp_path / "t", wanted=["at"])


@pytest.fixture
def workbook(tmp_path):
    """Writes sheets of rows. A pair is a number with its format."""
    xlsxwriter = pytest.importorskip("xlsxwriter")
    pytest.importorskip("python_calamine")

    def workbook(**sheets):
        with xlsxwriter.Workbook(tmp_path / "book.xlsx", {"default_date_format": "dd/mm/yy"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for row, cells in enumerate(rows):
                    for at, cell in enumerate(cells):
                        shown = (
                            (cell[0], book.add_format({"num_format": cell[1]}))
                            if type(cell) is tuple
                            else (cell,)
                        )
                        sheet.write(row, at, *shown)
        return tmp_path / "book.xlsx"

    return workbook


ROWS = [TABLE.columns, *map(list, TABLE.rows())]


def test_titles_empty_rows_and_totals_of_a_sheet_are_no_people(workbook, scan):
    rows = [[], ["Patients,\nMarch"], [], *ROWS[:2], [], *ROWS[2:], ["Total", None, None, 1314.75]]
    with pytest.warns(LdivWarning, match="totals"):
        assert_frame_equal(scan(workbook(a=[[None, *row] for row in rows]), wanted=TABLE.columns), TABLE)


def test_several_sheets_need_a_choice_unless_only_one_has_the_columns(workbook, scan):
    codebook = [["variable", "meaning"], *([name, "as asked"] for name in TABLE.columns)]
    assert_frame_equal(scan(workbook(codebook=codebook, people=ROWS, empty=[]), wanted=TABLE.columns), TABLE)
    path = workbook(north=ROWS[:2], south=ROWS)
    with pytest.raises(InputError, match=r"'north', 'south'.*sheet="):
        scan(path, wanted=TABLE.columns)
    with pytest.raises(InputError, match="Did you mean 'south'"):
        scan(path, sheet="sout")
    assert [scan(path, sheet=sheet).height for sheet in ("South", 1)] == [3, 1]


def test_a_sheet_keeps_the_zeros_that_its_formats_show(workbook, scan):
    rows = [["zip", "code", "born"], [(1234, "00000"), (8.45, "000.00"), date(1990, 3, 25)], [10115, "V01"]]
    assert scan(workbook(a=rows)).rows() == [("01234", "008.45", date(1990, 3, 25)), ("10115", "V01", None)]


def test_the_decimal_mark_of_text_cells_leaves_numbers_alone(workbook, scan):
    path = workbook(a=[["pay", "b"], [1.234, "x"], ["1.234", "x"], ["0,5", "x"]])
    assert scan(path, decimal="comma")["pay"].to_list() == [1.234, 1234, 0.5]


CODED = pl.DataFrame({"AGE": [34, 45, 99, 50], "illness": [1, 2, 9, 3]})
LABELS = {"AGE": {99: "refused"}, "illness": {1: "flu", 2: "gout", 9: "unknown"}}


def test_value_labels_and_declared_missing_values(tmp_path, scan):
    missing = {"AGE": [{"lo": 97, "hi": 99}], "illness": [9]}
    write = pytest.importorskip("pyreadstat").write_sav
    write(
        CODED,
        path := tmp_path / "t.zsav",
        compress=True,
        variable_value_labels=LABELS,
        missing_ranges=missing,
    )
    assert scan(path, wanted=["age", "illness"]).rows() == [
        (34, "flu"),
        (45, "gout"),
        (None, None),
        (50, "3"),
    ]
    assert scan(path, types={"illness": "number"})["illness"].to_list() == [1, 2, None, 3]


def test_a_labelled_code_among_numbers_is_pointed_out(tmp_path, scan):
    pytest.importorskip("pyreadstat").write_dta(
        CODED, path := tmp_path / "t.dta", variable_value_labels=LABELS
    )
    with pytest.warns(LdivWarning, match="'AGE' has labels for only 1 value"):
        assert scan(path).row(2) == (99, "unknown")
    assert scan(path, missing=["refused", 9]).row(2) == (None, None)


def test_a_transport_file_of_two_tables_is_refused(tmp_path, scan):
    WRITERS["xpt"](path := tmp_path / "t.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(InputError, match="2 tables"):
        scan(path)


def test_a_merged_cell_holds_its_value_for_each_of_its_rows(workbook, scan):
    book = pytest.importorskip("openpyxl").load_workbook(
        path := workbook(a=[["sex", "age"], ["F", 3], [None, 4]])
    )
    book.active.merge_cells("A2:A3")
    book.save(path)
    assert scan(path).rows() == [("F", 3), ("F", 4)]


@pytest.mark.parametrize("line", ["*;{group};{leaf}", "{leaf};{group};*;a remark on {leaf}"])
def test_a_hierarchy_file_may_start_with_the_root_or_end_in_remarks(tmp_path, line):
    lines = [line.format(leaf=leaf, group=group) for leaf, group in ("ax", "bx", "cy")]
    (tmp_path / "tree.csv").write_text("\n".join(lines))
    assert ld.Hierarchy.from_arx(tmp_path / "tree.csv").paths == tuple(map(tuple, ("ax*", "bx*", "cy*")))


def test_groups_of_a_hierarchy_that_differ_by_a_slip_are_pointed_out(tmp_path):
    (tmp_path / "tree.csv").write_text("Bern;Swiss;*\nChur;Swiss.;*\n")
    with pytest.warns(LdivWarning, match="punctuation"):
        ld.Hierarchy.from_arx(tmp_path / "tree.csv")


def test_sas_labels_come_from_the_catalog_beside_the_table(tmp_path, scan, monkeypatch):
    """No library writes a catalog, so its reader is stood in for."""
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sas7bdat(CODED, path := tmp_path / "t.sas7bdat", variable_format={"illness": "ILL."})
    assert scan(path)["illness"].to_list() == [1, 2, 9, 3]
    (tmp_path / "formats.sas7bcat").write_bytes(b"catalog")
    catalog = SimpleNamespace(value_labels={"ILL": {1.0: "flu", 2.0: "gout", 3.0: "ulcer"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: ({}, catalog))
    assert scan(tmp_path)["illness"].to_list() == ["flu", "gout", "9", "ulcer"]


def test_the_code_page_of_a_transport_file_can_be_named(tmp_path, scan):
    WRITERS["xpt"](path := tmp_path / "t.xpt")
    path.write_bytes(path.read_bytes().replace("Zürich".encode(), "Zürich ".encode("cp1252")))
    with pytest.raises(InputError, match="encoding="):
        scan(path)
    assert_frame_equal(scan(path, encoding="cp1252"), TABLE)


def test_an_accent_that_is_stored_apart_splits_no_group_of_a_hierarchy(tmp_path):
    (tmp_path / "tree.csv").write_text("a;Zürich;*\nb;Zu\u0308rich;*\n", encoding="utf-8")
    assert {path[1] for path in ld.Hierarchy.from_arx(tmp_path / "tree.csv").paths} == {"Zürich"}


def test_times_that_spark_wrote_into_a_delta_table_keep_their_years(tmp_path, scan):
    table = pa.table({"at": [far := datetime(9999, 12, 31, tzinfo=UTC)]})
    pytest.importorskip("deltalake").write_deltalake(tmp_path, table)
    (part,), (log,) = tmp_path.glob("*.parquet"), tmp_path.glob("_delta_log/*.json")
    before = f'"size":{part.stat().st_size}'
    pyarrow.parquet.write_table(table, part, use_deprecated_int96_timestamps=True, store_schema=False)
    log.write_text(log.read_text().replace(before, f'"size":{part.stat().st_size}'))
    assert scan(tmp_path).rows() == [(far,)]
