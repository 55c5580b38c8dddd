"""Rounds of local search: to mend invalid clusters, to lower the loss, and to narrow the widest.

Blocks are disjoint and each task has its own seed, so the result does not depend on the threads.
"""

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Ints
from ldiv_polars.engine.general.block import People, new_block
from ldiv_polars.engine.general.improve import Round, improve
from ldiv_polars.engine.general.limits import Limits
from ldiv_polars.engine.general.swap import NOISE, Terms, new_scratch
from ldiv_polars.engine.general.tally import complete, new_tally, violations
from ldiv_polars.engine.geometry.radius import measure
from ldiv_polars.engine.primitives import group, stream
from ldiv_polars.engine.runner import Runner
from ldiv_polars.engine.search.neighbourhoods import arrange, positions

BLOCK_PEOPLE, FEWEST_CLUSTERS, MOST_CLUSTERS = 320, 12, 64
TASK_PEOPLE = 20_000
NO_CENTRES = np.zeros(0, np.int32)

WORK, MENDING_WORK = 650.0, 2800.0
"""The work of one round, for each person who is worked on."""

MENDING_HEAT = 0.1
"""Lets a cluster get worse on its way to valid, once mending has been stuck."""

SLOW, STUCK, MERGE_AFTER, GIVE_UP_AFTER = 0.8, 0.9, 6, 24
"""A round that leaves over these shares of the violation is slow, or stuck. Slow rounds raise the penalty
and look farther; stuck ones lead to merging in pairs, and in the end into one cluster."""

WIDE_SHARE, NARROWING_ROUNDS, NARROWING_LOSS = 0.01, 4, 0.015
"""One try at narrowing works on this share of the clusters. All tries may add this share to the loss."""


