"""Folders and globs: which files count, what their names add, and parts that differ."""

import io
import pickle
import secrets
from datetime import UTC, date, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ldiv_polars as ld
from ldiv_polars.errors import InputError, LdivWarning
from ldiv_polars.files.readers import parquet
from ldiv_polars.files.reading import make_reading
from ldiv_polars.files.sources import is_on_file, scan_source

TABLE = pl.DataFrame({"age": [34, 45, None], "zip": ["01234", "10115", "02139"]})
WRITERS = ["write_parquet", "write_ipc", "write_ipc_stream", "write_csv"]


def saved(frame, writer="write_parquet", **options):
    stream = io.BytesIO()
    getattr(pl.DataFrame(frame), writer)(stream, **options)
    return stream.getvalue()


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return str(folder)


@pytest.fixture(params=["disk", "store"])
def put(request, tmp_path):
    """Stores files by their names, and gives the path or URL of the folder that holds them."""
    if request.param == "disk":
        return lambda files: fill(tmp_path, files)
    s3, bucket = request.getfixturevalue("s3"), f"bucket-{secrets.token_hex(4)}"
    s3.create_bucket(Bucket=bucket)

    def put(files):
        for name, content in files.items():
            s3.put_object(Bucket=bucket, Key=name, Body=content)
        return f"s3://{bucket}"

    return put


@pytest.mark.parametrize("writer", WRITERS)
def test_files_globs_and_folders_with_pattern_characters(put, scan, writer):
    files = {"a[x].data": saved(TABLE.head(2), writer), "ax.data": saved(TABLE.tail(1), writer)}
    files |= dict.fromkeys(
        ["_temporary/0/ax.data", ".ax.data", "lost+found/1", "~$ax.data"], files["ax.data"]
    )
    files |= {"_SUCCESS": b"", "empty.data": b"", "Thumbs.db": b"\0\1\2"}
    folder = put({f"export [1]/{name}": content for name, content in files.items()}) + "/export [1]"
    assert_frame_equal(scan(f"{folder}/a[x].data"), TABLE.head(2))
    for source in ([f"{folder}/**/a*.data"], [folder], [f"{folder}/", f"{folder}/a?.data"]):
        assert_frame_equal(scan(*source), TABLE)


@pytest.mark.parametrize("writer", WRITERS)
def test_folder_keys_become_columns_and_keep_their_spelling(put, scan, writer):
    folders = [
        "year=2023/day=2023-01-31/zip=01234/code=250.10/town=New%20York",
        "year=2024/day=2024-01-31/zip=10115/code=401.9/town=__HIVE_DEFAULT_PARTITION__",
    ]
    root = put({f"{folder}/part": saved({"age": [age]}, writer) for age, folder in enumerate(folders)})
    assert scan(root).rows() == [
        (0, 2023, date(2023, 1, 31), "01234", "250.10", "New York"),
        (1, 2024, date(2024, 1, 31), "10115", "401.9", None),
    ]


@pytest.mark.parametrize("writer", ["write_parquet", "write_csv"])
def test_no_folder_overwrites_a_column(put, scan, writer):
    root = put({"sex=X/year=1/export/age=0/ward=b/part": saved({"age": [34], "sex": ["F"]}, writer)})
    assert scan(f"{root}/sex=X/year=1/export").to_dicts() == [{"age": 34, "sex": "F", "ward": "b"}]


def test_keys_that_are_one_number_stay_apart(tmp_path, scan):
    fill(tmp_path, {f"code={code}/part": saved({"age": [1]}) for code in ("250.1", "250.10", "97")})
    with pytest.warns(LdivWarning, match="codes"):
        assert scan(tmp_path, missing=97)["code"].to_list() == ["250.1", "250.10", None]


def test_absent_and_mixed_sources(tmp_path, scan):
    for place, cause in (("no.csv", "does not exist"), ("*.csv", "matches no file"), ("", "no data file")):
        with pytest.raises(InputError, match=cause):
            scan(tmp_path / place)
    with pytest.raises(InputError, match="mixes formats"):
        scan(fill(tmp_path, {"a.parquet": saved(TABLE), "README.txt": b"notes"}))


DRIFTING = [
    pl.DataFrame({"age": [300], "sex": ["F"], "height": [1.51]}),
    pl.DataFrame(
        {"extra": ["x"], "height": [1.51], "sex": ["M"], "age": [45]},
        schema_overrides={"age": pl.Int8, "sex": pl.Categorical, "height": pl.Float32},
    ),
    pl.DataFrame({"age": [None], "sex": [None], "height": [2], "extra": [7]}),
    pl.DataFrame(schema={"age": pl.String, "sex": pl.Int64, "height": pl.Date}),
]


