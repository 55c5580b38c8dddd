"""Assigning rows to sites within a distance: the paper's flow and matching tests.

The network is entry -> (site, value) -> site. Its edges are listed where they are few, and else they are
found in the k-d tree as they are needed.
"""

from ldiv_polars.arrays import Flags, Longs
from ldiv_polars.engine.certificate.dinic import tree_flow
from ldiv_polars.engine.certificate.flow_edges import EMPTY_FLOW, Flow, Sites
from ldiv_polars.engine.certificate.listed_flow import list_edges, listed_flow
from ldiv_polars.engine.geometry.kd_tree import KdTree


def max_flow(
    tree: KdTree,
    supply: Longs,
    sites: Sites,
    demand: Longs,
    limit: float,
    flow: Flow = EMPTY_FLOW,
    shortfall: int | None = None,
    max_phases: int | None = None,
) -> tuple[Flow, Flags]:
    """Add to `flow` until no site can get more of its demand. A site gives up only rows beyond its demand.

    Also gives the entries that no site with an unmet demand can reach, if a row is left unassigned.
    It stops once the unmet demand is sure to exceed `shortfall`, and may give up after `max_phases` phases.
    """
    left, unmet = supply - flow.by_entry(len(supply)), demand - flow.by_site(len(demand))
    busy = (unmet > 0).any() and (left.any() or (unmet < 0).any())
    if not busy or (edges := list_edges(tree, supply, sites, limit)) is None:
        return tree_flow(tree, supply, sites, demand, limit, flow, shortfall, max_phases)
    flow, unreached = listed_flow(tree, sites, flow.plus(edges), left, unmet, shortfall)
    return flow, unreached & (supply > 0)
