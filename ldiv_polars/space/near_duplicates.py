"""Values that may be one value with a slip of the keys. Two spellings of one illness hide nobody."""

import polars as pl

from ldiv_polars.wording import counted, warn

_QUOTE = "['\"`\u2018\u2019\u201c\u201d]"
_SLIPS = (
    ("[\u0300-\u036f]", ""),
    (f"{_QUOTE}(\\pL)|{_QUOTE}$", "$1"),
    ("[\u2010-\u2015\u2212]", "-"),
    (r"^[\s,;:]+|[\s.,;:!?\u3002]+$", ""),
    *2 * [(r"(\pL)[\s.,_/-]+(\pL)", "$1$2")],
)
"""What a typist adds or drops. Matches cannot overlap, so the marks of H.I.V. take two rounds."""


def warn_of_near_duplicates(where: str, values: pl.Series) -> None:
    """`values` are distinct. None is merged, since a mark may carry meaning; a sign always does."""
    plain = pl.col("cell").str.normalize("NFKD").str.to_lowercase()
    for pattern, replacement in _SLIPS:
        plain = plain.str.replace_all(pattern, replacement)
    keys = values.to_frame("cell").select(plain).to_series()
    keys = keys.filter(keys != "")
    if near := len(keys) - keys.n_unique():
        warn(
            f"{where}: {counted(near, 'value')} differing only slightly from another, like 'flu.' from "
            "'flu', counted separately. If they mean the same, correct the punctuation, accents or case."
        )
