"""Lowering the largest radius beyond what the certificate needs, for as long as that is cheap.

Rounds of the search run under a falling cap, and count the loss that they pay to meet it. The step that
gave the most radius for its price is kept.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Floats, Ints
from ldiv_polars.engine.search.refine import Refiner
from ldiv_polars.engine.search.wide import few_enough

RADIUS_WORTH, MOST_PAID = 0.35, 0.04
"""The share of the loss that may be paid for each share of the radius, and the most that may be paid."""

RECOVERY_ROUNDS = 45
"""So many rounds win back nearly all that was paid. Where fewer are left, less may be paid."""

NEGLIGIBLE = 0.002
CAP_STEP, MOST_WIDE = 0.03, 0.05
STUCK_AFTER = 6

CLEARED = 8
"""At best, a round leaves one in so many wide clusters. A cap that the rounds cannot meet is not tried."""


class Best(NamedTuple):
    score: float
    radius: float
    paid: float
    labels: Ints
    used: int


def _next_cap(radii: Floats) -> float:
    """A step below the largest radius, or more if only a few clusters are above it; but never many."""
    radii = np.sort(radii)[::-1]
    step = min(radii[0] * (1 - CAP_STEP), radii[few_enough(len(radii)) // 2])
    return float(max(step, radii[int(len(radii) * MOST_WIDE)]))


def tighten(refiner: Refiner, labels: Ints, temperatures: list[float], floor: float) -> tuple[float, int]:
    """Narrow in place, in up to half of these rounds and not below the floor. The largest never grows.

    Gives the cap for the remaining rounds, and how many rounds were used.
    """
    rounds, scale = len(temperatures) // 2, min(len(temperatures) / RECOVERY_ROUNDS, 1)
    best, history = Best(np.inf, np.inf, 0.0, labels, 0), list[float]()
    cap, loss, paid, used = np.inf, 0.0, 0.0, 0
    while True:
        clusters = refiner.measure(labels)
        history.append(widest := float(clusters.radii.max()))
        if (score := paid + scale * RADIUS_WORTH * widest / (history[0] or 1)) < best.score:
            best = Best(score, widest, paid, labels.copy(), used)
        if widest <= cap:
            cap = max(_next_cap(clusters.radii), floor)
        stuck = len(history) > STUCK_AFTER and widest >= history[-1 - STUCK_AFTER]
        wide, few = int(np.sum(clusters.radii > cap)), few_enough(len(clusters.radii))
        stuck |= not used and wide > max(few, 1) * CLEARED ** min(rounds, 10)
        if cap >= widest or stuck or paid > scale * MOST_PAID or used == rounds or len(history) > 2 * rounds:
            break
        refiner.runner.report("Narrowing the widest clusters", len(history) / (2 * rounds))
        if used and wide <= few:
            price = refiner.narrow_once(labels, clusters, cap)
        else:
            step = refiner.step(cap, widest, temperatures[used])
            loss, price = refiner.round(labels, clusters.members, clusters.starts, step)
            used += 1
        paid += price / (loss or 1)
    if paid > best.paid + NEGLIGIBLE:
        labels[:], used = best.labels, best.used
    return best.radius, used
