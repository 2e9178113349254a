"""Picking a few frames that stand for all. Every rank picks the same."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.stack import Stack

SAMPLE_FRAMES = 16
FEWEST_FRAMES = 3
"""However large they are."""


@dataclass(frozen=True)
class Selection:
    """The shots of one file that are used."""

    stack: Stack
    first: int
    """The number of the file's first stored shot, through all inputs."""
    shots: Array
    """Increasing, and numbered within the file."""

    def among(self, shots: Array) -> "Selection":
        """With those of the increasing `shots`, numbered through all inputs, that this file holds."""
        low, high = np.searchsorted(shots, [self.first, self.first + self.stack.count])
        return replace(self, shots=shots[low:high] - self.first)


def select(stacks: Sequence[Stack], shots: Array) -> list[Selection]:
    """The files that hold any of the shots."""
    firsts = np.cumsum([0, *(stack.count for stack in stacks)]).tolist()
    selections = (
        Selection(stack, first, shots).among(shots) for stack, first in zip(stacks, firsts, strict=False)
    )
    return [each for each in selections if each.shots.size]


@dataclass(frozen=True)
class FrameGroup:
    """The dense frames of one shape, numbered through their files."""

    shape: tuple[int, ...]
    selections: Sequence[Selection]

    @property
    def pixels(self) -> int:
        return self.selections[0].stack.pixels

    @property
    def count(self) -> int:
        return sum(len(each.shots) for each in self.selections)

    def sample(self) -> Array:
        """Single frames, evenly spread."""
        number = min(self.count, SAMPLE_FRAMES, max(FEWEST_FRAMES, 4 * BATCH_VALUES // self.pixels))
        return np.linspace(0, self.count - 1, number).round().astype(int)

    def blocks(self, most: int) -> Array:
        """Up to `most` frames, in evenly spread runs that are each read at once."""
        most = max(most, FEWEST_FRAMES)
        if self.count <= most:
            return np.arange(self.count)
        runs = min(most, SAMPLE_FRAMES)
        length = most // runs
        starts = np.linspace(0, self.count - length, runs).round().astype(int)
        return np.unique(starts[:, None] + np.arange(length))

    def split(self, picks: Array) -> Iterator[tuple[Selection, Array]]:
        """Each file that has some of the increasing `picks`, with their shot numbers in it."""
        starts = np.cumsum([0, *(len(each.shots) for each in self.selections)])
        owners = np.searchsorted(starts, picks, "right") - 1
        for owner in np.unique(owners).tolist():
            selection = self.selections[owner]
            yield selection, selection.shots[picks[owners == owner] - starts[owner]]


def groups_by_shape(selections: Sequence[Selection]) -> list[FrameGroup]:
    dense = [each for each in selections if each.stack.entries is None]
    shapes = dict.fromkeys(each.stack.shape for each in dense)
    return [FrameGroup(shape, [each for each in dense if each.stack.shape == shape]) for shape in shapes]


def shot_list(shots: Array, most: int = 6) -> str:
    """For a note."""
    return ", ".join(map(str, shots[:most].tolist())) + (", …" if len(shots) > most else "")
