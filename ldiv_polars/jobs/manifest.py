"""What a batch job says of its work."""

from dataclasses import asdict, dataclass
from typing import Any

from ldiv_polars.release.footer import Form


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """What `publish` did: the size of the release, its certificate and its loss.

    A manifest is for the data's owner. Its figures come from the private table, and it is not stored in the
    release. The counts from `counterfeits` on are 0 without a history.

    Attributes:
        target: Where the release was written.
        l: The l that was asked for: the least, if columns differ; k, for k-anonymity alone; and None if no
            column has one.
        k: The least number of people in a cluster that was asked for.
        rule: The whole rule in a few words, which name no value.
        form: The form of the release.
        rows: The rows in the release: those of the source, less `suppressed`, plus `counterfeits`.
        clusters: The clusters in the release.
        suppressed: The rows of the source that were left out, for any reason.
        max_radius: The radius of the widest cluster.
        lower_bound: No valid clustering that suppresses the fewest rows has a largest radius below this.
        ncp: The information loss, from 0 to 1. A row that was left out counts as 1.
        factor: The proven bound on `ratio`, or None where none is proven.
        report: Where the report was written, or None.
        shards: The number of pieces that were clustered separately.
        counterfeits: The rows that a history added, which stand for nobody.
        newcomers: The people who are published for the first time.
        returned: The people who are published again, after being absent from the release before.
        changed: The known people whose sensitive value is not the one last seen.
        separated: The people who got a further signature for a changed value, under `changes="separate"`.
            It includes the cleared people who got theirs along with someone who changed.
        withheld: The rows among `suppressed` that were left out for the history's sake.
        withheld_for_change: The rows among `withheld` whose value lies outside the person's signature.

    Examples:
        >>> import ldiv_polars
        >>> patients = ldiv_polars.demo.patients(60)
        >>> manifest = ldiv_polars.publish(patients, "release.parquet", ["age", "sex"], "diagnosis", l=3)
        >>> manifest.rows, manifest.suppressed, manifest.ratio <= 2
        (60, 0, True)
    """

    target: str
    l: int | None
    k: int | None = None
    rule: str | None = None
    form: Form
    rows: int
    clusters: int
    suppressed: int
    max_radius: float
    lower_bound: float
    ncp: float
    factor: int | None = None
    report: str | None = None
    shards: int = 1
    counterfeits: int = 0
    newcomers: int = 0
    returned: int = 0
    changed: int = 0
    separated: int = 0
    withheld: int = 0
    withheld_for_change: int = 0

    @property
    def ratio(self) -> float | None:
        """`max_radius / lower_bound`: the largest radius is at most this many times the best possible.

        It is 1 if both are 0, and None if only the bound is 0.
        """
        if self.lower_bound > 0:
            return self.max_radius / self.lower_bound
        return None if self.max_radius else 1.0

    def to_dict(self) -> dict[str, Any]:
        """Give the manifest as plain values, ready for JSON.

        Returns:
            Every attribute by its name, and `ratio`.

        Examples:
            >>> import ldiv_polars
            >>> patients = ldiv_polars.demo.patients(60)
            >>> ldiv_polars.publish(patients, "release.csv", ["age"], "diagnosis", l=3).to_dict()["rows"]
            60
        """
        return asdict(self) | {"ratio": self.ratio}
