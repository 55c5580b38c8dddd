"""Lowering the information loss of a valid clustering, by rounds of local search in blocks.

Blocks are disjoint and each has its own seed, so the result does not depend on the threads.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Bits, Flags, Floats, Ints
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import draw, group, stream
from ldiv_polars.engine.problem import SUPPRESSED, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.block import LARGEST_OFFER, Block, load, new_block, store
from ldiv_polars.engine.search.exchange import NOISE, Step, exchange
from ldiv_polars.engine.search.neighbourhoods import arrange, positions
from ldiv_polars.space.points import Features, Space

WIDTH = 64
"""Clusters in a block."""

STEPS = 6
"""Exchanges in a block in one round. Large clusters get up to four times as many."""

TASK_ROWS = 20_000
NO_RADII = np.zeros(0)


class Round(NamedTuple):
    """The clusters as a round finds them, and its settings."""

    values: Ints
    members: Ints
    starts: Ints
    wide: Flags  # by cluster: over the cap. Unless this is empty, blocks without one are skipped.
    steps: int
    step: Step


@kernel
def _improve(
    block: Block, space: Space, features: Features, plan: Round, order: Ints, rng: Bits, labels: Ints
) -> None:
    narrowing, width = len(plan.wide) > 0, len(block.sizes)
    for first in range(0, len(order), width):
        picked = order[first : first + width]
        wanted = not narrowing
        for cluster in picked[: len(picked) * narrowing]:
            wanted |= plan.wide[cluster]
        if not wanted:
            continue
        rows = load(block, features, plan.values, plan.members, plan.starts, picked)
        for _ in range(plan.steps if narrowing or block.scale[0] > 0 else 0):
            value = block.values[draw(rng, rows)]
            offer_size = (
                1 if draw(rng, 3) else 2 + draw(rng, max(1, min(plan.step.l // 2, LARGEST_OFFER) - 1))
            )
            exchange(block, space, plan.step, value, offer_size, rng)
        store(block, labels)


class Refiner:
    """Improves labels in place. A suppressed row may be swapped with a kept row of its value.

    `ties` is the mean number of equal rows. Where it is high, neighbours are all alike, and blocks are
    drawn from farther around.
    """

    def __init__(self, problem: Problem, runner: Runner, ties: float = 1.0) -> None:
        self.problem, self.values, self.runner, self.ties = problem, problem.colours(), runner, ties
        self.random = np.random.default_rng(0)
        self.noise = self.random.random(NOISE, np.float32)
        self.rounds = 0

    def polish(self, labels: Ints, temperatures: list[float], cap: float = np.inf) -> None:
        """Lower the loss, in one round for each temperature. If no radius is above the cap, none will be."""
        for number, temperature in enumerate(temperatures):
            self.runner.report("Lowering the loss", number / len(temperatures))
            self._round(labels, *group(labels), NO_RADII, cap, temperature)

    def narrow(self, labels: Ints, rounds: int, cap: float) -> float:
        """Work on the clusters that are wider than the cap. Gives the largest radius left."""
        for number in range(rounds + 1):
            members, starts = group(labels)
            radii, _ = measure(self.problem.space, members, starts, self.runner)
            if number == rounds or radii.max() <= cap:
                break
            # Blocks label a cluster with one of its rows, so those that are skipped must be labelled so too.
            labels[members] = np.repeat(members[starts[:-1]], np.diff(starts))
            self.runner.report("Narrowing the widest clusters", number / rounds)
            self._round(labels, members, starts, radii, cap, 0.0)
        return float(radii.max())

    def _with_suppressed(self, labels: Ints, members: Ints, starts: Ints) -> tuple[Ints, Ints]:
        """The groups, and after them a sample of the suppressed rows as groups of one."""
        pool, most = np.flatnonzero(labels == SUPPRESSED).astype(np.int32), max(len(starts), WIDTH)
        if len(pool) > most:
            pool = pool[self.random.random(len(pool)) < most / len(pool)]
        ends = len(members) + 1 + np.arange(len(pool), dtype=np.int32)
        return np.concatenate([members, pool]), np.concatenate([starts, ends])

    def _round(
        self, labels: Ints, members: Ints, starts: Ints, radii: Floats, cap: float, temperature: float
    ) -> None:
        problem, random = self.problem, self.random
        self.rounds += 1
        largest = max(int(np.diff(starts).max()), 2 * problem.l - 1)
        if len(members) < len(labels):
            members, starts = self._with_suppressed(labels, members, starts)
        count = len(starts) - 1
        wide = np.pad(radii > cap, (0, count - len(radii) if len(radii) else 0))
        width = min(WIDTH, (count + 7) // 8 * 8)
        # Tasks are cut by the table's size alone: an even number of them, and enough to share out.
        blocks = -(-count // width)
        chunk = width * -(-blocks // max(min(8, blocks // 4), problem.rows // TASK_ROWS // 2 * 2, 1))
        spread = int(max(self.ties / 4, 1) ** random.random())
        rng, order = stream(self.rounds), np.arange(count, dtype=np.int32)
        locations = positions(problem.features, members, starts, bool(random.random() < 0.5), rng)
        arrange(locations, order, chunk, max(1, spread * width // chunk), rng)
        steps = STEPS if len(wide) else min(max(STEPS, problem.l // 2), 4 * STEPS)
        step = Step(problem.l, cap, float(radii.max(initial=cap)), temperature, self.noise)
        plan = Round(self.values, members, starts, wide, steps, step)

        def work(first: int) -> None:
            rng, part = stream(self.rounds, first), order[first : first + chunk]
            arrange(locations, part, width, spread, rng)
            block = new_block(problem.features, width, min(width * largest, problem.rows), largest)
            _improve(block, problem.space, problem.features, plan, part, rng, labels)

        self.runner.map(work, range(0, count, chunk))
