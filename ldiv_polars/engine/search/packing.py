"""Columns of few categories and equal weight, as in a questionnaire, packed into one word for the blocks.

Each category of each column has a bit. The loss is then a count of bits, for all those columns at once.
"""

from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Ints
from ldiv_polars.space.points import Features

WORD, MOST_CODES, FEWEST_COLUMNS = 31, 5, 4


class Packed(NamedTuple):
    """A code axis that stands for several columns holds their bits, and not a code."""

    features: Features
    columns: Ints  # by code axis: how many columns it stands for


def pack(features: Features) -> Packed:
    """The same loss on fewer axes. A number that is always 0 or 1 counts as two categories."""
    binary = np.array([bool(((spans == 0) | (spans == 1)).all()) for spans in features.spans.T], np.bool_)
    codes = [*features.codes.T, *features.spans[:, binary].T.astype(np.int32)]
    weights = np.concatenate([features.code_weights, features.span_weights[binary]])
    sizes = np.array([column.max() + 1 for column in codes], np.int64)
    words, word_weights, counts = [], [], []
    packed = np.zeros(len(codes), np.bool_)
    for weight in np.unique(weights):
        axes = np.flatnonzero((weights == weight) & (sizes <= MOST_CODES))
        if len(axes) >= FEWEST_COLUMNS:
            size, packed[axes] = int(sizes[axes].max()), True
            for part in np.array_split(axes, -(-len(axes) // (WORD // size))):
                words.append(sum(1 << (codes[axis] + index * size) for index, axis in enumerate(part)))
                word_weights.append(weight)
                counts.append(len(part))
    kept_codes, kept_spans = ~packed[: len(features.code_weights)], np.ones(len(binary), np.bool_)
    kept_spans[binary] = ~packed[len(features.code_weights) :]
    if words:
        features = Features(
            np.ascontiguousarray(features.spans[:, kept_spans]),
            features.span_weights[kept_spans],
            np.ascontiguousarray(np.column_stack([features.codes[:, kept_codes], *words]), np.int32),
            np.array([*features.code_weights[kept_codes], *word_weights], np.float32),
        )
    return Packed(features, np.array([1] * int(kept_codes.sum()) + counts, np.int32))
