from datetime import UTC, date, datetime, time

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ldiv_polars.errors import InputError, LdivWarning
from ldiv_polars.files.reading import make_reading
from ldiv_polars.files.sources import scan_source

CLEAN = (
    "age,zip,born,pay,town\n34,01234,1990-03-25,1234.5,Zürich\n45,10115,1979-12-01,,Bern\n,02139,,80.25,\n"
)
TABLE = pl.DataFrame(
    {
        "age": [34, 45, None],
        "zip": ["01234", "10115", "02139"],
        "born": [date(1990, 3, 25), date(1979, 12, 1), None],
        "pay": [1234.5, None, 80.25],
        "town": ["Zürich", "Bern", None],
    }
)
HEADER, _, BODY = CLEAN.partition("\n")
NUMBERED = "".join("{}," + line for line in BODY.splitlines(keepends=True))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(first, second):
    return CLEAN.replace("1990-03-25", first).replace("1979-12-01", second)


SAVED = {
    "clean": CLEAN,
    "dates of SAS and Stata": dated("25MAR1990", "01dec1979"),
    "months by name between slashes": dated("25/Mar/1990", "01/Dec/1979"),
    "a repeated header": CLEAN.replace("\n45,", f"\n{HEADER}\n45,"),
    "a repeated header and mark": CLEAN.replace("\n45,", f"\n\ufeff{HEADER}\n45,").encode("utf-8-sig"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "excel's unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234,5", "1.234,5"),
    "thousands spaces": EUROPEAN.replace("1234,5", "1\xa0234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "currency": CLEAN.replace("1234.5", "$1234.5").replace("80.25", "$80.25"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title rows": "Patients, March\n\nExported by:,nobody\n" + CLEAN,
    "padded title rows": "Patients,,,,\r\n,,,,\r\n" + CLEAN,
    "underlined header": f"{HEADER}\n---,-,,---,\n{BODY}",
    "empty line first": "\n\n" + CLEAN,
    "empty rows": f"{HEADER}\n\n  \n" + BODY.replace("\n", "\n,,,,\n\n"),
    "padded cells": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "padded quotes": CLEAN.replace(",Bern", ', "Bern" ').replace(",10115", ',"10115" '),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "trailing separator above": f"{HEADER},\n{BODY}",
    "import ids of a survey": f"{HEADER}\nAge,Postcode,Born,Pay,Town\n"
    + '"{""ImportId"":""QID1""}",' * 4
    + f"x\n{BODY}",
    "row names of R's write.csv": f'"",{HEADER}\n' + NUMBERED.format(*['"1"', '"2"', '"3"']),
    "row names of R's write.table": '"'
    + HEADER.replace(",", '","')
    + '"\n'
    + NUMBERED.format('"x"', '"7"', '"3"'),
    "row names without quotes": f"{HEADER}\n" + NUMBERED.format(1, 2, 3),
    "errors of a spreadsheet": CLEAN.replace(",,Bern", ",#DIV/0!,Bern").replace(",80.25,", ",80.25,#NULL!"),
    "header case": f"{HEADER.upper()}\n{BODY}",
    "markers": CLEAN.replace(",,Bern", ",n/a,Bern").replace(",02139,,80.25,", "?,02139,NULL,80.25,NA"),
    "day first": dated("25/03/1990", "01/12/1979"),
    "month first": dated("3/25/1990", "12/1/1979"),
    "dotted dates": dated("25.03.1990", "01.12.1979"),
    "year first": dated("1990/03/25", "1979/12/01"),
    "month names": dated("25 Mar 1990", "1 December 1979"),
    "american month names": dated('"March 25, 1990"', '"Dec 1, 1979"'),
    "dashed month names": dated("25-MAR-1990", "01-Dec-1979"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=None, measured=None, exact=(), **reading):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        measured = (wanted or ()) if measured is None else measured
        return scan_source((str(path),), wanted, make_reading(**reading), measured, exact).collect()

    return read


@pytest.mark.parametrize("form", SAVED)
def test_each_saved_form_gives_the_clean_table(read, form):
    assert_frame_equal(read(SAVED[form], TABLE.columns), TABLE)


@pytest.mark.parametrize(
    "form",
    [
        "clean",
        "decimal commas",
        "title rows",
        "padded title rows",
        "trailing separators",
        "row names of R's write.table",
    ],
)
def test_the_header_is_found_without_names_to_look_for(read, form):
    assert_frame_equal(read(SAVED[form]), TABLE)


@pytest.mark.parametrize(
    ("content", "flag", "settled", "expected"),
    [
        ("x\nZürich\n".encode("cp1252"), "encoding=", {"encoding": "cp1252"}, ["Zürich"]),
        ("x\n Жлобин \n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, ["Жлобин"]),
        ("x\n01/02/2024\n", "date_format=", {"date_format": "%d/%m/%Y"}, [date(2024, 2, 1)]),
        ("x\n01/02/2024\n", "date_format=", {"date_format": "%m/%d/%Y"}, [date(2024, 1, 2)]),
        ("x\n25/02/99\n", "date_format=", {"date_format": "%d/%m/%y"}, [date(1999, 2, 25)]),
        ("x;y\n1,234;a\n", "decimal=", {"decimal": "comma"}, [1.234]),
        ("x;y\n1.234;a\n", "decimal=", {"decimal": "comma"}, [1234]),
        ('x,y\n"1,234",a\n', "decimal=", {"decimal": "point"}, [1234]),
        ("x\n1\nrefused\n3\n", "missing=", {"missing": ["refused"]}, [1, None, 3]),
        ("x\n1\n2a\n3\n", "types={'x': 'text'}", {"types": {"x": "text"}}, ["1", "2a", "3"]),
        ("x\n2024-01-31\nsoon\n", "missing=", {"missing": "soon"}, [date(2024, 1, 31), None]),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, flag, settled, expected):
    with pytest.raises(InputError, match=flag):
        read(content, ["x"])
    assert read(content, ["x"], **settled)["x"].to_list() == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["TRUE", "false"], [True, False]),
        (["1e3", "\uff12"], [1000.0, 2.0]),
        (["9223372036854775807", "-1"], [2**63 - 1, -1]),
        (["92233720368547758070", "1"], ["92233720368547758070", "1"]),
        (["None", "-", "flu"], ["None", "-", "flu"]),
        (["1.2.3", "1.2.4"], ["1.2.3", "1.2.4"]),
        (["10:30", "1:05:09 PM"], [time(10, 30), time(13, 5, 9)]),
        (["2024-01-31T10:30:00", "2024-02-01"], [datetime(2024, 1, 31, 10, 30), datetime(2024, 2, 1)]),
        (["1/31/2024 1:30 PM"], [datetime(2024, 1, 31, 13, 30)]),
        (
            ["2024-01-31 10:30:00+01:00", "2024-01-31T09:30:00.000Z"],
            [datetime(2024, 1, 31, 9, 30, tzinfo=UTC)] * 2,
        ),
    ],
)
def test_types(read, cells, expected):
    assert read("\n".join(["x", *cells]), ["x"])["x"].to_list() == expected


@pytest.mark.parametrize("name", ["*", "^a$", "a, b", "a.b (c)"])
def test_column_names_are_not_patterns(read, name):
    table = read(f'"{name}";b\n1,5;x\nNA;y\n\n', [name, "b"])
    assert table.to_dict(as_series=False) == {name: [1.5, None], "b": ["x", "y"]}


def test_declared_types(read):
    table = read("a,b,c\n007,20240131,12\n", types={"a": "number", "c": "text"}, date_format="%Y%m%d")
    assert table.row(0) == (7, date(2024, 1, 31), "12")


def test_another_column_settles_the_decimal_mark(read):
    assert read("x;y\n1.234;0,5\n").row(0) == (1234, 0.5)


def test_a_stray_word_late_in_a_column_is_placed_but_not_quoted(read):
    content = "x\n" + "1\n" * 5000 + "Smith\n"
    with pytest.raises(InputError, match=r"'x' holds numbers.*data row 5,001") as refusal:
        read(content, ["x"])
    assert "Smith" not in str(refusal.value)
    with pytest.warns(LdivWarning, match="read as text"):
        assert read(content, ["x"], measured=[])["x"].dtype == pl.String


def test_na_among_country_codes_is_pointed_out(read):
    with pytest.warns(LdivWarning, match="missing="):
        assert read("x\nDE\nNA\n")["x"].to_list() == ["DE", None]
    assert read("x\nDE\nNA\n", missing="")["x"].to_list() == ["DE", "NA"]


def test_columns_without_a_role_are_not_judged(read):
    assert read("name,age,seen\nZoë,3,01/02/2024\n".encode("cp1252"), ["age"]).rows() == [(3,)]


def test_a_row_that_is_empty_only_in_the_wanted_columns_is_a_person(read):
    assert read("name,age\na,3\nb,\n,\n", ["age"]).rows() == [(3,), (None,)]


def test_line_breaks_and_quotes_inside_cells(read):
    assert read('a,b\n"x\ny","say ""no"" , then"\n5" tall,z\n').rows() == [
        ("x\ny", 'say "no" , then'),
        ('5" tall', "z"),
    ]


def test_a_totals_row_is_left_out(read):
    with pytest.warns(LdivWarning, match="totals"):
        assert read("name,age,town\na,3,x\nb,4,y\nTotal,7,\n", ["age"])["age"].to_list() == [3, 4]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,town,note\nSmith, Ann,Bern,x\nb,Chur,y\n", "Line 2 .* has 4 cells"),
        ("name,town,note\na,Bern,x\nSmith,Chur\n", "Line 3 .* has 2 cells"),
        ('name,town\na,"Bern\nSmith,Chur\nc,Sion\n', "Line 2 .* quote"),
        ("town,town\na,b\n", "2 columns called 'town'"),
        ("name,twon\na,b\n", "Did you mean 'twon'"),
        ("Smith,Bern\nJones,Chur\n", "header row"),
        ("", "is empty"),
        (b"PK\x03\x04rest", "workbook"),
        (b"PAR1 cut short", "Cannot read"),
        (bytes(range(256)), "not"),
    ],
)
def test_a_damaged_file_is_refused_without_quoting_it(read, content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(content, ["town"])
    assert "Smith" not in str(refusal.value)


def test_a_header_alone_is_an_empty_table(read):
    assert read("a,b\n", ["a"]).shape == (0, 1)


def test_skip_rows_and_separator(read):
    assert read("a b\nold 1\na b\nnew 2\n", skip_rows=2, separator=" ").rows() == [("new", 2)]


@pytest.mark.parametrize(
    ("cells", "options", "cause"),
    [
        ("01/02/24\n03/04/24", {"date_format": "%d/%m/%Y"}, "two-digit years"),
        ("01/02/24\n03/04/2024\n05/04/2024", {"date_format": "%d/%m/%Y"}, "1 cell is not a date"),
        ("2024-01-02", {"skip_rows": 9}, "Lower skip_rows="),
    ],
)
def test_a_flag_that_does_not_fit_the_file_is_refused(tmp_path, cells, options, cause):
    (tmp_path / "in.csv").write_text(f"born\n{cells}\n")
    with pytest.raises(InputError, match=cause):
        scan_source((str(tmp_path / "in.csv"),), ["born"], make_reading(**options), ["born"])


def test_r_parts_its_cells_with_spaces(read):
    assert read('"age" "town"\n"1" 34 "New York"\n"2" NA "Bern"\n').rows() == [
        (34, "New York"),
        (None, "Bern"),
    ]


@pytest.mark.parametrize(
    "content",
    ["id,age,pay\n1,34,1,5\n2,34,2,5\n", "age,pay\n34,1,5\n45,2,5\n", '"age","pay"\n"34","1","5"\n'],
)
def test_a_cell_too_many_in_every_row_is_not_a_row_name(read, content):
    with pytest.raises(InputError, match="cells, but the header has"):
        read(content, ["age", "pay"])


@pytest.mark.parametrize("separator", "\t,;")
@pytest.mark.parametrize("between", [0, 1, 3])
@pytest.mark.parametrize("position", [0, 1, 2])
def test_rows_between_two_stray_quotes_do_not_become_one_cell(read, separator, between, position):
    rows = [["Smith", "flu", "none"] for _ in range(between + 3)]
    rows[1][position], rows[-1][position] = '"tall', '6 ft 2"'
    content = "".join(separator.join(row) + "\n" for row in [["a", "b", "c"], *rows])
    with pytest.raises(InputError, match=r"Line 3 .* quote.*quotes='literal'") as refusal:
        read(content, ["b", "c"])
    assert "Smith" not in str(refusal.value)
    assert read(content, quotes="literal").rows() == list(map(tuple, rows))
    assert read(content, quotes="enclosing").height == 2


@pytest.mark.parametrize(
    "content",
    [
        'a,b,c\n1,2,"tall\n3,4,x\n5,6 ft",\n',
        'a,b,c\n1,2,"tall\n3, 4, x\n5, 6, y\n7, 8, 6 ft"\n',
        'a\tb\tc\n1\t2\t"tall\n3\t4\n5\n7\t6 ft"\n',
    ],
    ids=["closed in another column", "padded rows between", "short rows between"],
)
def test_stray_quotes_round_untidy_rows_are_refused_too(read, content):
    with pytest.raises(InputError, match="look like rows"):
        read(content)


def test_a_stray_quote_in_the_header_swallows_no_rows(read):
    with pytest.raises(InputError, match="quote"):
        read('a\tb\t"c\n1\t2\tx\n3\t4\ty"\n5\t6\tz\n', ["a", "b"])


def test_prose_with_commas_and_line_breaks_is_one_cell(read):
    note = "1 Main St\nFlat 2, Soho, London\ncold, tired, pale"
    assert read(f'a,b,note\n1,2,"{note}"\n3,4,x\n')["note"].to_list() == [note, "x"]


PEOPLE = "".join(f"{number},{20 + number},{'FM'[number % 2]},{'AB'[number % 2]}\n" for number in range(10))


@pytest.mark.parametrize(
    "labels",
    [
        "Response ID,How old are you?,What is your sex?,Which illness?",
        ",Open-Ended Response,Response,Response",
        "Number of the patient,Age in years,Gender,Main diagnosis",
        ",years,,",
    ],
)
def test_a_row_of_questions_or_units_is_no_person(read, labels):
    export = f"id,age,sex,illness\n{labels}\n{PEOPLE}"
    with pytest.warns(LdivWarning, match="header_rows="):
        assert read(export * 2, ["sex", "illness"]).height == 20
    assert read(export, ["sex", "illness"], header_rows=2).height == 10
    assert read(export, ["sex", "illness"], header_rows=1).height == 11


@pytest.mark.parametrize("first", ["10,unknown,X,C", "NA,NA,X,C", "NA,refused,F,C", "NA,?,?,?"])
def test_a_rare_person_in_the_first_row_stays(read, first):
    assert read(f"id,age,sex,illness\n{first}\n{PEOPLE}", ["sex", "illness"]).height == 11


def test_several_rows_of_labels_and_labels_over_words_alone(read):
    content = f"id,age,sex,illness\nKey,Age in years,Gender,Diagnosis\nint,int,str,str\n{PEOPLE}"
    with pytest.warns(LdivWarning, match="2 rows .*header_rows=3"):
        assert read(content, ["age"]).height == 10
    with pytest.warns(LdivWarning, match="1 row "):
        assert read("Q1,Q2,Q3\nYour age,Gender,Diagnosis\n" + "old,F,flu\n" * 10).height == 10


def test_text_that_is_full_of_odd_bytes_is_no_binary_file(read):
    assert read("a\tb\n\ufffd\tx\n".encode("utf-16"), ["b"]).rows() == [("x",)]
    assert read(("a\tb\n" + "1\tx\n" * 9).encode("cp500"), encoding="cp500").height == 9


def test_notes_below_the_table_are_no_people(read):
    content = f'id,age,sex,illness\n{PEOPLE},,,\nSource: the ward,,,\n"Counted in May, by hand",,,\n,,,\n'
    with pytest.warns(LdivWarning, match="2 lines of notes"):
        assert read(content, ["age"])["age"].to_list() == list(range(20, 30))


@pytest.mark.parametrize(
    "codes", [["008.45", "401.9"], ["250.10", "401.9"], ["-07", "12"], ["038,9", "401,9"]]
)
def test_codes_keep_their_zeros(read, codes):
    assert read("\n".join(["x;y", *(f"{code};a" for code in codes)]), exact=["x"])["x"].to_list() == codes


@pytest.mark.parametrize("codes", [["250.1", "250.10"], ["428", "428.0"], ["1E3", "1000"], ["+41", "41"]])
def test_codes_that_are_one_number_stay_apart(read, codes):
    content = "\n".join(["x", *codes])
    with pytest.warns(LdivWarning, match="types={'x': 'number'}"):
        assert read(content, exact=["x"])["x"].to_list() == codes
    assert read(content, exact=["x"], types={"x": "number"})["x"].n_unique() == 1
    assert read(content, ["x"])["x"].n_unique() == 1


@pytest.mark.parametrize("amounts", [["12.50", "3.25", "80"], ["1.5", "0.25", "428.0"]])
def test_amounts_that_are_published_unchanged_stay_numbers(read, amounts):
    assert read("\n".join(["x", *amounts]), exact=["x"])["x"].to_list() == list(map(float, amounts))


def test_a_far_date_with_seven_decimals_keeps_its_year(read):
    table = read("x\n9999-12-31 23:59:59.9999999\n2024-01-31 00:00:00.0000000\n", ["x"])
    assert table["x"].to_list() == [datetime.max, datetime(2024, 1, 31)]


def test_serial_dates_are_pointed_out_and_read_on_request(read):
    content = "birthDate,pay\n32957,32957\n45322,45322.5\n"
    with pytest.warns(LdivWarning, match="'birthDate'.*date_format='serial'"):
        assert read(content).row(0) == (32957, 32957)
    table = read(content, types=dict.fromkeys(["birthDate", "pay"], "date"), date_format="serial")
    assert table.row(1) == (date(2024, 1, 31), datetime(2024, 1, 31, 12))
