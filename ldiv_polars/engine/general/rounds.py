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

WORK, MENDING_WORK = 700.0, 2800.0
"""The work of one round, for each person who is worked on."""

MERGE_AFTER, GIVE_UP_AFTER = 8, 24
"""After so many rounds that mend little, invalid clusters merge: first with one other, then all into one."""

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

    def invalid(self) -> Flags:
        """By ascending label. The table is valid as one cluster, whatever rounding says."""
        found = violations(self.limits, new_tally(self.limits), *group(self.labels))
        return np.asarray((found > 0) & (len(found) > 1))

    def mend(self) -> None:
        """Make every cluster valid: among its neighbours at first, and then with any that can help."""
        fewest, stalls, tries = np.inf, 0, 0
        while (pool := self.invalid()).any():
            self.runner.report("Mending invalid clusters", 1 - float(pool.mean()))
            stalls, tries = stalls + int(pool.sum() > 0.8 * fewest), tries + 1
            fewest, invalid = min(fewest, int(pool.sum())), pool.copy()
            terms = Terms(np.inf, 4.0 * self.limits.usual_size * 2**stalls, False)
            if stalls < 2 or (tries % 2 and stalls < MERGE_AFTER):
                self._round(terms, 0.0, invalid)
                continue
            self._complete(pool)
            if stalls < MERGE_AFTER or (tries % 2 and stalls < GIVE_UP_AFTER):
                self._round(terms, 0.0, invalid, pool)
            else:
                self._merge(invalid, pool, everything=stalls >= GIVE_UP_AFTER)

    def polish(self, heats: list[float], cap: float = np.inf) -> None:
        """Lower the loss, in one round for each heat. If no radius is above the cap, none will be."""
        for number, heat in enumerate(heats):
            self.runner.report("Lowering the loss", number / len(heats))
            self.loss = self._round(Terms(cap, 0.0, True), heat)[1]

    def narrow(self, floor: float, tries: int) -> float:
        """Lower the largest radius towards `floor`, while that costs little loss. Gives what it reached."""
        radii, allowance, failures = self.measure()[0], NARROWING_LOSS * self.loss, 0
        for number in range(tries):
            widest = float(radii.max())
            if widest <= floor or failures == 3:
                break
            self.runner.report("Narrowing the widest clusters", number / tries)
            usual = float(np.sort(radii)[-1 - int(WIDE_SHARE * len(radii))])
            cap = max(floor, widest - max(widest - usual, 0.05 * widest) / 3**failures, 0.75 * widest)
            before = self.labels.copy()
            cost, reached = self.narrow_to(cap)
            if reached.max() < widest and cost <= allowance:
                radii, allowance = reached, allowance - cost
            else:
                self.labels = before
            failures += radii.max() > (widest + cap) / 2
        return float(radii.max())

    def narrow_to(self, cap: float) -> tuple[float, Floats]:
        """Work on the clusters that are wider than the cap. Gives the loss that this added, and the radii."""
        cost, radii = 0.0, self.measure()[0]
        for _ in range(NARROWING_ROUNDS):
            if radii.max() > cap:
                old, new = self._round(Terms(cap, float(self.limits.usual_size), True), 0.0, radii > cap)
                cost, radii = cost + new - old, self.measure()[0]
        return cost, radii

    def _complete(self, pool: Flags) -> None:
        """Add clusters to the pool until its union is valid. That of all clusters is."""
        members, starts = group(self.labels)
        order, more = self.random.permutation(len(pool)).astype(np.int32), 1
        while not (complete(self.limits, new_tally(self.limits), members, starts, order, pool) or pool.all()):
            pool[order[:more]], more = True, 2 * more

    def _merge(self, invalid: Flags, pool: Flags, everything: bool) -> None:
        members, starts = group(self.labels)
        labels, partners = members[starts[:-1]], self.random.permutation(np.flatnonzero(pool))
        if everything:
            labels[pool] = labels[partners[0]]
        else:
            labels[invalid] = labels[partners[: invalid.sum()]]
        self.labels[members] = np.repeat(labels, np.diff(starts))

    def _round(
        self, terms: Terms, heat: float, faulty: Flags | None = None, among: Flags | None = None
    ) -> tuple[float, float]:
        """Search all blocks, or those with a faulty cluster. Gives their loss before and after."""
        people, random = self.people, self.random
        self.rounds += 1
        members, starts = group(self.labels)
        sizes = np.diff(starts)
        centres = self.measure()[1] if terms.cap < np.inf else np.empty(0, np.int32)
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
