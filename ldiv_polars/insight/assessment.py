"""What a release risks and costs, measured against the table that it was made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ldiv_polars import pipeline
from ldiv_polars.insight.guesses import Guesses, guesses
from ldiv_polars.insight.people import drawn, people_of
from ldiv_polars.insight.utility import utility
from ldiv_polars.options import Options
from ldiv_polars.progress import working
from ldiv_polars.release.exposure import exposure
from ldiv_polars.release.footer import Footer
from ldiv_polars.release.forms import cluster_column
from ldiv_polars.release.legend import Legend, legend_of
from ldiv_polars.wording import counted, percent

GUESSES = ("promised", *Guesses._fields)
FIGURES = (*GUESSES, "singled_out", "prosecutor", "marketer", "associations_kept", "query_error")

_NOTABLE = 0.05
"""Among many values, even a strong trend has a Cramér's V of only about 0.1."""


class Weakened(NamedTuple):
    qi: str
    column: str
    before: float
    after: float


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What a release risks and what it costs, as `assess` measures it.

    The figures come from the private table, so they are for its owner. The guesses are those of one simple
    model: someone with other knowledge, or with a better model, may guess more.

    Attributes:
        guesses: A row for each sensitive `column`, with shares of right guesses at a person's value, band or
            class. `promised` is the rule's bound of 1/l, which covers protected values only, and is null
            without an l. `blind` always guesses the commonest value. `learned` guesses by a model that was
            fitted to the release alone, and knows the person's quasi-identifiers and cluster. `control` is
            the same model on people who were held out of the release, so it is what the release teaches
            about anyone; it is null if there is only one cluster. `worst_tenth` is `learned` on the tenth
            of the people of whom the model is surest.
        protected: For each column with harmless values, the share of the tenth whom the model most suspects
            of a protected value who do hold that value.
        singled_out: The share of published rows that are alone in their cluster with their `keep` values.
            It is 0 without `keep`.
        prosecutor: The largest chance of picking a person's row by the quasi-identifiers and `keep` columns.
        marketer: The mean of that chance.
        associations: A row for each `qi` and sensitive `column`, with Cramér's V `before`, in the source,
            and `after`, as a reader finds it who spreads each cluster evenly. Both are corrected for chance,
            and are 0 where they do not stand out from it.
        query_error: The median relative error, for that reader, of 100 seeded COUNT queries on two
            quasi-identifiers and a sensitive column.
        ncp: The information loss, from 0 to 1.
        rows: The rows of the source.
        suppressed: Those of them that the release leaves out.
        measured: The rows that `guesses`, `protected`, `associations` and `query_error` were measured on. On
            a large table they are a sample of whole clusters, of about 200,000 rows at most.

    Examples:
        >>> import ldiv_polars
        >>> found = ldiv_polars.demo.patients(300).ldiv.assess(["age", "sex"], "diagnosis", l=4)
        >>> found.guesses.select("column", "promised").rows()
        [('diagnosis', 0.25)]
        >>> found.prosecutor
        0.25
    """

    guesses: pl.DataFrame
    protected: Mapping[str, float]
    singled_out: float
    prosecutor: float
    marketer: float
    associations: pl.DataFrame
    query_error: float
    ncp: float
    rows: int
    suppressed: int
    measured: int

    def __repr__(self) -> str:
        sample = f", measured on a sample of {self.measured:,}" if self.measured < self.rows else ""
        lines = [f"Assessment of {counted(self.rows, 'row')}, {self.suppressed:,} suppressed{sample}"]
        for sensitive, *shares in self.guesses.iter_rows():
            told = zip(GUESSES, shares, strict=True)
            figures = [f"{name} {percent(share)}" for name, share in told if share is not None]
            if sensitive in self.protected:
                figures.append(f"protected {percent(self.protected[sensitive])}")
            lines.append(f"  right guesses at {sensitive!r}: {', '.join(figures)}")
        lines += [
            f"  picking a person's row: prosecutor {percent(self.prosecutor)}, marketer "
            f"{percent(self.marketer)}, singled_out {percent(self.singled_out)}",
            f"  cost: ncp {percent(self.ncp)}, query_error {percent(self.query_error)}",
        ]
        for each in notable(self)[:3]:
            tie = f"{each.before:.2f} before, {each.after:.2f} after"
            lines.append(f"  association of {each.qi!r} with {each.column!r}: {tie}")
        return "\n".join(lines)


def assess_frame(frame: pl.DataFrame, options: Options) -> Assessment:
    """Make the release that `anonymize` would, and measure it."""
    release, numbers, result = pipeline.release_frame(frame, options)
    roles = result.layout.roles
    legend = legend_of(frame.schema, roles, options.fold_spellings)
    rows = frame.with_columns(cluster_column(result.labels, numbers))
    with working("Measuring the release", options.progress):
        return assessment_of(rows, release, pipeline.footer_of(roles, options), legend, roles.id, result.ncp)


def assessment_of(
    rows: pl.DataFrame, release: pl.DataFrame, footer: Footer, legend: Legend, id: str | None, ncp: float
) -> Assessment:
    """`rows` has the source's columns, and `cluster` as the release numbers it, or null if suppressed."""
    people = people_of(drawn(rows, footer), release, footer, legend)
    found = {secret.name: guesses(people, secret) for secret in people.secrets}
    bounds = {name: setting.l and 1 / setting.l for name, setting in footer.rule.columns.items()}
    associations, query_error = utility(people)
    return Assessment(
        guesses=pl.DataFrame(
            [(name, bounds[name], *shares) for name, (shares, _) in found.items()],
            {"column": pl.String(), **dict.fromkeys(GUESSES, pl.Float64())},
            orient="row",
        ),
        protected={name: share for name, (_, share) in found.items() if share is not None},
        associations=associations,
        query_error=query_error,
        ncp=ncp,
        rows=rows.height,
        suppressed=rows["cluster"].null_count(),
        measured=people.rows.height,
        **exposure(release, footer, rows, id if footer.rule.together else None)._asdict(),
    )


def notable(assessment: Assessment) -> list[Weakened]:
    """The associations that the source has to speak of, with the most weakened first."""
    found = (Weakened(*row) for row in assessment.associations.iter_rows())
    return sorted(
        (each for each in found if each.before >= _NOTABLE), key=lambda each: each.after - each.before
    )


def summary(assessment: Assessment) -> dict[str, float | None]:
    """The figures as plain numbers. Of several sensitive columns, that which the release gives most away."""
    rows = assessment.guesses.iter_rows(named=True)
    worst = max(rows, key=lambda row: row["learned"] - row["blind"], default={})
    ties = notable(assessment)
    kept = (
        sum(min(each.after, each.before) for each in ties) / sum(each.before for each in ties)
        if ties
        else None
    )
    figures = {**vars(assessment), **worst, "associations_kept": kept}
    return {name: figures.get(name) for name in FIGURES}


def figures_of(assessment: Assessment) -> dict[str, float]:
    """The summary's figures that exist; and where several columns are sensitive, the guesses at each."""
    figures = summary(assessment)
    figures |= {f"protected/{name}": share for name, share in assessment.protected.items()}
    for row in assessment.guesses.iter_rows(named=True) if assessment.guesses.height > 1 else ():
        figures |= {f"{name}/{row['column']}": row[name] for name in GUESSES}
    return {name: figure for name, figure in figures.items() if figure is not None}
