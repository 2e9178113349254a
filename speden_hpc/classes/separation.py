"""Whether the classes are apart, or only steps of a continuous change."""

from dataclasses import dataclass
from itertools import combinations, pairwise, permutations

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.classes.mixture import Placed
from speden_hpc.shots.among_classes import chances_among

MIDDLE = 1 / 3
"""A shot lies between two classes if it leans to its own by less than this share of what is usual."""
MOST_BETWEEN = 0.09
"""Half of the share that lies between where the shots are spread evenly from one class to the other."""
EDGES = np.linspace(-2.5, 2.5, 31)


@dataclass(frozen=True)
class Pair:
    one: int
    other: int
    between: float
    """The share of their brighter shots that lie between them."""
    histogram: Array
    """Of those shots over `EDGES`, with the usual one of the first class at -1 and of the second at 1."""

    @property
    def separates(self) -> bool:
        return self.between < MOST_BETWEEN


@dataclass(frozen=True)
class Separation:
    order: tuple[int, ...]
    """The classes in the shortest chain from like to like."""
    pairs: tuple[Pair, ...]
    """The neighbours in that chain."""
    confusion: Array
    """(classes, classes): the mean probability that a shot of one class has of each."""


def separation_of(sample: Placed, seen: Array) -> Separation:
    """It needs no ranks."""
    sample, classes = sample[sample.junk_odds < 1], range(len(seen))
    chances = chances_among(sample.evidences, seen)
    labels = chances.argmax(1)
    confusion = np.array([chances[labels == k].sum(0) / max(np.sum(labels == k), 1) for k in classes])
    # Over the gain, how far a shot leans does not grow with its brightness.
    leanings = {}
    for own in classes:
        gains = sample.gains[labels == own]
        bright = sample[labels == own][gains >= max(np.median(gains) if len(gains) else 0, 1)]
        for other in classes:
            leanings[own, other] = (bright.evidences[:, own] - bright.evidences[:, other]) / bright.gains
    usual = {pair: float(np.median(each)) if len(each) else 0.0 for pair, each in leanings.items()}
    distances = {frozenset(pair): usual[pair] + usual[pair[::-1]] for pair in combinations(classes, 2)}
    order = min(permutations(classes), key=lambda k: sum(distances[frozenset(j)] for j in pairwise(k)))
    pairs = []
    for one, other in pairwise(order):
        sides = [leanings[pair] / (usual[pair] + 1e-9) for pair in ((one, other), (other, one))]
        # Each class counts alike, so that the tail of a large one does not swamp a small one.
        between = np.mean([np.mean(side < MIDDLE) if len(side) else 1 for side in sides])
        places = np.clip(np.r_[-sides[0], sides[1]], EDGES[0], EDGES[-1])
        pairs.append(Pair(one, other, float(between), np.histogram(places, EDGES)[0]))
    return Separation(order, tuple(pairs), confusion)
