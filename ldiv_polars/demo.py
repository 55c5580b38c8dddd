"""Generated patient tables to try things on. No row is a real person's."""

from datetime import date

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ldiv_polars.errors import InputError

__all__ = ["patients", "screenings"]

_DIAGNOSES = (
    *("asthma", "migraine", "influenza", "eczema", "anxiety", "depression"),
    *("back pain", "anaemia", "diabetes", "hypertension", "arthritis", "heart disease"),
)
_INSURANCES = ("employer", "employer", "employer", "public", "public", "private", "none")
_POSTCODES = tuple(
    f"0{area}{office:02}" for area in (10, 21, 24, 28, 61) for office in (2, 5, 15, 38, 39, 44)
)

_STAY = 40
"""Each row is a slot, whose occupant changes for good after this many days."""

_AWAY, _ABSENCE = 0.015, 2
"""The share of occupants who are away, and for how many days. A newcomer has the slot meanwhile."""

_DAYS_PER_DIAGNOSIS, _DAYS_PER_RESULT = 300, 60


def patients(rows: int = 1000, seed: int = 0, day: int = 0) -> pl.DataFrame:
    """Generate a table of patients, with one row for each. The same arguments give the same table.

    Args:
        rows: The number of patients. From 25 up, the table is feasible at l=5.
        seed: Another seed gives other patients.
        day: The day that the table describes. From one day to the next, a few percent of the patients leave
            and as many arrive, some of them for the second time, and a few diagnoses change.

    Returns:
        A frame with the columns `patient_id`, `age`, `sex`, `postcode`, `insurance`, `admitted` and
        `diagnosis`.

    Raises:
        InputError: An argument is not a whole number, or `rows` or `seed` is negative.

    Examples:
        >>> from ldiv_polars import demo
        >>> demo.patients(rows=50).shape
        (50, 7)
    """
    for name, number in {"rows": rows, "seed": seed, "day": day}.items():
        if not isinstance(number, int | np.integer) or (name != "day" and number < 0):
            raise InputError(
                f"{name} must be a whole number{'' if name == 'day' else ', 0 or more'}: not {number!r}."
            )
    slots = np.arange(rows)
    turn = (day + (_chance(slots, seed, 0) * _STAY).astype(np.int64)) // _STAY
    stint = (day + slots) // _ABSENCE
    away = _chance(stint * rows + slots, seed, 1) < _AWAY
    person = np.where(away, 2 * stint + 1, 2 * turn) * rows + slots
    age = 18 + (_chance(person, seed, 2) * 40 + _chance(person, seed, 3) * 34).astype(np.int64)
    spell = (day + (_chance(person, seed, 4) * _DAYS_PER_DIAGNOSIS).astype(np.int64)) // _DAYS_PER_DIAGNOSIS
    # Later diagnoses are likelier with age. Each slot draws from one of six pairs, which caps every share.
    later = _chance(person * 1009 + spell, seed, 5) < (age - 10) / 90
    pair = slots % 6
    admitted = (_chance(person, seed, 9) * 365).astype(np.int64) + (date(2024, 1, 1) - date(1970, 1, 1)).days
    return pl.DataFrame(
        {
            "patient_id": "P" + pl.Series(person % 10**15).cast(pl.String).str.zfill(7),
            "age": age,
            "sex": _drawn(("Female", "Male"), _chance(person, seed, 6)),
            "postcode": _drawn(_POSTCODES, _chance(person, seed, 7) ** 1.5),
            "insurance": _drawn(_INSURANCES, _chance(person, seed, 8)),
            "admitted": pl.Series(admitted).cast(pl.Date),
            "diagnosis": pl.Series(_DIAGNOSES).gather(pair + 6 * later),
        }
    ).sort("patient_id")


def screenings(rows: int = 1000, seed: int = 0, day: int = 0) -> pl.DataFrame:
    """Generate the same patients with the result of a test, which is negative for about 94% of them.

    The paper's rule cannot serve that column at any l. Harmless values and t-closeness can.

    Args:
        rows: The number of patients.
        seed: Another seed gives other patients.
        day: The day that the table describes, as for `patients`. A few results change from day to day.

    Returns:
        The columns of `patients`, and `result`, which is "negative" or "positive". A positive result is
        likelier with age.

    Raises:
        InputError: An argument is not a whole number, or `rows` or `seed` is negative.

    Examples:
        >>> from ldiv_polars import demo
        >>> demo.screenings().ldiv.feasibility("result", l=2).feasible
        False
    """
    table = patients(rows, seed, day)
    person = table["patient_id"].str.slice(1).cast(pl.Int64).to_numpy()
    spell = (day + (_chance(person, seed, 10) * _DAYS_PER_RESULT).astype(np.int64)) // _DAYS_PER_RESULT
    positive = _chance(person * 1009 + spell, seed, 11) < table["age"].to_numpy() / 900
    return table.with_columns(result=pl.Series(["negative", "positive"]).gather(positive.astype(np.int64)))


def _drawn(choices: tuple[str, ...], chances: NDArray[np.float64]) -> pl.Series:
    return pl.Series(choices).gather((chances * len(choices)).astype(np.int64))


def _chance(keys: NDArray[np.int64], seed: int, trait: int) -> NDArray[np.float64]:
    """A number in [0, 1) that depends only on the key, so a person is the same on every day (SplitMix64)."""
    salt = np.random.SeedSequence([int(seed), trait]).generate_state(1, np.uint64)
    bits = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + salt
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53)
