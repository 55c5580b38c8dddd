"""What a batch job says of its work."""

from dataclasses import asdict, dataclass
from typing import Any

from ldiv_polars.release.footer import Form


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """For the data's owner: its figures come from the private table, and are not in the release."""

    target: str
    l: int
    form: Form
    rows: int
    """The rows in the release."""
    clusters: int
    suppressed: int
    """The rows of the source that were left out."""
    max_radius: float
    lower_bound: float
    """No valid clustering has a largest radius below this."""
    ncp: float
    """The information loss, from 0 to 1."""
    report: str | None = None
    shards: int = 1
    """The pieces that were clustered on their own. With several, the ratio has no proven limit."""
    counterfeits: int = 0
    """The rows that a history added, which `rows` includes. This and the counts below are 0 without one."""
    newcomers: int = 0
    """People published for the first time."""
    returned: int = 0
    """People published again, after being absent from the release before."""
    changed: int = 0
    """People whose sensitive value is not the one last seen."""
    separated: int = 0
    """People who got a further, disjoint signature for a changed value."""
    withheld: int = 0
    """The rows among `suppressed` that were left out for the history's sake."""
    withheld_for_change: int = 0
    """The rows among `withheld` whose value lies outside the person's signature."""

    @property
    def ratio(self) -> float | None:
        """How many times the best possible the largest radius is, at most. None if the bound says nothing."""
        if self.lower_bound > 0:
            return self.max_radius / self.lower_bound
        return None if self.max_radius else 1.0

    def to_dict(self) -> dict[str, Any]:
        """Every figure, ready for JSON."""
        return asdict(self) | {"ratio": self.ratio}
