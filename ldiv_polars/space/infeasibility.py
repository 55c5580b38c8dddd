"""Why a table has no valid clustering, and the ways out, with those that keep every row first."""

from collections.abc import Iterable

import numpy as np

from ldiv_polars.arrays import Longs
from ldiv_polars.errors import InfeasibleError
from ldiv_polars.rules.coded import CodedColumn, CodedRule, holders
from ldiv_polars.rules.feasibility import Feasibility, people_in
from ldiv_polars.space.axis import Encoded
from ldiv_polars.space.layout import Layout
from ldiv_polars.wording import counted, with_values

FOR_SKEWED_COLUMNS = (
    "If that value gives nothing away, as a negative test does not, exempt it with "
    "Sensitive(harmless=[...]). Or ask instead that each cluster resemble the whole table, with "
    "Sensitive(t=0.2)."
)


def infeasible(
    layout: Layout, overall: Feasibility, strata: Iterable[tuple[Encoded, Longs]]
) -> InfeasibleError:
    """The error for the first of these strata that breaks the rule. Each is given as weighted rows."""
    rule = layout.rule
    coded = ((encoded, weights, layout.coded_rule(encoded)) for encoded, weights in strata)
    encoded, weights, stratum = next(each for each in coded if each[2].broken(each[1]))
    position, limit = stratum.broken(weights)[0]
    where = "a stratum of by=" if layout.strata else "the table"
    named = ", ".join(f"{by.name}={by.values[int(encoded[by.name][0])]!r}" for by in layout.strata)
    details, ways = [f"the stratum is {named}"] * bool(named), []
    if limit == "k":
        noun = "id" if rule.together else "row"
        cause = f"{where} has only {counted(people_in(stratum, weights), noun)}"
    else:
        settings = zip(layout.sensitive, rule.columns.values(), strict=True)
        dictionary = [each for each, s in settings for asks in (s.l, s.distinct or s.t) if asks][position]
        column, name = stratum.columns[position], dictionary.name
        counts = np.bincount(column.codes, weights, len(column.protected)).astype(np.int64)
        if limit == "l":
            code, cause = _too_common(stratum, column, counts, name, where)
            value = dictionary.values[int(encoded[name][column.codes == code][0])]
            grouped = rule.columns[name].bands is not None or rule.columns[name].classes is not None
            subject = "the commonest band or class is that of" if grouped else "the commonest value is"
            details.append(f"{subject} {'missing (null)' if value is None else repr(value)}")
            ways.append(FOR_SKEWED_COLUMNS)
        elif limit == "distinct":
            held = counted(int(np.count_nonzero(counts)), "distinct value")
            cause = f"column {name!r} has only {held} in {where}"
        else:
            distance = column.distance(counts)
            cause = f"in {where}, the values of column {name!r} lie {distance:.3g} from the table's"
    if rule.l is not None and limit in ("l", "k") and (limit == "l" or rule.is_papers):
        largest = overall.max_l
        ways.append(f"The largest l that works is {largest}." if largest > 1 else "No l works on all rows.")
    if limit != "l" and layout.strata:
        ways.append(rule.advice("use fewer columns in by="))
    if overall.clusters:
        ways.append(
            f"As it is, {counted(overall.outliers, 'row')} would have to go: outliers='suppress' drops them."
        )
    else:
        ways.append(
            f"As it is, all {overall.outliers:,} rows would have to go. "
            + rule.advice("add rows with other values")
        )
    message = f"No valid clustering exists at {rule.describe()}: {cause}. {' '.join(ways)}"
    return InfeasibleError(with_values(message, "; ".join(details)) if details else message)


def _too_common(
    rule: CodedRule, column: CodedColumn, counts: Longs, name: str, where: str
) -> tuple[int, str]:
    total, noun = int(counts.sum()), "rows"
    if rule.persons is not None and (counts * column.protected).max() * column.l <= total:
        counts, total, noun = holders(column, rule.persons), len(np.unique(rule.persons)), "ids"
    code, distinct = int(np.argmax(counts * column.protected)), int(np.count_nonzero(counts))
    cause = (
        f"one value of column {name!r} is too common in {where}, with {counts[code]:,} of {total:,} {noun} "
        f"({counts[code] / total:.1%}), above the limit of 1/{column.l}"
    )
    if distinct < column.l and column.protected.all():
        cause += f", and there {'is' if distinct == 1 else 'are'} only {counted(distinct, 'distinct value')}"
    return code, cause
