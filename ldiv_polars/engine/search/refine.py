"""Lowering the loss and the radius of a valid clustering, by rounds of local search in blocks.

Blocks are disjoint and each has its own seed, so the result does not depend on the threads.
"""

import numpy as np

from ldiv_polars.arrays import Bits, Flags, Ints
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group, stream
from ldiv_polars.engine.problem import SUPPRESSED, Problem
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.block import new_block
from ldiv_polars.engine.search.exchange import NOISE, Step
from ldiv_polars.engine.search.neighbourhoods import arrange, positions
from ldiv_polars.engine.search.packing import pack
from ldiv_polars.engine.search.round import Round, improve
from ldiv_polars.engine.search.wide import WIDTH, Measured, blocks_about, few_enough, overlap

STEPS = 6
"""Exchanges in a block in one round. Large clusters get up to four times as many."""

FALL = 0.6
TASK_ROWS, ENOUGH_TASKS, LARGEST_TASK = 20_000, 50, 200_000
NO_FLAGS = np.zeros(0, np.bool_)

AT_REST = (2e-4, 4)
"""If two rounds change the loss by less than this share, so many rounds are skipped."""

NEVER_AT_REST = (0.0, 0)

PAIRS_AT_REST = (2e-3, 1_000)
"""With two values an exchange is the best for its whole block, and small gains soon end."""