@pytest.mark.parametrize("writer", WRITERS)
def test_parts_may_differ_in_columns_order_and_width(put, scan, writer):
    root = put({f"n={number}/part": saved(part, writer) for number, part in enumerate(DRIFTING)})
    expected = {"age": [300, 45, None], "sex": ["F", "M", None], "height": [1.51, 1.51, 2.0], "n": [0, 1, 2]}
    assert_frame_equal(scan(root, wanted=list(expected)), pl.DataFrame(expected))


def test_times_of_parts_meet_in_one_zone(tmp_path, scan):
    noon = pl.Series("at", [datetime(2024, 1, 1, 12, tzinfo=UTC)])
    tokyo = noon.dt.convert_time_zone("Asia/Tokyo").dt.cast_time_unit("ns")
    assert scan(fill(tmp_path, {"a": saved(noon), "b": saved(tokyo)}))["at"].to_list() == [noon[0]] * 2
    with pytest.raises(InputError, match="time zone"):
        scan(fill(tmp_path, {"c": saved(noon.dt.replace_time_zone(None))}), wanted=["at"])


@pytest.mark.parametrize("writer", ["write_parquet", "write_csv"])
def test_a_part_without_a_column_that_has_a_role_is_named(tmp_path, scan, writer):
    fill(tmp_path, {"first": saved(TABLE, writer), "second": saved(TABLE[["age"]].drop_nulls(), writer)})
    with pytest.raises(InputError, match=r"(?s)(?=.*'zip')(?=.*second)"):
        scan(tmp_path, wanted=["age", "zip"])
    with pytest.warns(LdivWarning, match="read as missing"):
        assert scan(tmp_path)["zip"].null_count() == 2


def test_numbers_in_one_part_and_text_in_another_need_a_type(tmp_path, scan):
    fill(tmp_path, {"a": saved({"zip": ["01234"]}), "b": saved({"zip": [10115]})})
    with pytest.raises(InputError, match="String in a and Int64 in b"):
        scan(tmp_path, wanted=["zip"])
    assert scan(tmp_path, wanted=["zip"], types={"zip": "text"})["zip"].to_list() == ["01234", "10115"]


def test_a_slice_of_parts_that_differ_reads_only_its_own_blocks(tmp_path, monkeypatch):
    pytest.importorskip("cloudpickle")
    for number, dtype in enumerate([pl.Int16, pl.Int64]):
        part = pl.DataFrame({"a": pl.int_range(30 * number, 30 * number + 30, dtype=dtype, eager=True)})
        fill(tmp_path, {f"k={number}/part": saved(part, row_group_size=10)})
    source = (str(tmp_path),)
    table = pickle.loads(pickle.dumps(scan_source(source, ["a", "k"], make_reading())))
    blocks, for_polars = [], parquet.for_polars
    monkeypatch.setattr(parquet, "for_polars", lambda block: blocks.append(block) or for_polars(block))
    assert is_on_file(source)
    assert table.slice(29, 2).collect(engine="streaming").rows() == [(29, 0), (30, 1)]
    assert sorted(block["a"][0].as_py() for block in blocks) == [20, 30]


def test_parts_that_differ_are_published_in_shards(tmp_path):
    people = ld.demo.patients(300)
    parts = {"a": people[:100].cast({"age": pl.UInt8}), "b": people[100:].with_columns(extra=1)}
    source = fill(tmp_path / "in", {name: saved(part) for name, part in parts.items()})
    for name, table in (("parts", source), ("whole", people)):
        ld.publish(table, tmp_path / f"{name}.parquet", ["age", "sex"], "diagnosis", 2, shard_rows=150)
    assert_frame_equal(*(pl.read_parquet(tmp_path / f"{name}.parquet") for name in ("parts", "whole")))


@pytest.mark.parametrize(
    ("sure", "doubtful", "flag", "other", "expected"),
    [
        ("25/01/2024", "03/01/2024", "date_format=", "01/26/2024", [date(2024, 1, 25), date(2024, 1, 26)]),
        ("1,5", "1,234", "decimal=", "1,234.5", [1.5, 1234.5]),
    ],
)
def test_no_csv_file_settles_how_another_is_read(tmp_path, scan, sure, doubtful, flag, other, expected):
    fill(tmp_path, {"a.csv": f"x;y\n{sure};a\n".encode(), "b.csv": f"x;y\n{doubtful};a\n".encode()})
    with pytest.raises(InputError, match=f"'x' of b.csv.*{flag}"):
        scan(tmp_path)
    assert scan(fill(tmp_path, {"b.csv": f"x;y\n{other};a\n".encode()}))["x"].to_list() == expected


