"""Recognising people and sensitive values from one release to the next, however they are typed."""

import hashlib

import numpy as np
import polars as pl

from ldiv_polars.arrays import Ints, Longs
from ldiv_polars.errors import InputError
from ldiv_polars.files.csv.numbers import spell_plainly
from ldiv_polars.jobs.history.state import State
from ldiv_polars.space.dictionary import Dictionary
from ldiv_polars.space.values import cells_of, cleaned, comparable, folded, plain_dtype
from ldiv_polars.wording import warn


def names_of(rows: pl.DataFrame, state: State) -> pl.Series:
    """Each id as text. 7, 7.0 and "007" are one person, since exports turn each into the others."""
    terms = state.terms
    cells = cleaned(cells_of(rows, terms.id))
    if isinstance(cells.dtype, pl.Datetime):
        cells = cells.dt.epoch("us")
    text = cells.bin.encode("hex") if cells.dtype == pl.Binary else cells.to_physical().cast(pl.String)
    if cells.dtype.is_numeric():
        text = cells.cast(pl.String)
    text = folded(text) if terms.fold_spellings else text
    if terms.fold_spellings or cells.dtype != pl.String:
        text = text.str.replace(r"^(-?)0*([0-9]+)(?:\.0*)?$", "${1}${2}")
    if text.n_unique() < len(text):
        raise InputError(
            f"Column {terms.id!r} (id) has keys that differ only in zeros, as 007 and 7 do, and a history "
            "takes them for one person. If they are two, put a letter before every key."
        )
    return text


def keys_of(names: pl.Series, state: State) -> pl.Series:
    keyed = hashlib.blake2b(key=bytes.fromhex(state.secret), digest_size=16)

    def key(name: str) -> bytes:
        hashed = keyed.copy()
        hashed.update(name.encode())
        return hashed.digest()

    return pl.Series("key", [key(name) for name in names.to_list()], pl.Binary)


def persons_of(keys: pl.Series, id_dtype: str, state: State) -> Longs:
    """Each row's person in the history, or -1."""
    known = state.people.select("key").with_row_index("person")
    found = keys.to_frame().join(known, on="key", how="left", maintain_order="left")["person"]
    # A few keys can survive a change of dtype by chance.
    if id_dtype != state.id_dtype and 2 * found.count() < min(len(keys), known.height):
        raise InputError(
            f"Most keys of column {state.terms.id!r} (id) are unknown to the history, and the column was "
            f"{state.id_dtype} but is now {id_dtype}. People who are not recognised are not protected. "
            "Give the keys as they were."
        )
    if state.releases and not found.count():
        warn(
            f"No key of column {state.terms.id!r} (id) is known to the history. If the same people have "
            "new keys, the history does not protect them."
        )
    return found.cast(pl.Int64).fill_null(-1).to_numpy()


def values_of(dictionary: Dictionary, state: State) -> tuple[pl.Series, Ints]:
    """The history's values with this table's new ones after them, and the place of each of the table's."""
    fresh = dictionary.values.cast(plain_dtype(dictionary.values.dtype)).alias("value")
    if not state.releases:
        return fresh, np.arange(len(fresh), dtype=np.int32)
    known, retyped = state.values, state.values.dtype != fresh.dtype
    refusal = InputError(
        f"The sensitive column {dictionary.name!r} was {known.dtype} and is now {fresh.dtype}, and its "
        f"values no longer match the history's. Cast it to {known.dtype}, with the values as they were. "
        "For a CSV source, types= does that."
    )
    if (cast := _losslessly(fresh, known.dtype)) is not None:
        fresh = cast
    elif (cast := _losslessly(known, fresh.dtype)) is not None:
        known = cast
    else:
        raise refusal
    if retyped and known.dtype == pl.String and _respelled(fresh, known):
        raise refusal
    every = pl.concat([known, fresh]).to_frame().with_row_index()
    sameness = comparable(pl.col("value"), known.dtype, dictionary.fold)
    firsts = every.select(pl.col("index").min().over(sameness)).to_series().to_numpy()
    chosen, positions = np.unique(firsts, return_inverse=True)
    if len(np.unique(firsts[: len(known)])) < len(known) or (
        retyped and firsts[len(known) :].min() >= len(known)
    ):
        raise refusal
    return every["value"].gather(chosen), positions[len(known) :].astype(np.int32)


def _respelled(fresh: pl.Series, known: pl.Series) -> bool:
    """Whether some new text is the same number as another, as "008.45" and "8,45" are beside "8.45"."""
    every = pl.concat([known, fresh]).unique(maintain_order=True)
    plain = every.cast(pl.Float64, strict=False)
    # Floats cannot tell long whole numbers apart.
    digits = every.str.extract(r"^0*([1-9][0-9]{15,})$").alias("digits")
    for mark in ".,":
        numbers = spell_plainly(every, mark, False).cast(pl.Float64, strict=False).fill_null(plain)
        if (pl.DataFrame([numbers, digits]).is_duplicated() & numbers.is_not_null())[len(known) :].any():
            return True
    return False


def _losslessly(values: pl.Series, dtype: pl.DataType) -> pl.Series | None:
    try:
        cast = values.cast(dtype)
        return cast if cast.cast(values.dtype).equals(values) else None
    except pl.exceptions.PolarsError:
        return None
