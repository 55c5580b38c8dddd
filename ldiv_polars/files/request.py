"""What a job asks of its source: which columns, and what their roles say about their cells."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from ldiv_polars.files.reading import Reading


@dataclass(frozen=True)
class Request:
    """What every reader is handed."""

    wanted: Sequence[str] | None
    """The columns to read. None is all."""
    reading: Reading
    measured: Collection[str] = ()
    """The quasi-identifiers, whose types must be beyond doubt."""
    exact: Collection[str] = ()
    """The columns that are published unchanged, where codes must not be taken for numbers."""
    implied: Mapping[str, str] = field(default_factory=dict)
    """What a role says of text cells. Besides the user's types there are "measure" for numbers or dates,
    "code" for whole numbers or else text, and "key" for the text of an id."""
    held: Mapping[str, pl.Series] = field(default_factory=dict)
    """The values that a history holds for a column. Cells of text are read so as to stay those values."""

    def takes(self, column: str) -> bool:
        return self.wanted is None or column in self.wanted

    def type_of(self, column: str) -> str | None:
        return self.reading.types.get(column, self.implied.get(column))

    def missing_codes(self, column: str) -> tuple[str, ...]:
        """A code such as 97 that is meant for answers leaves the person with the id 97 alone."""
        missing = self.reading.missing
        codes, own = missing.codes(column), missing.columns.get(column, ())
        if self.implied.get(column) == "key":
            return tuple(code for code in codes if code in own or not code.isdigit() or not int(code))
        return codes