def test_a_code_in_one_csv_file_makes_the_column_text_in_all(tmp_path, scan):
    fill(tmp_path, {"a.csv": b"zip\n10115\n", "b.csv": b"zip\n01234\n", "c.csv": b'""\n'})
    assert scan(tmp_path)["zip"].to_list() == ["10115", "01234"]


@pytest.mark.parametrize(
    ("mark", "data", "name"),
    [
        ("metadata/v2.metadata.json", "data", "Iceberg"),
        (".hoodie/hoodie.properties", "year=2024", "Hudi"),
        ("snapshot/snapshot-1", "bucket-0", "Paimon"),
        ("_spark_metadata/0", "year=2024", "Spark stream"),
        ("_orc_acid_version", "delta_0000001_0000001_0000", "Hive"),
    ],
)
def test_a_table_whose_log_is_not_read_is_refused_by_name(put, scan, mark, data, name):
    root = put({f"lake/table/{mark}": b"{}", f"lake/table/{data}/0.parquet": saved(TABLE)})
    for source in ("lake", "lake/table", f"lake/table/{data}/*.parquet"):
        with pytest.raises(InputError, match=name):
            scan(f"{root}/{source}")


def test_a_folder_called_metadata_makes_no_table(tmp_path, scan):
    fill(tmp_path, {"metadata/codebook.json": b"{}", "data/0.parquet": saved(TABLE)})
    assert_frame_equal(scan(tmp_path / "data"), TABLE)


@pytest.mark.parametrize("settings", [{}, {"delta.columnMapping.mode": "name"}])
def test_a_delta_table_is_read_through_its_log(put, scan, tmp_path_factory, settings):
    deltalake, built = pytest.importorskip("deltalake"), tmp_path_factory.mktemp("delta")
    people = pl.DataFrame({"id": [1, 2, 3], "zip": ["01234", "01234", "10115"]})
    deltalake.write_deltalake(
        built, people.with_columns(id=-pl.col("id")), partition_by="zip", configuration=settings
    )
    deltalake.write_deltalake(built, people, mode="overwrite")
    deltalake.DeltaTable(built).delete("id = 2")
    files = [file for file in built.rglob("*") if file.is_file()]
    root = put({f"lake/table/{file.relative_to(built).as_posix()}": file.read_bytes() for file in files})
    assert sorted(scan(f"{root}/lake/table/").rows()) == [(1, "01234"), (3, "10115")]
    for source in ("lake", "lake/table/**/*.parquet"):
        with pytest.raises(InputError, match=r"Delta table .*lake/table,"):
            scan(f"{root}/{source}")


def test_a_person_who_was_deleted_from_a_delta_table_is_not_published(tmp_path):
    deltalake, people = (
        pytest.importorskip("deltalake"),
        ld.demo.patients(60).with_row_index("n").cast({"n": int}),
    )
    deltalake.write_deltalake(tmp_path / "in", people)
    deltalake.DeltaTable(tmp_path / "in").delete("n = 7")
    for shard_rows in (None, 40):
        for name, table in (("delta", tmp_path / "in"), ("clean", people.filter(pl.col("n") != 7))):
            ld.publish(table, tmp_path / f"{name}.parquet", ["age"], "diagnosis", 2, shard_rows=shard_rows)
        assert_frame_equal(*(pl.read_parquet(tmp_path / f"{name}.parquet") for name in ("delta", "clean")))


def test_a_parquet_file_on_a_web_server_is_read_without_a_listing(s3, scan):
    s3.create_bucket(Bucket="web")
    s3.put_object(Bucket="web", Key="sex=X/table.parquet", Body=saved(TABLE), ACL="public-read")
    assert_frame_equal(scan(f"{s3.meta.endpoint_url}/web/sex=X/table.parquet"), TABLE)


def test_a_file_name_that_is_not_utf_8_blocks_no_folder(tmp_path, scan):
    try:
        fill(tmp_path, {"caf\udce9.txt": b"notes", "table.parquet": saved(TABLE)})
    except OSError:
        pytest.skip("this file system takes no such name")
    assert_frame_equal(scan(tmp_path / "*.parquet"), TABLE)
