"""What the map leaves unexplained in the free set of a sample of shots, and where that lies.

A misfit is a variance beyond photon noise, over the square of the mean intensity. Full speckle has 1. The
map and each shot's own numbers were fitted without these pixels, and so were the two rivals, which have no
particle: a round pattern, as from any ball, and a pattern that stays on the detector through a run.
"""

from dataclasses import dataclass, fields

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity import radial
from speden_hpc.intensity.sources import map_intensity
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.observations import Subset
from speden_hpc.reconstruction import Solved
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.survey import Sample
from speden_hpc.shots.unknowns import SCALE
from speden_hpc.shots.weights import TINY
from speden_hpc.validation.sampled_shots import runs_of

SECTORS = 8
RINGS_ACROSS = 6
"""A Shannon pixel, for the round rival. Wider rings would leave it a ball's fringes."""
LEVELS = 48
"""Of the expected count in a bin, each twice the one before."""
MISFITTING, FAR = 0.3, 4.0
"""A shot fits far worse with this misfit, beyond so many times the usual one and its own error."""
BRIGHTEST = 0.1
"""The share of the photons, in the brightest bins, that is compared with the prediction."""


@dataclass(frozen=True)
class Share:
    value: float
    error: float

    def exceeds(self, level: float, errors: float) -> bool:
        return self.value > max(level, errors * self.error)


@dataclass(frozen=True)
class ShotMisfit:
    overall: Share
    explained: Share
    explained_by_still: Share
    """By how much less than the round rival the map misfits, and the still rival."""
    still: Share
    """The part of the map's misfit that is the same all through a run."""
    by_place: tuple[Share, ...]
    """Of each sector of the detector, from +x towards +y, beyond the usual sector's."""
    by_run: tuple[Share, ...]
    """The same for each run."""
    misfitting: float
    """The share of the shots' weight that is in those which fit far worse than the rest."""
    bright_deficit: Share
    """The share of the predicted photons that the brightest bins lack."""


@dataclass(frozen=True)
class _Cells:
    """Sums over each free patch of each shot. Errors go together within one."""

    shot: Array
    run: Array
    ring: Array
    sums: Array
    """(cells, 6): the norm, the misfits of the map and of the round rival, the still part of each, and the
    variance of the map's misfit from photon noise."""


def shot_misfit(solved: Solved, sample: Sample, tested: Estimate) -> ShotMisfit | None:
    """None if the sample has no free set. Collective."""
    data, table, source, team = solved.data, solved.fit.table, sample.source, solved.data.team
    intensity = map_intensity(data, solved.model, tested, source.photon)
    fitter = sample.fitter(intensity, source.background(table.background), Flaws(), False)
    rows, (run, runs) = sample.rows(table), runs_of(source.shots, sample.frames.shots)
    chances = np.ones(len(run)) if rows.weights is None else rows.weights * rows.is_kept
    still, levels = np.zeros((4, runs, len(source.bins))), np.zeros((3, LEVELS))
    by_sector = [np.zeros((0, 2, SECTORS))]
    for part, shots in fitter.compared(sample.frames, rows):
        by_sector.append(_sector_sums(shots, chances[part]))
        still += _still_sums(shots, chances[part], run[part], runs)
        levels += _level_sums(shots, chances[part])
    still, rings = team.sum_array(still), (source.bins.radii * RINGS_ACROSS).astype(int)
    round_mean = (np.bincount(rings, still[0].sum(0)) / (np.bincount(rings, still[1].sum(0)) + TINY))[rings]
    patterns = round_mean, still[0] / (still[1] + TINY), still[2] / (still[3] + TINY)
    found = [
        _cells(shots, chances[part], run[part], *patterns)
        for part, shots in fitter.compared(sample.frames, rows)
    ]
    parts = [part for own in team.gather_all(found) for part in own]
    cells = _Cells(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(_Cells)))
    levels, sectors = team.sum_array(levels), np.concatenate(team.gather_all(np.concatenate(by_sector)))
    return team.broadcast(_summed(cells, runs, levels, sectors) if cells.sums[:, 0].any() else None)


def _scales(shots: Comparison) -> Array:
    """Those with which the map was fitted."""
    return np.exp(shots.posterior.values[:, SCALE])


def _expected(shots: Comparison, exposures: Array) -> tuple[Array, Array]:
    """The photons of the particle, and of stray light."""
    signal = exposures * _scales(shots)[:, None] * shots.predicted
    return signal, exposures * shots.levels * shots.data.pattern


def _filled_mean(shots: Comparison) -> Array:
    return radial.at(shots.intensity.envelope * shots.intensity.error_scale, shots.data.bins.radii)


def _weight(level: Array, stray: Array) -> Array:
    """Of a bin's squared residual: what a misfit of 1 adds to it, over its variance under full speckle."""
    return level**2 / ((level**2 + level + stray) ** 2 + (level + stray) / 2 + TINY)


def _sector_sums(shots: Comparison, chances: Array) -> Array:
    """(shots, 2, SECTORS): the norm and the misfit of the working set. A sector has too few free pixels."""
    data, (x, y) = shots.data, shots.data.bins.vectors[:, :2].T
    signal, stray = _expected(shots, data.exposures)
    level = data.exposures * _scales(shots)[:, None] * _filled_mean(shots)
    weight = chances[:, None] * _weight(level, stray)
    members = np.rint(np.arctan2(y, x) * SECTORS / (2 * np.pi))[:, None] % SECTORS == np.arange(SECTORS)
    columns = level**2, (data.counts - signal - stray) ** 2 - data.counts
    return np.stack([(weight * each) @ members for each in columns], 1)


