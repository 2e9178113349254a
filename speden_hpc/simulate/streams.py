"""Random numbers by purpose and by shot, so that adding one flaw changes nothing else that a seed gives."""

from enum import IntEnum

import numpy as np

from speden_hpc.base.arrays import Array

DRAW_BLOCK = 1024


class Stream(IntEnum):
    """The numbers are part of what a seed means: never change one."""

    ORIENTATION = 0
    FLUENCE = 1
    PHOTON = 2
    ANGLE_ERROR = 3
    MISORIENTED = 4
    WRONG_ORIENTATION = 5
    KIND = 6
    JUNK = 7
    SIZE = 8
    SHIFT = 9
    BACKGROUND_LEVEL = 10
    BACKGROUND_PATTERN = 11
    SYMMETRY_AXES = 12
    MISS = 13
    CENTRE = 14
    FLARE_LEVEL = 15
    DETECTOR = 16
    READ_NOISE = 17
    CLASS = 18


def generator(seed: int, stream: Stream, block: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), block)))


def draw(seed: int, stream: Stream, shots: range, width: int, *, uniform: bool = False) -> Array:
    """(F, width) numbers that depend on the seed and the shot alone: standard normal, or in [0, 1)."""
    blocks = []
    for block in range(shots.start // DRAW_BLOCK, shots.stop // DRAW_BLOCK + 1):
        rng = generator(seed, stream, block)
        blocks.append((rng.random if uniform else rng.standard_normal)((DRAW_BLOCK, width)))
    return np.concatenate(blocks)[shots.start % DRAW_BLOCK :][: len(shots)]
