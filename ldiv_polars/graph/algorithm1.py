"""Algorithm 1: a valid spanning star forest in one threshold graph (section 2)."""

from ldiv_polars.graph.f_test import f_test, neighbourhoods, valid_star_forest
from ldiv_polars.graph.instance import Forest, Instance
from ldiv_polars.graph.m_test import m_test
from ldiv_polars.graph.threshold import maximal_independent_set, threshold_graph


def algorithm1(instance: Instance, threshold: float) -> Forest | None:
    """Stars about a maximal independent set, with no edge above `threshold`, or None.

    Guarantee: succeeds at every threshold from d* on (Lemma 3), which gives the factor 2 (Theorem 1).
    Cost: each round adds a centre, so at most rows / l rounds of F-TEST and M-TEST.
    """
    graph = threshold_graph(instance, threshold)
    # Any order is correct. The commonest colour needs a star for each row, so starting there saves rounds.
    order = [row for rows in instance.colour_classes() for row in rows]
    centres = maximal_independent_set(graph, order)
    while f_test(instance, graph, centres):
        violator = m_test(instance, graph, centres)
        if violator is None:
            return valid_star_forest(instance, neighbourhoods(graph, centres))
        exchanged = sorted(set(centres) - set(violator.centres)) + violator.rows  # independent by Lemma 1
        centres = maximal_independent_set(graph, exchanged + order)
    return None
