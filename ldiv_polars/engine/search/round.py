"""One round of local search: a few exchanges in each block."""

from typing import NamedTuple

from ldiv_polars.arrays import Bits, Flags, Ints
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.primitives import draw
from ldiv_polars.engine.search.block import LARGEST_OFFER, Block, load, store, total_loss
from ldiv_polars.engine.search.exchange import Step, exchange
from ldiv_polars.space.points import Features, Space


class Round(NamedTuple):
    """The clusters as a round finds them, and its settings."""

    values: Ints
    members: Ints
    starts: Ints
    wide: Flags  # by cluster: over the cap. Unless this is empty, blocks without one are skipped.
    steps: int
    step: Step


@kernel
def improve(
    block: Block, space: Space, features: Features, plan: Round, order: Ints, rng: Bits, labels: Ints
) -> tuple[float, float]:
    """Gives the loss that the blocks had, and how much more was paid for narrower clusters."""
    narrowing, width, loss, paid = len(plan.wide) > 0, len(block.sizes), 0.0, 0.0
    for first in range(0, len(order), width):
        picked = order[first : first + width]
        wanted = not narrowing
        for cluster in picked[: len(picked) * narrowing]:
            wanted |= plan.wide[cluster]
        if not wanted:
            continue
        rows = load(block, features, plan.values, plan.members, plan.starts, picked)
        unit = 1 / block.scale[0] if block.scale[0] > 0 else 0.0
        loss += total_loss(block) if unit else 0.0
        for _ in range(plan.steps if unit or plan.step.widest > plan.step.cap else 0):
            value = block.values[draw(rng, rows)]
            offer_size = (
                1 if draw(rng, 3) else 2 + draw(rng, max(1, min(plan.step.l // 2, LARGEST_OFFER) - 1))
            )
            paid += unit * exchange(block, space, plan.step, value, offer_size, rng)
        store(block, labels)
    return loss, paid