class Search:
    """Holds a label for each person, and improves them.

    `ties` is the mean number of equal rows. Where it is high, neighbours are all alike, and blocks are
    drawn from farther around.
    """

    def __init__(self, people: People, limits: Limits, labels: Ints, ties: float, runner: Runner) -> None:
        self.people, self.limits, self.labels, self.ties, self.runner = people, limits, labels, ties, runner
        self.first_rows = people.features.take(people.row_starts[:-1])
        self.codes = int(people.features.codes.max(initial=0)) + 1
        self.random, self.rounds, self.loss = np.random.default_rng(0), 0, 0.0
        # Roughly exponential, by exact arithmetic: logarithms differ in the last bit between processors.
        fraction, exponent = np.frexp(1 - self.random.random(NOISE))
        self.noise = (2 - 2 * fraction - exponent).astype(np.float32)

    def row_labels(self) -> Ints:
        return np.repeat(self.labels, np.diff(self.people.row_starts))

    def measure(self) -> tuple[Floats, Ints]:
        """Each cluster's radius and best row, by ascending label."""
        return measure(self.people.space, *group(self.row_labels()), self.runner)

    def violations(self) -> Floats:
        """By ascending label. The table is valid as one cluster, whatever rounding says."""
        found = violations(self.limits, new_tally(self.limits), *group(self.labels))
        return found * (len(found) > 1)

    def mend(self) -> None:
        """Make every cluster valid: among its neighbours at first, and then with any that can help."""
        least, slow, stuck, tries = np.inf, 0, 0, 0
        while total := float((found := self.violations()).sum()):
            invalid, pool, tries = found > 0, found > 0, tries + 1
            self.runner.report("Mending invalid clusters", 1 - float(invalid.mean()))
            slow, stuck = slow + (total > SLOW * least), stuck + (total > STUCK * least)
            least = min(least, total)
            terms = Terms(np.inf, 4.0 * self.limits.usual_size * 2 ** min(slow, 12), False)
            if slow < 2 or (tries % 2 and stuck < MERGE_AFTER - 2):
                self._round(terms, 0.0, faulty=invalid)
                continue
            self._complete(pool)
            if stuck < MERGE_AFTER or (tries % 3 and stuck < GIVE_UP_AFTER):
                self._round(terms, MENDING_HEAT * (stuck > 0), faulty=invalid, among=pool)
            else:
                self._merge(invalid, pool, everything=stuck >= GIVE_UP_AFTER)

    def polish(self, heats: list[float], cap: float = np.inf) -> None:
        """Lower the loss, in one round for each heat. If no radius is above the cap, none will be."""
        for number, heat in enumerate(heats):
            self.runner.report("Lowering the loss", number / len(heats))
            centres = self.measure()[1] if cap < np.inf else NO_CENTRES
            self.loss = self._round(Terms(cap, 0.0, True), heat, centres)[1]

    def narrow(self, floor: float, tries: int) -> float:
        """Lower the largest radius towards `floor`, while that costs little loss. Gives what it reached."""
        (radii, centres), allowance, failures = self.measure(), NARROWING_LOSS * self.loss, 0
        for number in range(tries):
            widest = float(radii.max())
            if widest <= floor or failures == 3:
                break
            self.runner.report("Narrowing the widest clusters", number / tries)
            usual = float(np.sort(radii)[-1 - int(WIDE_SHARE * len(radii))])
            cap = max(floor, widest - max(widest - usual, 0.05 * widest) / 3**failures, 0.75 * widest)
            before = self.labels.copy()
            cost, new_radii, new_centres = self.narrow_to(cap, radii, centres)
            if new_radii.max() < widest and cost <= allowance:
                radii, centres, allowance = new_radii, new_centres, allowance - cost
            else:
                self.labels = before
            failures += radii.max() > (widest + cap) / 2
        return float(radii.max())

    def narrow_to(self, cap: float, radii: Floats, centres: Ints) -> tuple[float, Floats, Ints]:
        """Work on the clusters that are wider than the cap. Gives the added loss, and their new measure."""
        cost, terms = 0.0, Terms(cap, float(self.limits.usual_size), True)
        for _ in range(NARROWING_ROUNDS):
            if radii.max() > cap:
                old, new = self._round(terms, 0.0, centres, radii > cap)
                cost, (radii, centres) = cost + new - old, self.measure()
        return cost, radii, centres

    def _complete(self, pool: Flags) -> None:
        """Add clusters to the pool until its union is valid. That of all clusters is."""
        members, starts = group(self.labels)
        order, more = self.random.permutation(len(pool)).astype(np.int32), 1
        while not (complete(self.limits, new_tally(self.limits), members, starts, order, pool) or pool.all()):
            pool[order[:more]], more = True, 2 * more

    def _merge(self, invalid: Flags, pool: Flags, everything: bool) -> None:
        members, starts = group(self.labels)
        labels, pooled = members[starts[:-1]], self.random.permutation(np.flatnonzero(pool))
        pairs = pooled[: len(pooled) // 2 * 2].reshape(-1, 2)
        pairs = pairs[invalid[pairs].any(axis=1)]
        labels[pairs[:, 0]] = labels[pairs[:, 1]]
        if everything:
            labels[pool] = labels[pooled[0]]
        self.labels[members] = np.repeat(labels, np.diff(starts))

    def _round(
        self,
        terms: Terms,
        heat: float,
        centres: Ints = NO_CENTRES,
        faulty: Flags | None = None,
        among: Flags | None = None,
    ) -> tuple[float, float]:
        """Search all blocks, or those with a faulty cluster. Gives their loss before and after."""
        people, random = self.people, self.random
        self.rounds += 1
        members, starts = group(self.labels)
        sizes = np.diff(starts)
        # Blocks label a cluster with one of its people, so those that are skipped must be labelled so too.
        self.labels[members] = np.repeat(members[starts[:-1]], sizes)
        order = (np.arange(len(sizes)) if among is None else np.flatnonzero(among)).astype(np.int32)
        width = min(
            max(BLOCK_PEOPLE * len(sizes) // len(members), FEWEST_CLUSTERS), MOST_CLUSTERS, len(order)
        )
        blocks = -(-len(order) // width)
        chunk = width * -(-blocks // max(min(8, blocks // 4), len(members) // TASK_PEOPLE // 2 * 2, 1))
        spread, rng = int(max(self.ties / 4, 1) ** random.random()), stream(self.rounds)
        locations = positions(self.first_rows, members, starts, bool(random.random() < 0.5), rng)
        arrange(locations, order, chunk, max(1, spread * width // chunk), rng)
        mending = faulty is not None
        plan = Round(members, starts, centres, terms, heat, MENDING_WORK if mending else WORK, mending)

        def search(first: int) -> tuple[float, float]:
            rng, part = stream(self.rounds, first), order[first : first + chunk]
            if faulty is not None and not faulty[part].any():
                return 0.0, 0.0
            arrange(locations, part, width, spread, rng)
            firsts = np.arange(0, len(part), width)
            most = int(np.add.reduceat(sizes[part], firsts).max())
            if faulty is not None:
                part = part[np.repeat(np.logical_or.reduceat(faulty[part], firsts), width)[: len(part)]]
            block = new_block(people.features, self.codes, width + 2 + width // 8, most)
            scratch, tally = new_scratch(block, len(people.space.points), self.noise), new_tally(self.limits)
            return improve(block, people, self.limits, tally, scratch, plan, part, width, rng, self.labels)

        losses = self.runner.map(search, range(0, len(order), chunk))
        return sum(old for old, _ in losses), sum(new for _, new in losses)
