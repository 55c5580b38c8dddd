"""Small building blocks of the kernels: seeded random numbers, selection, and grouping by label."""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from ldiv_polars.arrays import Bits, Floats, Ints, Longs, Singles
from ldiv_polars.engine.compiled import helper, kernel, routine


@helper
def draw(rng: Bits, below: int) -> int:
    """The next number in [0, below) of the SplitMix64 stream whose state is rng[0]."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    mixed = (rng[0] ^ (rng[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(((mixed >> np.uint64(32)) * np.uint64(below)) >> np.uint64(32))  # type: ignore[return-value]


def stream(*seeds: int) -> Bits:
    """A state for `draw` that depends on the seeds alone."""
    state = 0
    for seed in seeds:
        state = (state * 0xD1342543DE82EF95 + (int(seed) + 1) * 0x2545F4914F6CDD1D) % 2**64
    return np.array([state], np.uint64)


def ranges(starts: Ints | Longs, sizes: Ints | Longs) -> Longs:
    """Runs of whole numbers with these starts and sizes, one after another."""
    return np.asarray(
        np.repeat(starts - (np.cumsum(sizes, dtype=np.int64) - sizes), sizes) + np.arange(sizes.sum())
    )


def smallest(keys: Floats, count: int) -> Longs:
    """Where the `count` least keys stand, by ascending key and then by position, on any processor."""
    chosen = np.arange(len(keys))
    if count < len(keys):
        last = np.sort(keys)[count]
        below = np.flatnonzero(keys < last)
        chosen = np.concatenate([below, np.flatnonzero(keys == last)[: count - len(below)]])
    return chosen[np.argsort(keys[chosen], kind="stable")]


@intrinsic  # type: ignore[untyped-decorator]
def count_bits(typing: Any, mask: Any) -> Any:
    """The set bits of a mask, in the mask's own type. LLVM does not always see that a loop counts them."""
    return mask(mask), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@routine
def select(keys: Singles, order: Ints, start: int, end: int, rank: int) -> None:
    """Reorder keys[start:end], and `order` with them, so that no key before `rank` exceeds one from it on."""
    low, high = start, end - 1
    while low < high:
        first, middle, last = keys[low], keys[(low + high) // 2], keys[high]
        pivot = max(min(first, middle), min(max(first, middle), last))
        left, right = low, high
        while left <= right:
            while keys[left] < pivot:
                left += 1
            while keys[right] > pivot:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                order[left], order[right] = order[right], order[left]
                left += 1
                right -= 1
        if rank <= right:
            high = right
        elif rank >= left:
            low = left
        else:
            return


@kernel
def group(labels: Ints) -> tuple[Ints, Ints]:
    """The rows of each label in use, by ascending label: group g is members[starts[g]:starts[g + 1]].

    Labels are below the number of rows. Rows with a negative label are left out.
    """
    offsets = np.zeros(len(labels), np.int32)
    for label in labels:
        if label >= 0:
            offsets[label] += 1
    starts = np.zeros(len(labels) + 1, np.int32)
    groups = 0
    for label in range(len(labels)):
        size = offsets[label]
        if size:
            offsets[label] = starts[groups]
            starts[groups + 1] = starts[groups] + size
            groups += 1
    members = np.empty(starts[groups], np.int32)
    for row, label in enumerate(labels):
        if label >= 0:
            members[offsets[label]] = row
            offsets[label] += 1
    return members, starts[: groups + 1].copy()
