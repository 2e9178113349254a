"""Two independent halves of any counts: a fair coin deals each photon."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.voxels import voxel_numbers

COINS = 53
"""The bits in one random number. The heads among more photons are as good as normal."""
PLACES = 64
"""Across a Shannon voxel. An observation's place names its coins, so no rank's share changes them."""


def dealt(observations: Observations, half: int, size: float, seed: int) -> Observations:
    """As if they had half of the exposure. Those that are held out stay whole."""
    photons = np.maximum(np.rint(observations.weight * observations.intensity.astype(float)), 1)
    places = voxel_numbers(observations.vectors, 1 / (PLACES * size), friedel=False)
    share = heads(photons, uniform(key_of(seed, 9), places)) / photons
    is_whole, dtype = observations.is_held_out, observations.weight.dtype
    factor = np.where(is_whole, 1, 2 * (1 - share if half else share))
    return replace(
        observations,
        intensity=(observations.intensity * factor).astype(dtype),
        weight=np.where(is_whole, observations.weight, observations.weight / 2),
    )


def heads(tosses: Array, draws: Array) -> Array:
    """A binomial number for each of the `draws`, which are uniform."""
    from scipy.special import ndtri

    bits = (draws * 2.0**COINS).astype(np.uint64) >> (COINS - np.minimum(tosses, COINS)).astype(np.uint64)
    found, many = np.bitwise_count(bits).astype(float), tosses > COINS
    found[many] = np.rint((tosses[many] + np.sqrt(tosses[many]) * ndtri(draws[many])) / 2)
    return found.clip(0, tosses)
