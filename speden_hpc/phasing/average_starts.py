"""What independent starts agree on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.lattice import Density
from speden_hpc.model.values import nearest_allowed
from speden_hpc.settings.run import SearchPrior

LAG = 0.5
"""A start is kept if it falls short of the best ones' agreement by at most this share of what they lack."""
WORSE = 1.5
"""Nor may its misfit be more than this many times theirs."""
SLACK = 0.02
"""Allowed on top of both, for starts that are all nearly perfect. The three were set by trial."""
BEST_OF = 4
"""One start in so many, by misfit, sets the standard; but at least two do."""
FEWEST_UNSELECTED = 3
ROUNDS = 2
"""The first aligns the starts to the best one, and the second to their mean."""


@dataclass(frozen=True)
class Rival:
    """How the best of the first starts with one prior fared. A checkpoint before format 3 does not say."""

    prior: SearchPrior
    shortfall: float = math.nan
    """By how much it predicts the tuning set worse than the best of all, as a share of the loss."""
    error: float = math.nan
    radius: float = math.nan
    """Of gyration."""


@dataclass(frozen=True)
class Phases:
    """What a search found."""

    density: Density
    """The mean of the kept starts, aligned."""
    misfits: Array
    agreements: Array
    """Each start's correlation with the mean of the other kept ones, averaged over shells."""
    kept: Array
    pair_fsc: Array
    """By shell, the mean correlation between two kept starts; NaN if there is only one."""
    prtf: Array
    """By shell, |⟨F⟩| over ⟨|F|⟩."""
    prior: SearchPrior = "atoms"
    """That of the starts above."""
    rivals: tuple[Rival, ...] = ()
    """The priors between which the data chose; none if there was no choice."""
    unselected_fsc: Array | None = None
    """As `pair_fsc`, for the half of the starts that fit best, whether or not they agree."""
    unselected_count: int = 0
    """How many those are; 0 in a checkpoint that does not say."""
    alternative: Density | None = None
    """An unlike body that predicts the tuning set as well."""

    @property
    def starts_fsc(self) -> Array:
        """A checkpoint of version 1 has only the kept starts' curve."""
        return self.pair_fsc if self.unselected_fsc is None else self.unselected_fsc


def shell_mean(curve: Array) -> float:
    return float(np.nanmean(curve)) if np.isfinite(curve).any() else float("nan")


def average_starts(
    spectra: Spectra, densities: Sequence[Density], misfits: Array, order: list[int] | None = None
) -> Phases:
    """Align and average the starts that fit well and agree. Collective.

    `order` names those that may be kept, the best first; by default all that did not fail, by their misfit.
    """
    order = order or [int(start) for start in np.argsort(misfits) if np.isfinite(misfits[start])]
    found = {start: spectra.of(densities[start]) for start in order}
    best = order[: max(2, len(order) // BEST_OF)]
    kept = best
    reference = found[order[0]]
    agreements = np.full(len(misfits), np.nan)
    for _ in range(ROUNDS):
        for start in order:
            found[start] = spectra.aligned(found[start], reference)
        total = sum(found[start] for start in kept)
        for start in order:
            others = total - (start in kept) * found[start]
            agreements[start] = shell_mean(spectra.correlation(found[start], others))
        if len(order) > 1:
            standard = max(float(np.median(np.nan_to_num(agreements[best]))), 0)
            least = standard - LAG * (1 - standard) - SLACK
            most = WORSE * misfits[order[:2]].max() + SLACK
            kept = order[:2] + [k for k in order[2:] if agreements[k] >= least and misfits[k] <= most]
        reference = reduce(np.add, (found[start] for start in kept)) / len(kept)
    pair_fsc, prtf = _curves(spectra, [found[start] for start in kept], reference)
    density = nearest_allowed(spectra.kind, spectra.density(reference))
    unselected = [found[start] for start in order[: max(FEWEST_UNSELECTED, len(order) // 2)]]
    unselected_fsc = _curves(spectra, unselected, reduce(np.add, unselected) / len(unselected))[0]
    is_kept = np.isin(np.arange(len(misfits)), kept)
    phases = Phases(density, misfits, agreements, is_kept, pair_fsc, prtf)
    return replace(phases, unselected_fsc=unselected_fsc, unselected_count=len(unselected))


def _curves(spectra: Spectra, kept: list[Array], mean: Array) -> tuple[Array, Array]:
    count = len(kept)
    power = sum(spectra.shell_sums(np.abs(spectrum) ** 2) for spectrum in kept) / count
    modulus = sum(spectra.shell_sums(np.abs(spectrum)) for spectrum in kept) / count
    with np.errstate(invalid="ignore", divide="ignore"):
        shared = spectra.shell_sums(np.abs(mean) ** 2) / power
        pair_fsc = (count * shared - 1) / (count - 1) if count > 1 else np.full(spectra.shells, np.nan)
        return pair_fsc, spectra.shell_sums(np.abs(mean)) / modulus
