"""When two cells hold the same value, and when one holds none."""

from collections.abc import Iterable

import polars as pl
import polars.selectors as cs

from ldiv_polars.errors import InputError

_SMALL = 50_000
_MOST_DAYS = 200_000 * 365
_TICKS_A_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}


def column(name: str) -> pl.Expr:
    """The column of exactly this name. `pl.col` would read "*" and "^a$" as patterns."""
    return cs.by_name(name).as_expr()


def cells_of(rows: pl.DataFrame, name: str) -> pl.Series:
    """A column under a plain name. Methods of a Series would read its own name as a pattern."""
    return rows.get_column(name).alias("cell")


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum | pl.Null)


def folded(text: pl.Series) -> pl.Series:
    """Text without its letter case, padding, invisible marks and Unicode form."""
    return pl.select(_folded(pl.lit(text))).to_series()


def _folded(text: pl.Expr) -> pl.Expr:
    plain = text.str.normalize("NFKC").str.to_lowercase().str.to_uppercase().str.normalize("NFKC")
    return plain.str.replace_all(r"\p{Cf}", "").str.replace_all(r"\s+", " ").str.strip_chars()


def comparable(cells: pl.Expr, dtype: pl.DataType, fold: bool) -> pl.Expr:
    """Equal where the values count as one. Null, NaN and empty text all become null."""
    if is_text(dtype):
        text = _folded(cells.cast(pl.String)) if fold else cells.cast(pl.String)
        return pl.when(text != "").then(text)
    if dtype.is_float():
        return unsigned_zero(cells, dtype).fill_nan(None)
    return cells


def unsigned_zero(cells: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """0.0 for -0.0. They sort as equal, so the input's order would decide which one is seen."""
    return pl.when(cells == 0).then(pl.lit(0).cast(dtype)).otherwise(cells)


def cleaned(cells: pl.Series) -> pl.Series:
    """The exact values, with text as String and with one missing value, null."""
    if not (is_text(cells.dtype) or cells.dtype.is_float()):
        return cells
    return pl.select(cell=comparable(pl.lit(cells), cells.dtype, fold=False)).to_series()


def is_infinite_time(cells: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Databases store an infinite date as the largest number of ticks, which no calendar can show."""
    ticks = cells.to_physical()
    most = _MOST_DAYS
    if isinstance(dtype, pl.Datetime):
        most = min(most * 86_400 * _TICKS_A_SECOND[dtype.time_unit], 2**63 - 2)
    return (ticks > most) | (ticks < -most)


def plain_dtype(dtype: pl.DataType) -> pl.DataType:
    """The dtype without a dictionary. An Enum or Categorical knows values that no published row holds."""
    if is_text(dtype):
        return pl.String()
    if isinstance(dtype, pl.List):
        return pl.List(plain_dtype(_instance(dtype.inner)))
    if isinstance(dtype, pl.Array):
        return pl.Array(plain_dtype(_instance(dtype.inner)), dtype.size)
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: plain_dtype(_instance(field.dtype)) for field in dtype.fields})
    if isinstance(dtype, pl.Map):
        return pl.Map(plain_dtype(_instance(dtype.key)), plain_dtype(_instance(dtype.value)))
    return dtype


def _instance(dtype: "pl.DataType | pl.datatypes.DataTypeClass") -> pl.DataType:
    return dtype if isinstance(dtype, pl.DataType) else dtype()


class Table:
    """An eager or lazy frame, asked only for aggregates, so that it need not fit in memory."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self.frame = frame.lazy()
        self.schema = frame.collect_schema()
        self._small = isinstance(frame, pl.DataFrame) and frame.height < _SMALL

    def run(self, query: pl.LazyFrame) -> pl.DataFrame:
        return query.collect(engine="in-memory" if self._small else "streaming")

    def summary(self, **aggregates: pl.Expr) -> pl.DataFrame:
        return self.run(self.frame.select(**aggregates))

    def counts(self, name: str) -> pl.DataFrame:
        """Each distinct cell of a column as `value`, with its `count`, in no order."""
        cells = column(name).cast(pl.String) if self.schema[name] == pl.Null else column(name)
        return self.run(self.frame.select(value=cells).group_by("value").agg(count=pl.len()))

    def refuse_infinite_times(self, names: Iterable[str]) -> None:
        for name in names:
            dtype = self.schema[name]
            if (
                dtype in (pl.Date, pl.Datetime)
                and self.summary(found=is_infinite_time(column(name), dtype).any()).item()
            ):
                raise InputError(
                    f"Column {name!r} holds an infinite date, which no calendar can show. Replace it with "
                    "null or with a finite limit; in a file, name it with missing='infinity'."
                )
