"""r-gathering, where every row has a colour of its own (section 2, condition I)."""

from ldiv_polars.graph.f_test import neighbourhoods, valid_star_forest
from ldiv_polars.graph.instance import Forest, Instance
from ldiv_polars.graph.threshold import maximal_independent_set, threshold_graph


def r_gathering(instance: Instance, threshold: float) -> Forest | None:
    """Stars of at least l rows about a greedy independent set, with no edge above `threshold`, or None.

    Guarantee: succeeds at every threshold from d* on, which gives the factor 2. The paper credits it to
    Aggarwal and others, "Achieving anonymity via clustering". Cost: one maximum flow.
    """
    graph = threshold_graph(instance, threshold)
    return valid_star_forest(instance, neighbourhoods(graph, maximal_independent_set(graph, graph)))
