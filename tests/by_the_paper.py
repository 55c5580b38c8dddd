"""The default engine without its heuristics, so that the paper's tests are tested on their own."""

from ldiv_polars.engine.certificate.certify import Certifier
from ldiv_polars.engine.search.split import split
from ldiv_polars.engine.solve import _result, by_frequency


def solve_by_the_paper(problem, runner):
    """As `solve`, but the paper's tests do all the work, from clusters that ignore where the rows lie."""
    problem, popular = by_frequency(problem)
    nowhere = problem.features._replace(
        span_weights=0 * problem.features.span_weights, code_weights=0 * problem.features.code_weights
    )
    order, labels = split(nowhere, problem.colours(), popular, problem.l, runner)
    problem = problem.take(order)
    certifier = Certifier(problem, popular, labels, 0.0, runner)
    certifier.certify()
    return _result(problem, order, certifier.labels, certifier.bound, runner)
