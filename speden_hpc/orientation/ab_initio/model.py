"""What is known of the particle and the beam at one moment of the search, and how tallies update it."""

from dataclasses import dataclass, fields, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.orientation.ab_initio.intensity import Cube
from speden_hpc.orientation.ab_initio.rings import Rings
from speden_hpc.parallel.team import Team

VARIANCE_LIMITS = (0.001, 2.0)
"""Of the contrast and the misfit. The lower is the error of interpolation; full speckle has 1."""
VARIANCE_SMOOTHING = 0.4
MEAN_SMOOTHING = (0.15, 0.08, 0.04, 0.04)
"""In Shannon pixels. The mean of each ring is corrected at these widths in turn, to follow sharp fringes."""
FEWEST_PHOTONS = 30.0
"""A correction that rests on this many photons is believed by half."""
LOWEST_MEAN = 0.01
WORKING_SHARPNESS = (0.1, 0.3)
"""The mean probability of a shot's best grid rotation. Searches that stayed under 0.01 found nothing."""
COOLING = 0.9
COLDEST = 0.15
BACKGROUND_PASSES = 3
"""Between the round part of the background and the rest."""
SIGNIFICANT = 4.0
"""The standard deviations by which a feature of the background must stand out, among thousands of bins."""


@dataclass(frozen=True)
class Model:
    """A shot expects scale × exposure × envelope × (mean + departure) + level × background photons."""

    envelope: Array
    """By bin: a smooth fall with |s|, which leaves the rest of the order of 1."""
    mean: Array
    """By bin: the intensity's spherical mean."""
    ring_mean: Array
    """The same by ring."""
    contrast: Array
    """By ring: the variance of the shots about the mean, less photon noise, over `error_scale` squared."""
    misfit: Array
    """By ring: the same about the fitted intensity, in shots that did not help to fit it."""
    background: Array
    """By bin, in photons."""
    view_prior: Array
    """By zone of views: the log of its prior probability."""
    departures: Array
    """One half cube for each half set; none before the search."""
    temperature: float = 1.0
    """What the misfit is multiplied by when it tempers the likelihood."""


@dataclass(frozen=True)
class Tally:
    """Weighted sums over a minibatch, in which each shot counts by its chance of being a good one."""

    cubes: Array
    """(half sets, 2, voxels): the departure times its weight, and the weight."""
    photons: Array
    """(2, bins): the particle's photons, and what a mean of 1 would give."""
    variances: Array
    """(4, rings): the excess over photon noise about the mean, and about the fit; what a contrast of 1
    would give; and the variance of the first from photon noise."""
    background: Array
    """(5, bins): the normal equations of the counts less the particle's, against a constant and its mean."""
    views: Array
    """The shots in each zone of views."""
    totals: Array
    """The sums of 1, of the gain, of the scale, and of the best grid rotation's probability."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(mine + theirs for mine, theirs in zip(self._parts(), other._parts(), strict=True)))

    def summed(self, team: Team) -> "Tally":
        """Over the ranks."""
        if team.size == 1:
            return self
        parts = self._parts()
        flat = team.sum_array(np.concatenate([part.ravel() for part in parts]))
        sums = np.split(flat, np.cumsum([part.size for part in parts])[:-1])
        return Tally(
            *(new.reshape(old.shape).astype(old.dtype) for new, old in zip(sums, parts, strict=True))
        )

    def _parts(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]


def error_scale(model: Model, rings: Rings) -> Array:
    """By ring: what the contrast and the misfit are relative to. It is the mean with its minima filled,
    since in the dark fringes of a round particle the departures are no smaller than beside them."""
    mean = model.ring_mean[: len(rings.radii)]
    return np.maximum(mean, rings.smoothed(mean, VARIANCE_SMOOTHING))


def with_mean(model: Model, tally: Tally, rings: Rings) -> Model:
    """Update the spherical mean as far as the rings reach."""
    from scipy.ndimage import gaussian_filter1d

    photons, exposure = tally.photons
    ring_mean = _updated(model.ring_mean, rings.sums(photons), rings.sums(exposure), (LOWEST_MEAN, np.inf))
    mean = rings.on_bins(ring_mean)
    for width in MEAN_SMOOTHING:
        places = np.rint(rings.bin_radii * (4 / width)).astype(int)
        found, expected = (
            gaussian_filter1d(np.bincount(places, values), 4, mode="constant")[places]
            * (4 * np.sqrt(2 * np.pi))
            for values in (photons, exposure * mean)
        )
        mean = mean * (np.maximum(found, 0) + FEWEST_PHOTONS) / (expected + FEWEST_PHOTONS)
    mean = np.maximum(mean, LOWEST_MEAN).astype(np.float32)
    return replace(model, mean=np.concatenate([mean, model.mean[rings.count :]]), ring_mean=ring_mean)


def with_variances(model: Model, tally: Tally, rings: Rings) -> Model:
    about_mean, about_fit, norm, _ = (rings.smoothed(row, VARIANCE_SMOOTHING) for row in tally.variances)
    return replace(
        model,
        contrast=_updated(model.contrast, about_mean, norm, VARIANCE_LIMITS),
        misfit=_updated(model.misfit, about_fit, norm, VARIANCE_LIMITS),
    )


def _updated(old: Array, sums: Array, weights: Array, limits: tuple[float, float]) -> Array:
    known = weights > 0
    ratio = np.clip(sums / np.where(known, weights, 1), *limits)
    return np.concatenate([np.where(known, ratio, old[: len(sums)]), old[len(sums) :]])


def with_background(model: Model, tally: Tally, rings: Rings, known: Array) -> Model:
    """Add to the `known` background what stands out from the noise.

    Its round part is what does not follow the shots' scales. The rest is what stays in one place on the
    detector while the speckles move. The round part waits for an intensity, without which a particle that
    is brighter from some sides than from others would pass for it.
    """
    known = known[: rings.count]
    ones, signals, squares, counts, products = tally.background
    counts = counts - known * ones
    products = products - known * signals
    uneven = np.zeros(rings.count)
    for _ in range(BACKGROUND_PASSES):
        rest = counts - uneven * ones, products - uneven * signals
        level, factor, information = _lines(*(rings.sums(row) for row in (ones, signals, squares, *rest)))
        uneven = _ratio(counts - rings.on_bins(level) * ones - rings.on_bins(factor) * signals, ones)
        uneven = np.where((uneven**2 * ones > SIGNIFICANT**2) & (uneven > -known), uneven, 0)
    kernel = rings.kernel(1.0)
    standing = kernel @ (level * np.sqrt(information)) / np.sqrt((kernel**2).sum(1))
    # In the bright inner rings a few odd shots can feign a round background, so the outer ones must agree.
    outer = standing[rings.radii > rings.radii[[0, -1]].mean()]
    believed = len(model.departures) > 0 and np.median(outer) > SIGNIFICANT
    level = np.where(believed & (standing > SIGNIFICANT), level, 0)
    fitted = np.maximum(known + rings.on_bins(level) + uneven, 0).astype(np.float32)
    return replace(model, background=np.concatenate([fitted, model.background[rings.count :]]))


def _lines(ones: Array, x: Array, xx: Array, y: Array, xy: Array) -> tuple[Array, Array, Array]:
    """Intercepts, slopes and the intercepts' precisions, from the sums of weighted least squares."""
    lever = _ratio(x, xx)
    precision = np.maximum(ones - lever * x, 1e-6 * ones)
    intercept = _ratio(y - lever * xy, precision)
    return intercept, _ratio(xy - intercept * x, xx), precision