def _still_sums(shots: Comparison, chances: Array, run: Array, runs: int) -> Array:
    """(4, runs, bins), of the working set: the net photons and what they go with, and the same for the
    map's residuals."""
    data, members = shots.data, (run == np.arange(runs)[:, None]) * chances
    signal, stray = _expected(shots, data.exposures)
    net, lit = data.counts - stray, data.exposures * _scales(shots)[:, None]
    return np.array([members @ each for each in (net, lit, net - signal, data.exposures)])


def _level_sums(shots: Comparison, chances: Array) -> Array:
    """(3, LEVELS), of the working set, since no central speckle is free: the photons that are expected, those
    that are missing, and the variance of that."""
    expected = np.sum(_expected(shots, shots.data.exposures), axis=0)
    level = np.log2(1 + expected / shots.data.bins.exposure).astype(int).clip(0, LEVELS - 1).ravel()
    missing = chances[:, None] * (expected - shots.data.counts)
    return np.array(
        [np.bincount(level, x.ravel(), LEVELS) for x in (chances[:, None] * expected, missing, missing**2)]
    )


def _cells(
    shots: Comparison, chances: Array, run: Array, round_mean: Array, still: Array, still_residual: Array
) -> _Cells:
    data, bins, intensity = shots.data, shots.data.bins, shots.intensity
    counts, exposures = data.frames.in_subset(bins, Subset.FREE)
    rows, places = at = np.nonzero(exposures * (chances[:, None] > 0) * (bins.radii <= intensity.radius))
    signal, stray = (each[at].astype(float) for each in _expected(shots, exposures))
    counts, lit = counts[at].astype(float), exposures[at] * _scales(shots)[rows]
    level = lit * _filled_mean(shots)[places]
    weight = chances[rows] * _weight(level, stray)
    residual, about_round = counts - stray - signal, counts - stray - lit * round_mean[places]
    columns = (
        level**2,
        residual**2 - counts,
        about_round**2 - counts,
        residual * exposures[at] * still_residual[run[rows], places],
        about_round * lit * (still[run[rows], places] - round_mean[places]),
        weight * (signal + stray) * (2 * (signal + stray) + 1),
    )
    _, first, cell = np.unique(rows * (bins.patches.max() + 1) + bins.patches[places], True, True)
    return _Cells(
        shot=data.frames.shots[rows[first]],
        run=run[rows[first]],
        ring=bins.radii[places[first]].astype(int),
        sums=np.column_stack([np.bincount(cell, weight * each, len(first)) for each in columns]),
    )


def _summed(cells: _Cells, runs: int, levels: Array, sectors: Array) -> ShotMisfit:
    norm, misfit, of_ball, still, still_speckle, noise = cells.sums.T
    rings = np.bincount(cells.ring, misfit) / (np.bincount(cells.ring, norm) + TINY)
    beyond = misfit - rings[cells.ring] * norm

    by_run = [_share(*(each[cells.run == k] for each in (beyond, norm, noise))) for k in range(runs)]
    return ShotMisfit(
        overall=_share(misfit, norm, noise),
        explained=_share(of_ball - misfit, norm),
        explained_by_still=_share(still_speckle, norm),
        still=_share(still, norm),
        by_place=_beyond_usual([_share(misfit, norm) for norm, misfit in sectors.T]),
        by_run=_beyond_usual(by_run),
        misfitting=_misfitting(cells.shot, norm, misfit, noise),
        bright_deficit=_bright_deficit(*levels),
    )


def _share(values: Array, norm: Array, noise: Array | float = 0.0) -> Share:
    """The error is from the cells' own scatter, but no less than their `noise` gives."""
    if not norm.sum() > 0:
        return Share(0.0, np.inf)
    value = values.sum() / norm.sum()
    variance = max(np.sum((values - value * norm) ** 2), np.sum(noise))
    return Share(float(value), float(np.sqrt(variance) / norm.sum()))


def _beyond_usual(shares: list[Share]) -> tuple[Share, ...]:
    usual = float(np.median([share.value for share in shares if np.isfinite(share.error)]))
    return tuple(Share(share.value - usual, share.error) for share in shares)


def _misfitting(shot: Array, norm: Array, misfit: Array, noise: Array) -> float:
    shots = np.unique(shot, return_inverse=True)[1]
    norm, misfit, noise = (np.bincount(shots, each) for each in (norm, misfit, noise))
    usual = max(float(np.median(misfit / (norm + TINY))), 0)
    is_far_worse = misfit > (MISFITTING + FAR * usual) * norm + FAR * np.sqrt(noise)
    return float(norm @ is_far_worse / norm.sum())


def _bright_deficit(expected: Array, missing: Array, variance: Array) -> Share:
    top = np.cumsum(expected) > (1 - BRIGHTEST) * expected.sum()
    total = expected[top].sum() + TINY
    return Share(float(missing[top].sum() / total), float(np.sqrt(variance[top].sum()) / total))
