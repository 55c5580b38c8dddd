"""The privacy rule: what makes a cluster valid, whether a table can meet it, and which factor is proven."""

from dataclasses import dataclass

from ldiv_polars.arrays import Longs
from ldiv_polars.rules.feasibility import Feasibility
from ldiv_polars.rules.quota import Quota, quota


@dataclass(frozen=True)
class Rule:
    """A valid cluster has at least `l` rows, all with different values of the `sensitive` column, if any."""

    sensitive: str | None
    l: int

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the rule protects."""
        return () if self.sensitive is None else (self.sensitive,)

    @property
    def size(self) -> int:
        """The least number of people in a cluster."""
        return self.l

    def feasibility(self, counts: Longs) -> Feasibility:
        """What the rule allows on rows with these counts of the sensitive values."""
        rows, top = int(counts.sum()), int(counts.max(initial=1)) if self.columns else 1
        if top * self.l <= rows:
            found = Quota(rows // self.l, 0)
        else:
            found = quota(counts, self.l) if self.columns else Quota(0, rows)
        return Feasibility(found.clusters > 0 and not found.outliers, rows // top, *found)

    def factor(self, values: int, suppressed: int) -> int:
        """The proven bound on max_radius / lower_bound, given the number of distinct sensitive values."""
        if values == 2:
            return 1
        return 20 if suppressed else 2
