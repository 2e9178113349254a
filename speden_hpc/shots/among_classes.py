"""The class as one more hidden value of a shot.

Each class has an intensity and a `Fitter` of its own. A shot is placed in all of them under one set of
weights, or the evidence for one class could not be compared with that for another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.intensity import radial
from speden_hpc.intensity.intensity import SMOOTHING, Intensity
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.shots.binning import BinnedFrames
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.fitter import DRAWS, Fitter
from speden_hpc.shots.posterior import (
    MOST_PEAKS,
    SHARP,
    Posterior,
    Prior,
    of_spherical_mean,
    off_grid,
    on_grid,
)
from speden_hpc.shots.rotations.search import GridPosterior, RotationSearch
from speden_hpc.shots.unknowns import SIZE
from speden_hpc.shots.weights import Weighted

PEAKS = 3
CONTENDING = 0.6
"""A class is out of the running if it lacks this share of the best one's gain on the grid."""


@dataclass(frozen=True)
class Sorted:
    """Some shots that have gone to one class."""

    index: int
    places: Array
    """Among the frames."""
    shots: Comparison
    evidences: Array
    """(F, classes): the log of each class's, over that of the likeliest. The shares are not in it."""


def among_classes(
    fitters: Sequence[Fitter], shares: Array, frames: BinnedFrames, radius: float, draws: int
) -> Iterator[Sorted]:
    """By the data within `radius`. With `DRAWS` a shot goes to its likeliest class, else to a draw."""
    common = replace(fitters[0], intensity=_pooled(fitters), bins=fitters[0].bins.within(radius))
    for half, part, data in common.parts(frames):
        seen = [data.about(fitter.intensity) for fitter in fitters]
        posteriors, evidences = _placed(fitters, seen, half, draws)
        chances = chances_among(evidences, shares)
        coins = uniform(key_of(common.key, 9), data.frames.shots)[:, None]
        chosen = chances.argmax(1) if draws >= DRAWS else (chances.cumsum(1)[:, :-1] < coins).sum(1)
        for index in np.unique(chosen).tolist():
            rows, fitter = np.flatnonzero(chosen == index), fitters[index]
            posterior, own = posteriors[index][rows], fitter.weighted(data.frames[rows])
            shots = Comparison(own, fitter.intensity, half, posterior, posterior.draws)
            yield Sorted(index, part[rows], shots, evidences[rows])


def in_every_class(
    fitters: Sequence[Fitter], frames: BinnedFrames
) -> Iterator[tuple[list[Comparison], Array]]:
    """Each shot at its best in each class, however poor that is; and the evidences."""
    for half, _, data in replace(fitters[0], intensity=_pooled(fitters)).parts(frames):
        seen = [data.about(fitter.intensity) for fitter in fitters]
        posteriors, evidences = _placed(fitters, seen, half, 1, is_thorough=True)
        yield (
            [
                Comparison(fitter.weighted(data.frames), fitter.intensity, half, each, each.draws)
                for fitter, each in zip(fitters, posteriors, strict=True)
            ],
            evidences,
        )


def chances_among(evidences: Array, shares: Array) -> Array:
    odds = np.exp(evidences) * (shares + 1e-9)
    return odds / odds.sum(1, keepdims=True)


def _pooled(fitters: Sequence[Fitter]) -> Intensity:
    """The curves of all the classes together. Their scales differ by no more than their particles do."""
    each = [fitter.intensity for fitter in fitters]
    whole, contrast, misfit = np.mean(
        [[own.envelope * own.mean, own.contrast, own.misfit] for own in each], 0
    )
    envelope = np.exp(radial.averaged(np.log(whole + 1e-30), SMOOTHING))
    return replace(each[0], envelope=envelope, mean=whole / envelope, contrast=contrast, misfit=misfit)


def _placed(
    fitters: Sequence[Fitter], seen: Sequence[Weighted], half: int, draws: int, is_thorough: bool = False
) -> tuple[list[Posterior], Array]:
    """In each class; and the evidences."""
    pairs = list(zip(fitters, seen, strict=True))
    priors = [fitter.prior(data, ShotTable()) for fitter, data in pairs]

    def climbed(
        k: int, searched: tuple[RotationSearch, GridPosterior] | None, sharp: Array | None
    ) -> Posterior:
        table, key = fitters[k].intensity.table(half), fitters[k].key
        return off_grid(seen[k], table, priors[k], searched, key, draws, False, sharp)

    if fitters[0].searching is None:
        found = [climbed(k, None, None) for k in range(len(pairs))]
        return found, _evidences(found, seen)
    peaks = MOST_PEAKS if is_thorough else PEAKS
    searches = [
        _at_any_size(*pair, prior, half, draws, peaks) for pair, prior in zip(pairs, priors, strict=True)
    ]
    found = [on_grid(grid, prior) for (_, grid), prior in zip(searches, priors, strict=True)]
    coarse = _evidences(found, seen)
    if not fitters[0].climbs:
        return found, coarse
    # A peak's mass is not the grid's sum, so a shot is climbed in all the classes that contend, or in none.
    contends = coarse > -CONTENDING * np.maximum(np.max([each.gains for each in found], 0), 0)[:, None] - 1
    sharp = (
        contends & ((np.transpose([each.sharpness for each in found]) >= SHARP) & contends).any(1)[:, None]
    )
    sharp, contends = sharp | is_thorough, contends | is_thorough
    found = [climbed(k, searched, sharp[:, k]) for k, searched in enumerate(searches)]
    return found, np.where(contends, _evidences(found, seen, contends), coarse)


def _at_any_size(
    fitter: Fitter, data: Weighted, prior: Prior, half: int, draws: int, peaks: int
) -> tuple[RotationSearch, GridPosterior]:
    """Each shot's posterior at the size that suits it best, which goes into the `prior`'s values."""
    assert fitter.searching is not None
    sizes = fitter.searching.sizes
    searches, grids = zip(*(fitter.searched(data, half, draws, peaks, size) for size in sizes), strict=True)
    gains, rows = np.array([grid.gains for grid in grids]), np.arange(len(data.scales))
    # Half a unit for a standard deviation, which keeps the class at the middle of its shots' sizes.
    best = (gains - (np.array(sizes) != 1)[:, None] / 2).argmax(0)
    prior.values[:, SIZE] += np.log(sizes)[best]
    columns = (
        np.array(each)[best, rows] for each in zip(*(vars(grid).values() for grid in grids), strict=True)
    )
    return searches[0], GridPosterior(*columns)


def _evidences(found: Sequence[Posterior], seen: Sequence[Weighted], counted: Array | bool = True) -> Array:
    logs = np.transpose(
        [each.gains + of_spherical_mean(data, each.values) for each, data in zip(found, seen, strict=True)]
    )
    return logs - logs.max(1, keepdims=True, where=counted, initial=-np.inf)
