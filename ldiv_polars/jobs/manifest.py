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

    @property
    def ratio(self) -> float | None:
        """How many times the best possible the largest radius is, at most. None if the bound says nothing."""
        if self.lower_bound > 0:
            return self.max_radius / self.lower_bound
        return None if self.max_radius else 1.0

    def to_dict(self) -> dict[str, Any]:
        """Every figure, ready for JSON."""
        return asdict(self) | {"ratio": self.ratio}