class Refiner:
    """Improves labels in place. A suppressed row may be swapped with a kept row of its value.

    `ties` is the mean number of equal rows. Where it is high, neighbours are all alike, and blocks are
    drawn from farther around. A `thorough` one skips no round, unless there are two values.
    """

    def __init__(self, problem: Problem, runner: Runner, ties: float = 1.0, thorough: bool = False) -> None:
        self.problem, self.values, self.runner, self.ties = problem, problem.colours(), runner, ties
        self.random = np.random.default_rng(0)
        self.noise = self.random.random(NOISE, np.float32)
        self.rounds, self.packed = 0, pack(problem.features)
        pairs = problem.l == 2 and self.values.max() == 1
        self.at_rest = PAIRS_AT_REST if pairs else NEVER_AT_REST if thorough else AT_REST

    def polish(self, labels: Ints, temperatures: list[float], cap: float = np.inf) -> None:
        """Lower the loss, in one round for each temperature. If no radius is above the cap, none will be.

        Where the loss has come to rest, rounds are skipped.
        """
        number, losses, (least, skipped) = 0, [np.inf] * 3, self.at_rest
        while number < len(temperatures):
            self.runner.report("Lowering the loss", number / len(temperatures))
            loss, _ = self.round(labels, *group(labels), self.step(cap, cap, temperatures[number]))
            losses = [*losses[1:], loss]
            number += 1 if max(losses) - min(losses) > least * loss else 1 + skipped

    def narrow(self, labels: Ints, rounds: int, cap: float, until: int = 0) -> float:
        """Work on the clusters above the cap, while there are over `until`. Gives the largest radius left.

        It goes on past so many rounds for as long as the wide clusters are many and their number falls fast.
        """
        wide: list[int] = []
        while True:
            clusters = self.measure(labels)
            wide.append(int(np.sum(clusters.radii > cap)))
            falling = (
                len(wide) > rounds and few_enough(len(clusters.radii)) < wide[-1] < FALL * wide[-1 - rounds]
            )
            if wide[-1] <= until or (len(wide) > rounds and not falling):
                return float(clusters.radii.max())
            self.runner.report("Narrowing the widest clusters", 1 - wide[-1] / max(wide))
            self.narrow_once(labels, clusters, cap)

    def measure(self, labels: Ints) -> Measured:
        members, starts = group(labels)
        return Measured(members, starts, *measure(self.problem.space, members, starts, self.runner))

    def step(self, cap: float, widest: float, temperature: float) -> Step:
        return Step(self.problem.l, cap, widest, temperature, self.noise)

    def narrow_once(self, labels: Ints, clusters: Measured, cap: float) -> float:
        """One round in the blocks that hold a cluster above the cap. Gives the loss that it pays."""
        members, starts, radii, _ = clusters
        # Blocks label a cluster with one of its rows, so those that are skipped must be labelled so too.
        labels[members] = np.repeat(members[starts[:-1]], np.diff(starts))
        step = self.step(cap, float(radii.max()), 0.0)
        if np.sum(radii > cap) > few_enough(len(radii)):
            spread = overlap(self.problem.space, clusters, cap) / WIDTH
            return self.round(labels, members, starts, step, radii > cap, spread)[1]
        self.rounds += 1
        members, starts = self._with_suppressed(labels, members, starts)
        suppressed, noise = members[starts[len(radii) : -1]], self.random.random(len(starts) - 1)
        order = blocks_about(self.problem.space, clusters, suppressed, cap, noise)
        plan = Round(self.values, members, starts, NO_FLAGS, 3 * STEPS, step)
        return self._improve(labels, plan, order, WIDTH, self._largest(starts), stream(self.rounds))[1]

    def _with_suppressed(self, labels: Ints, members: Ints, starts: Ints) -> tuple[Ints, Ints]:
        """The groups, and after them a sample of the suppressed rows as groups of one."""
        if len(members) == len(labels):
            return members, starts
        pool, most = np.flatnonzero(labels == SUPPRESSED).astype(np.int32), max(len(starts), WIDTH)
        if len(pool) > most:
            pool = pool[self.random.random(len(pool)) < most / len(pool)]
        ends = len(members) + 1 + np.arange(len(pool), dtype=np.int32)
        return np.concatenate([members, pool]), np.concatenate([starts, ends])

    def _largest(self, starts: Ints) -> int:
        return max(int(np.diff(starts).max()), 2 * self.problem.l - 1)

    def _improve(
        self, labels: Ints, plan: Round, order: Ints, width: int, largest: int, rng: Bits
    ) -> tuple[float, float]:
        space, features = self.problem.space, self.packed.features
        block = new_block(space, self.packed, width, min(width * largest, self.problem.rows), largest)
        return improve(block, space, features, plan, order, rng, labels)

    def round(
        self, labels: Ints, members: Ints, starts: Ints, step: Step, wide: Flags = NO_FLAGS, spread: float = 1
    ) -> tuple[float, float]:
        """One round, in all blocks or in those with a `wide` cluster.

        A block is drawn from a neighbourhood of up to `spread` times its size.
        Gives the loss before it, and how much more it paid for narrower clusters.
        """
        problem, random, largest = self.problem, self.random, self._largest(starts)
        self.rounds += 1
        members, starts = self._with_suppressed(labels, members, starts)
        count = len(starts) - 1
        wide = np.pad(wide, (0, count - len(wide) if len(wide) else 0))
        width = min(WIDTH, (count + 7) // 8 * 8)
        # Tasks are cut by the table's size alone: an even number of them, and enough to share out.
        blocks = -(-count // width)
        tasks = max(min(problem.rows // TASK_ROWS, ENOUGH_TASKS), problem.rows // LARGEST_TASK) // 2 * 2
        chunk = width * -(-blocks // max(min(8, blocks // 4), tasks, 1))
        spread = int(max(self.ties / 4, spread, 1) ** random.random())
        rng, order = stream(self.rounds), np.arange(count, dtype=np.int32)
        locations = positions(problem.features, members, starts, bool(random.random() < 0.5), rng)
        arrange(locations, order, chunk, max(1, spread * width // chunk), rng)
        steps = STEPS if len(wide) else min(max(STEPS, problem.l // 2), 4 * STEPS)
        plan = Round(self.values, members, starts, wide, steps, step)

        def work(first: int) -> tuple[float, float]:
            rng, part = stream(self.rounds, first), order[first : first + chunk]
            arrange(locations, part, width, spread, rng)
            return self._improve(labels, plan, part, width, largest, rng)

        losses, paid = zip(*self.runner.map(work, range(0, count, chunk)), strict=True)
        return sum(losses), sum(paid)
