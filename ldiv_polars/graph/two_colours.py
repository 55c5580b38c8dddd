"""Two colours, solved exactly by bottleneck matching (section 3)."""

import networkx as nx

from ldiv_polars.graph.instance import Forest, Instance
from ldiv_polars.graph.threshold import threshold_graph


def two_colours(instance: Instance, threshold: float) -> Forest | None:
    """A pair for each row of the rarer colour, none wider than `threshold`, or None.

    Guarantee: a pair's radius is its diameter, so this succeeds exactly from r* = d* on. The paper asks
    for a perfect matching; with unequal counts, the rows left over are the fewest outliers.
    Cost: one bipartite matching, O(rows^2.5).
    """
    _, rarer = instance.colour_classes()
    matching = nx.bipartite.hopcroft_karp_matching(threshold_graph(instance, threshold), rarer)
    if any(row not in matching for row in rarer):
        return None
    return [[row, matching[row]] for row in rarer]
