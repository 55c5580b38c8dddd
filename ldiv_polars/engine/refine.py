"""Lowering the information loss of a valid clustering, by rounds of local search in blocks.

Blocks are disjoint and each has its own seed, so the result does not depend on the threads.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.engine.block import Block, load, new_block, store
from ldiv_polars.engine.compiled import kernel
from ldiv_polars.engine.exchange import exchange
from ldiv_polars.engine.neighbourhoods import arrange, positions
from ldiv_polars.engine.primitives import draw, group, stream
from ldiv_polars.engine.problem import SUPPRESSED, Bits, Features, Flags, Ints, Problem, Singles, Space
from ldiv_polars.engine.radius import measure
from ldiv_polars.engine.regroup import regroup
from ldiv_polars.engine.runner import Runner

P = dict(
    width=64, steps=6, heat=0.0, blur=0, spread=0.1, central=0.5, regroup=3, room=2, sweeps=8, none=1, odd=1
)


class Round(NamedTuple):
    """The clusters as a round finds them, and its settings."""

    members: Ints
    starts: Ints
    wide: Flags  # by cluster: over the cap. If there are any, blocks without one are skipped.
    l: int
    unit: int
    steps: int
    regroups: bool
    cap: float
    heat: float
    noise: Singles


@kernel
def _improve(
    block: Block,
    space: Space,
    features: Features,
    values: Ints,
    plan: Round,
    order: Ints,
    chance: Bits,
    labels: Ints,
    K,
) -> None:
    mending = len(plan.wide) > 0
    for first in range(0, len(order), plan.unit):
        picked = order[first : first + plan.unit]
        wanted = not mending
        for cluster in picked[: len(picked) * mending]:
            wanted |= plan.wide[cluster]
        if not wanted:
            continue
        rows = load(block, features, values, plan.members, plan.starts, picked)
        for step in range(plan.steps if rows or mending else 0):
            if plan.regroups and step == plan.steps // 2:
                regroup(block, space, plan.l, plan.cap, plan.heat, chance)
            value = block.values[draw(chance, max(rows, 1))]
            exchange(block, space, plan.l, value, plan.cap, mending, plan.noise, plan.heat, chance, K)
        store(block, labels)


class Refiner:
    """Improves labels in place. Suppressed rows take part: each may change places with a kept row of its value."""

    def __init__(self, problem: Problem, values: Ints, runner: Runner) -> None:
        self.problem, self.values, self.runner = problem, values, runner
        self.chance = stream(0)
        self.random = np.random.default_rng(0)
        self.noise = self.random.random(4096, np.float32)
        self.rounds = 0

    def polish(self, labels: Ints, rounds: int, cap: float = np.inf) -> None:
        """Lower the loss. If no radius is above the cap, none will be."""
        for number in range(rounds):
            self.runner.report("Lowering the loss", number / rounds)
            self._round(labels, *group(labels), np.zeros(0, np.bool_), cap)

    def narrow(self, labels: Ints, rounds: int, cap: float) -> float:
        """Work on the clusters that are wider than the cap. Gives the largest radius left."""
        for number in range(rounds + 1):
            members, starts = group(labels)
            radii, _ = measure(self.problem.space, members, starts, self.runner)
            if number == rounds or radii.max() <= cap:
                break
            self.runner.report("Narrowing the widest clusters", number / rounds)
            self._round(labels, members, starts, radii > cap, cap)
        return float(radii.max())

    def _round(self, labels: Ints, members: Ints, starts: Ints, wide: Flags, cap: float) -> None:
        problem, random = self.problem, self.random
        self.rounds += 1
        largest = min(max(int(np.diff(starts).max()) + 1, 2 * problem.l), problem.rows)
        if len(members) < len(labels):
            pool = np.flatnonzero(labels == SUPPRESSED).astype(np.int32)
            if len(pool) > max(len(starts), 64):
                pool = pool[random.random(len(pool)) < max(len(starts), 64) / len(pool)]
            starts = np.concatenate([starts, len(members) + 1 + np.arange(len(pool), dtype=np.int32)])
            members = np.concatenate([members, pool])
            wide = np.concatenate([wide, np.zeros(len(pool) if len(wide) else 0, np.bool_)])
        count = len(starts) - 1
        width = min(P["width"], (count + P["room"] + 7) // 8 * 8)
        unit = width - P["room"]
        chunk = unit * max(1, min(64, count // unit // 8))
        spread = int((count / unit) ** random.random()) + 1 if random.random() < P["spread"] else 1
        places = positions(
            problem.features, members, starts, bool(random.random() < P["central"]), self.chance
        )
        order = np.arange(count, dtype=np.int32)
        arrange(places, order, chunk, max(1, spread * unit // chunk), P["blur"], self.chance)
        regroups = self.rounds % P["regroup"] == 1
        plan = Round(members, starts, wide, problem.l, unit, P["steps"], regroups, cap, 0.0, self.noise)

        def work(first: int) -> None:
            chance, part = stream(self.rounds, first), order[first : first + chunk]
            arrange(places, part, unit, spread, P["blur"], chance)
            block = new_block(problem.features, width, min(width * largest, problem.rows), largest)
            _improve(
                block,
                problem.space,
                problem.features,
                self.values,
                plan,
                part,
                chance,
                labels,
                np.array([P["sweeps"], P["none"], P["odd"]], float),
            )

        self.runner.map(work, range(0, count, chunk))