def _ratio(sums: Array, weights: Array) -> Array:
    return np.divide(sums, weights, out=np.zeros(len(sums)), where=weights > 0)


def with_temperature(model: Model, tally: Tally) -> Model:
    """Cool while the posteriors are too broad for speckle to grow from them, and warm again after."""
    shots, _, _, best_shares = tally.totals
    too_broad, sharp_enough = WORKING_SHARPNESS
    factor = (
        COOLING
        if best_shares < too_broad * shots
        else 1 / COOLING
        if best_shares > sharp_enough * shots
        else 1
    )
    return replace(model, temperature=float(np.clip(model.temperature * factor, COLDEST, 1)))


def with_departures(
    team: Team, model: Model, tally: Tally, cube: Cube, rings: Rings, joint_radius: float
) -> Model:
    """Fit each half set's intensity to its own shots, and to those of both within `joint_radius`.

    The half sets are fitted side by side, on a rank each. Collective.
    """
    mean = cube.radial(rings.radii, model.ring_mean)
    variance = rings.smoothed(
        error_scale(model, rings) ** 2 * model.contrast[: len(rings.radii)], VARIANCE_SMOOTHING
    )
    deviation = cube.radial(rings.radii, np.sqrt(variance))
    joint = cube.radii.ravel()[cube.inside] <= joint_radius
    cubes = np.where(joint, tally.cubes.sum(0), tally.cubes)
    fitters = np.arange(len(cubes)) % team.size
    fits = np.empty((len(cubes), *cube.half_shape), np.float32)
    for half_set in np.flatnonzero(fitters == team.rank):
        fits[half_set] = cube.fit(cubes[half_set, 0], cubes[half_set, 1], mean, deviation)
    for fit, fitter in zip(fits, fitters.tolist(), strict=True):
        team.broadcast_into(fit, fitter)
    return replace(model, departures=fits)


def with_random_speckle(
    model: Model, cube: Cube, rings: Rings, group: Array, rng: np.random.Generator
) -> Model:
    """A start that has the symmetry of the group, and half the contrast that the shots show."""
    field = cube.correlated(rng.normal(size=cube.half_shape).astype(np.float32))
    field = cube.symmetrised(field.ravel()[cube.inside], group)
    spread = cube.radial(rings.radii, np.sqrt(np.log1p(model.contrast / 2)))
    speckle = np.expm1(spread * cube.half(field / field.std()) - spread**2 / 2)
    return replace(
        model, departures=cube.radial(rings.radii, model.ring_mean)[None] * speckle, misfit=model.contrast
    )


def on_larger_cube(model: Model, cube: Cube, half_sets: int) -> Model:
    """With no departures beyond the old cube."""
    depth, side = model.departures.shape[1:3]
    middle = slice((cube.side - side) // 2, (cube.side + side) // 2)
    departures = np.zeros((half_sets, *cube.half_shape), np.float32)
    departures[:, :depth, middle, middle] = model.departures
    return replace(model, departures=departures)
