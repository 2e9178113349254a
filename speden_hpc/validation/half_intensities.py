"""How well the merged intensities of two halves agree, before any map: CC½ and R-split."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.fsc import shell_correlation
from speden_hpc.observations.observations import WORK, joined
from speden_hpc.observations.shells import shell_of
from speden_hpc.observations.voxels import filled_voxels
from speden_hpc.reduction.dataset import Dataset, Halving
from speden_hpc.validation.r_factors import POOL_OVERSAMPLING


@dataclass(frozen=True)
class HalfIntensities:
    """Each curve has one more value at its end, for all shells together."""

    cc_half: Array
    """Pearson's correlation of the intensities over their radial mean."""
    r_split: Array
    """Σ |I₁ − I₂| / (√2 · ½ Σ (I₁ + I₂)), after White et al. (2012)."""


def half_intensities(data: Dataset, halving: Halving, shells: int) -> HalfIntensities:
    """In the voxels, half a Shannon voxel wide, that both halves have measured. A voxel that expects
    under a photon counts for less. Collective."""
    about = data.about
    halves = [data.half_and_tuning(k, halving).work.observations for k in WORK]
    both, is_second = joined(halves), np.repeat([False, True], [len(each) for each in halves])
    voxels = filled_voxels(both.vectors, 1 / (POOL_OVERSAMPLING * about.size), about.friedel)
    weights = np.array([np.bincount(voxels, both.weight * (is_second == k)) for k in WORK])
    is_common = (weights > 0).all(0)
    sums = np.array([np.bincount(voxels, both.weight * both.signal * (is_second == k)) for k in WORK])
    means = sums[:, is_common] / weights[:, is_common]
    radii = np.bincount(voxels, both.weight * both.radii)[is_common] / weights.sum(0)[is_common]
    shell, level = shell_of(radii, about.s_max, shells), data.profile.falling(radii)
    photons = level / np.sum(1 / weights[:, is_common], axis=0)
    trust = photons / (1 + photons) if about.counts else 1.0

    def shell_sums(values: Array) -> Array:
        by_shell = data.team.sum_array(np.bincount(shell, trust * values, shells).astype(float))
        return np.r_[by_shell, by_shell.sum()]

    count = np.maximum(shell_sums(np.ones(len(shell))), 1e-30)
    one, other = (each - (shell_sums(each) / count)[shell] for each in means / level)
    difference, total = shell_sums(np.abs(means[0] - means[1])), shell_sums(means.mean(0))
    r_split = difference / np.where(total > 0, math.sqrt(2) * total, np.nan)
    return HalfIntensities(shell_correlation(one, other, shell_sums), r_split)
