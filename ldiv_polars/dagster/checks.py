"""The checks of a release file. The blocking asset checks run them, and publishing runs them again."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from ldiv_polars.dagster.receipt import Receipt, read_receipt, receipt_path
from ldiv_polars.dagster.resource import ReleaseResource
from ldiv_polars.errors import AuditError
from ldiv_polars.files.release_file import read_footer, reading_back
from ldiv_polars.jobs import history
from ldiv_polars.jobs.job import Job
from ldiv_polars.jobs.staging import StagedPart, audit_part
from ldiv_polars.options import Options
from ldiv_polars.release.footer import Footer
from ldiv_polars.space.roles import named_columns
from ldiv_polars.wording import counted

_ROUNDING = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Candidate:
    """A file, with all that it is held against."""

    file: Path
    job: Job
    records: Path
    budgets: ReleaseResource

    @property
    def published(self) -> bool:
        return self.file == Path(self.job.target)

    @cached_property
    def receipt(self) -> Receipt:
        if (receipt := read_receipt(receipt_path(self.records, self.file))) is None:
            raise AuditError(f"{self.file} is not the file that was staged, so it has no certificate.")
        return receipt


@dataclass(frozen=True)
class Finding:
    failure: AuditError | None = None
    figures: dict[str, float] = field(default_factory=dict)


def diversity(candidate: Candidate) -> Finding:
    """The rows of every cluster look alike, and meet the rule that the policy states."""
    options = candidate.job.options
    with reading_back():
        footer = read_footer(candidate.file)
    if footer is None:
        raise AuditError(f"{candidate.file} is no release.")
    if not candidate.published and _sorted(footer) != _sorted(_promise(options)):
        raise AuditError("The staged file does not have the rule, form and columns of the policy.")
    rows = audit_part(footer, options.fold_spellings, StagedPart.of_file(candidate.file, "parquet"))
    return Finding(
        None, {"k": footer.rule.size, "rows": rows} | ({"l": footer.rule.l} if footer.rule.l else {})
    )


def certificate(candidate: Candidate) -> Finding:
    """The file is the one that was certified, and its radius is within the proven factor of the best."""
    manifest = candidate.receipt.manifest
    limit = min(candidate.budgets.max_ratio or math.inf, manifest.factor or math.inf)
    ratio = math.inf if manifest.ratio is None else manifest.ratio
    figures = {"max_radius": manifest.max_radius, "lower_bound": manifest.lower_bound}
    figures |= {} if manifest.ratio is None else {"ratio": ratio}
    cause = f"The largest radius is {ratio:.3g} times its lower bound, above the limit of {limit:g}."
    return Finding(None if ratio <= limit * _ROUNDING else AuditError(cause), figures)


def suppression(candidate: Candidate) -> Finding:
    """The share of the source's rows that are left out is within the budget."""
    manifest, budget = candidate.receipt.manifest, candidate.budgets.max_suppressed
    share = manifest.suppressed / (manifest.rows - manifest.counterfeits + manifest.suppressed)
    cause = f"{share:.2%} of the rows are left out, above max_suppressed = {budget:g}. "
    if manifest.withheld:
        cause += f"The history withholds {counted(manifest.withheld, 'row')}, of which "
        cause += f"{manifest.withheld_for_change:,} for a changed value. "
    if manifest.withheld_for_change and candidate.job.changes == "withhold":
        cause += "changes='separate' would publish more of them. "
    cause += f"Raise the budget{_or_ask_less(candidate)}."
    return Finding(None if share <= budget else AuditError(cause), {"share": share, "budget": budget})


def counterfeits(candidate: Candidate) -> Finding:
    """The share of the release's rows that are counterfeit is within the budget."""
    manifest, budget = candidate.receipt.manifest, candidate.budgets.max_counterfeits
    share = manifest.counterfeits / manifest.rows
    cause = (
        f"{share:.2%} of the rows are counterfeit, above max_counterfeits = {budget:g}. Check that the "
        "source is complete. If it is, raise the budget, or leave rows out instead with gaps='withhold'."
    )
    return Finding(None if share <= budget else AuditError(cause), {"share": share, "budget": budget})


def loss(candidate: Candidate) -> Finding:
    """The information loss is within the budget."""
    ncp, budget = candidate.receipt.manifest.ncp, candidate.budgets.max_ncp
    cause = f"The NCP is {ncp:.4f}, above max_ncp = {budget:g}. "
    cause += f"Raise the budget, or use fewer columns{_or_ask_less(candidate)}."
    return Finding(None if ncp <= budget else AuditError(cause), {"ncp": ncp, "budget": budget})


def invariance(candidate: Candidate) -> Finding:
    """Each person's cluster keeps the sensitive values that earlier releases showed for them."""
    if not (candidate.published or candidate.receipt.under_history):
        raise AuditError("This release was staged without the history. Materialize the staged asset again.")
    history.check(candidate.job, candidate.file)
    return Finding()


Check = Callable[[Candidate], Finding]

BUDGETS: tuple[Check, ...] = (certificate, suppression, loss, counterfeits)


def checks_for(keeps_history: bool) -> tuple[Check, ...]:
    return (diversity, certificate, suppression, loss, *([counterfeits, invariance] if keeps_history else []))


def finding_of(check: Check, candidate: Candidate) -> Finding:
    try:
        return check(candidate)
    except AuditError as error:
        return Finding(error)


def _or_ask_less(candidate: Candidate) -> str:
    """A history refuses another rule."""
    ways = [] if candidate.receipt.under_history else candidate.job.options.rule.relaxations()
    return "".join(f", or {way}" for way in ways)


def _promise(options: Options) -> Footer:
    qi = tuple(name for entry in options.qi for name in named_columns(entry))
    keep, by = tuple(map(str, options.keep)), tuple(map(str, options.by))
    return Footer(options.rule, options.form, qi, keep, by)


def _sorted(footer: Footer) -> Footer:
    qi, keep, by = (tuple(sorted(names)) for names in (footer.qi, footer.keep, footer.by))
    return replace(footer, qi=qi, keep=keep, by=by)
