"""A release in the hands of its reader."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import polars as pl

from ldiv_polars.errors import InputError
from ldiv_polars.insight.codebook import codebook
from ldiv_polars.insight.crosstab import crosstab
from ldiv_polars.insight.sampling import sample
from ldiv_polars.release.reading.table import Published
from ldiv_polars.wording import counted


class Release:
    """A published table, with ways to count and use it. `read_release` makes one.

    Grouping or filtering a release's ranges and lists directly gives wrong counts. These methods read them
    for what they say. They know nothing that is not in the published file.

    Args:
        published: The rows and what the file says about them.
        counterfeits: How many rows stand for nobody.

    Attributes:
        frame: The rows as published.
        counterfeits: How many of the rows a history added, which stand for nobody.

    Examples:
        >>> import ldiv_polars
        >>> patients = ldiv_polars.demo.patients(60)
        >>> _ = ldiv_polars.publish(patients, "r.parquet", ["age", "sex"], "diagnosis", 3)
        >>> ldiv_polars.read_release("r.parquet").frame.columns
        ['cluster', 'age_min', 'age_max', 'sex', 'diagnosis']
    """

    def __init__(self, published: Published, counterfeits: int = 0) -> None:
        self._published, self.frame, self.counterfeits = published, published.frame, counterfeits

    def __repr__(self) -> str:
        published = self._published
        size = f"{counted(self.frame.height, 'row')} in {counted(len(published.sizes), 'cluster')}"
        return f"Release({size}, form={published.footer.form!r}, columns={list(published.names)})"

    def crosstab(self, columns: str | Iterable[str], bands: Mapping[str, Any] | None = None) -> pl.DataFrame:
        """Count the published people by some columns.

        The true count always lies from `low` to `high`. The `estimate` comes from a model that learns, from
        the release, which values go together. It is closer to the truth than spreading each cluster evenly,
        but the ties between quasi-identifiers and sensitive columns still come out weaker than they are.

        Args:
            columns: Names as in the source, so `age` and not `age_min`.
            bands: For an ordered column, a list of breaks or a width. `{"age": [30, 50]}` gives the bands
                `[-inf, 30)`, `[30, 50)` and `[50, inf)`. Without bands a column is counted by its values,
                and a value that the release does not show may have no row.

        Returns:
            The columns, then `low`, `estimate` and `high`, with a row for each combination that someone may
            hold. Null stands for a missing value.

        Raises:
            InputError: A column is unknown, the bands do not suit it, or the table would be too large.

        Examples:
            >>> import ldiv_polars
            >>> patients = ldiv_polars.demo.patients(60)
            >>> _ = ldiv_polars.publish(patients, "r.parquet", ["age", "sex"], "diagnosis", 3)
            >>> counts = ldiv_polars.read_release("r.parquet").crosstab(["age"], bands={"age": [50]})
            >>> low, high = counts["low"][0], counts["high"][0]
            >>> counts["age"][0], low <= (patients["age"] < 50).sum() <= high
            ('[-inf, 50)', True)
        """
        if not isinstance(bands, Mapping | None):
            raise InputError("bands must map a column to its breaks, as in bands={'age': [30, 50]}.")
        names = [columns] if isinstance(columns, str) else list(columns)
        return crosstab(self._published, names, bands or {}, self.counterfeits)

    def sample(self, seed: int = 0) -> pl.DataFrame:
        """Draw a plausible table, for tools that cannot read ranges.

        Rows are drawn from the release alone, so one that equals a real person's does so by a lucky guess.
        Repeat an analysis with several seeds to see how much the release leaves open; the spread does not
        include the weakening of associations that all draws share.

        Args:
            seed: The same seed gives the same table.

        Returns:
            A row for each published person, with the source's column names and dtypes. Each value lies within
            what is published for its row.

        Raises:
            InputError: The seed is not a whole number, 0 or more.

        Examples:
            >>> import ldiv_polars
            >>> _ = ldiv_polars.publish(ldiv_polars.demo.patients(60), "r.parquet", ["age"], "diagnosis", 3)
            >>> dict(ldiv_polars.read_release("r.parquet").sample().schema)
            {'age': Int64, 'diagnosis': String}
        """
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
        return sample(self._published, int(seed), self.counterfeits)

    def describe(self) -> str:
        """Write a codebook that is safe to pass on with the release.

        Returns:
            Plain text: the columns, the form, the rules, how to read a cell, and what not to conclude.

        Examples:
            >>> import ldiv_polars
            >>> _ = ldiv_polars.publish(ldiv_polars.demo.patients(60), "r.parquet", ["age"], "diagnosis", 3)
            >>> print(ldiv_polars.read_release("r.parquet").describe().splitlines()[4])
            - 'age': a quasi-identifier. Int64, as 'age_min' and 'age_max'.
        """
        return codebook(self._published, self.counterfeits)
