"""What a column's name and the shape of its values suggest that it holds. The words are English."""

import re

import polars as pl

_KEY_WORDS = "id ids key uuid guid mrn ssn nhs nino passport nbr identifier pid uid"
_CONTACT = {
    "names of people": "name surname firstname lastname fullname forename givenname familyname username",
    "e-mail addresses": "email mail",
    "phone numbers": "phone telephone mobile tel fax",
    "street addresses": "address street addr",
    "account numbers": "iban",
}
_NAMED_PEOPLE = (
    "first last full given family middle maiden patient person customer employee user client member"
)
_KNOWN_OUTSIDE = {
    "a postcode": "zip zipcode postcode postal plz",
    "a place": "lat latitude lon lng long longitude city town county state region country district province "
    "municipality borough tract birthplace",
    "an age": "age",
    "a date": "date dob birth born birthdate birthday yob year",
    "a trait that others can know": "sex gender race ethnicity ethnic hisp hispanic marital nationality "
    "citizenship language education occupation job profession employer workclass",
}
_CONTACT_SHAPES = {
    "e-mail addresses": r"^[^@\s]+@[^@\s]+\.\w+$",
    "national numbers": r"^\d{3}-\d\d-\d{4}$",
    "network addresses": r"^\d{1,3}(\.\d{1,3}){3}$",
    "phone numbers": r"^(\+\d[\d ()./-]{6,18}|"
    r"(\(\d{2,5}\) ?|\d{2,5}[ -])\d{3,4}[ -]?\d{3,4}|\d{3}\.\d{3}\.\d{4})$",
}
_KNOWN_SHAPES = {
    "a date": r"^(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})([ T]\d\d:.*)?$",
    "a postcode": r"^(\d{5}(-\d{4})?|[A-Z]{1,2}\d[A-Z\d]? ?\d[A-Z]{2}|[A-Z]\d[A-Z] ?\d[A-Z]\d)$",
}
_FULL_NAME = r"^\p{Lu}[\p{Ll}'’.-]+\p{L}*,?( \p{Lu}[\p{L}'’.-]*){1,3}$"  # noqa: RUF001
_MOST = 0.8


def words_of(name: str) -> list[str]:
    """`patientID`, `patient_id` and `Patient Id` all give `patient` and `id`."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_named_as_key(name: str) -> bool:
    words = words_of(name)
    is_numbered = len(words) > 1 and words[-1] in ("no", "num", "number")
    return is_numbered or not set(words).isdisjoint(_KEY_WORDS.split())


def is_repeating_key(name: str, dtype: pl.DataType, distinct: int, rows: int) -> bool:
    """Many values with few rows each, as a patient's or a household's number has."""
    if is_named_as_key(name):
        return distinct >= max(20, rows / 100)
    return not (dtype.is_float() or dtype.is_temporal()) and distinct >= max(50, rows / 10)


def contact_by_name(name: str) -> str | None:
    words = words_of(name)
    if "name" in words and len(words) > 1 and set(words).isdisjoint(_NAMED_PEOPLE.split()):
        words.remove("name")  # The name of a drug or a town.
    return _by_words(words, _CONTACT)


def contact_by_shape(texts: pl.Series) -> str | None:
    return _by_shape(texts, _CONTACT_SHAPES)


def is_cell_like(name: str) -> bool:
    """Whether a column's name is a number or a date."""
    return bool(re.fullmatch(r"[-+]?\d[\d.,]*", name) or re.match(_KNOWN_SHAPES["a date"], name))


def known_outside(name: str, texts: pl.Series) -> str | None:
    return _by_words(words_of(name), _KNOWN_OUTSIDE) or _by_shape(texts, _KNOWN_SHAPES)


def are_full_names(texts: pl.Series) -> bool:
    return _by_shape(texts, {"names": _FULL_NAME}) is not None


def _by_words(words: list[str], meanings: dict[str, str]) -> str | None:
    return next((meaning for meaning, known in meanings.items() if set(words) & set(known.split())), None)


def _by_shape(texts: pl.Series, shapes: dict[str, str]) -> str | None:
    matches = (what for what, shape in shapes.items() if texts.str.contains(shape).sum() > _MOST * len(texts))
    return next(matches, None)
