"""Which photographs to match with which. Matching all the pairs of a few hundred would take hours."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, UInt8

COARSE_FEATURES = 384
"""How many of a photograph's largest features stand for it."""
_NEIGHBOURS_IN_TIME = 2  # on each side
_MOST_ALIKE = 8
_MAX_DISTANCE_RATIO = 0.8  # Lowe's test


def likely_pairs(descriptors: Sequence[UInt8[np.ndarray, "_ 128"]]) -> list[tuple[int, int]]:
    """Sorted pairs of indices, the smaller first: each photograph with its neighbours in time, and those most like it.

    Likeness is the number of matches among the largest features alone, as in Wu's preemptive matching (3DV 2013).

    Args:
        descriptors: For each photograph, in the order of taking, the SIFT descriptors of its largest features.
    """
    count = len(descriptors)
    unit_descriptors = [_normalized(each) for each in descriptors]
    likeness = np.zeros((count, count))
    for first, second in itertools.combinations(range(count), 2):
        likeness[first, second] = _match_count(unit_descriptors[first], unit_descriptors[second])
    likeness += likeness.T

    pairs = set()
    for index in range(count):
        others = np.argsort(-likeness[index], kind="stable").tolist()
        neighbours = [other for other in others if 0 < abs(other - index) <= _NEIGHBOURS_IN_TIME]
        alike = [other for other in others if abs(other - index) > _NEIGHBOURS_IN_TIME][:_MOST_ALIKE]
        pairs |= {(min(index, other), max(index, other)) for other in neighbours + alike}
    return sorted(pairs)


def _normalized(descriptors: UInt8[np.ndarray, "F 128"]) -> Float[np.ndarray, "F 128"]:
    values = descriptors.astype(np.float32)
    return values / np.linalg.norm(values, axis=1, keepdims=True).clip(min=1)


def _match_count(first: Float[np.ndarray, "F 128"], second: Float[np.ndarray, "G 128"]) -> int:
    """Of the features of `first` whose nearest in `second` is clearly nearer than the next."""
    if min(len(first), len(second)) < 2:
        return 0
    cosines = first @ second.T
    rows = np.arange(len(first))
    nearest = cosines.argmax(1)
    best = cosines[rows, nearest]
    cosines[rows, nearest] = -1
    # Between unit vectors, the squared distance is 2 (1 - cosine).
    is_clear = 1 - best < _MAX_DISTANCE_RATIO**2 * (1 - cosines.max(1))
    return len(np.unique(nearest[is_clear]))
