"""The flaws of a series before there is a map, from the speckles that move with the specimen.

They have Friedel's symmetry about the centre, they stand still on the axis, and elsewhere each pixel passes
through their minima, where only the background is left.
"""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.beam_centre import CONVINCING
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.split import Split
from speden_hpc.tilts.background import smoothed
from speden_hpc.tilts.frames import Frames, pixels_in_reach
from speden_hpc.tilts.series import Series, Tilts, picture_steps

REACH = 16.0
"""Shannon pixels, within which the centre and the axis are looked for."""
MOST_SHIFT = 3.0
"""Shannon pixels."""
ROLLS = np.radians(np.arange(-10, 10, 0.05))
CLEAR = 0.7
"""The speckles on the axis must vary by less than this share of what they do on the usual line."""
EVIDENT = 0.15
"""The share of the usual pixel's value from which a background is begun with. Minima alone leave less."""


@dataclass(frozen=True)
class Pictures:
    """The middle of the frames, over their response and their stated flux."""

    values: Array
    """(frames, rows, columns), with NaN where there is none."""
    steps: Array
    """As `picture_steps` gives them."""
    size: float

    @property
    def vectors(self) -> Array:
        return np.moveaxis(np.indices(self.values.shape[1:]), 0, -1) @ self.steps[:2] + self.steps[2]

    def at(self, picture: Array, vectors: Array) -> Array:
        """A cubic interpolation, which is NaN beside a missing value."""
        from scipy import ndimage

        places = np.moveaxis((vectors - self.steps[2]) @ np.linalg.inv(self.steps[:2]), -1, 0)
        missing = np.isnan(picture)
        nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
        values = ndimage.map_coordinates(np.nan_to_num(picture[tuple(nearest)]), places, mode="nearest")
        return np.where(ndimage.map_coordinates(missing * 1.0, places, order=1, cval=1) > 0, np.nan, values)


def first_guess(
    shots: Shots, series: Series, split: Split, fits_flux: bool, background: bool | None
) -> Tilts:
    """For one rank."""
    about, detector = split.about, shots.detector
    frames = Frames.read(shots, pixels_in_reach(detector, about, np.array(MOST_SHIFT / about.size)), split)
    values = np.where(frames.are_fitted, frames.values - frames.background, np.nan) / frames.scales[:, None]
    tilts = Tilts(np.ones(shots.count))
    pictures = _pictures(shots, frames.pixels, values, about.size)
    if about.friedel:
        tilts = replace(tilts, shift=np.r_[_shift(pictures), 0])
    pictures = replace(pictures, steps=pictures.steps + np.outer([0, 0, 1], tilts.shift[:2]))
    roll = _roll(pictures, series, tilts.flux)
    if roll is not None and fits_flux:
        tilts = replace(tilts, flux=_flux(pictures, series, roll))
        roll = _roll(pictures, series, tilts.flux) or roll
    tilts = replace(tilts, lean=np.array([0, 0, roll or 0.0]))
    if background is False:
        return tilts
    vectors = (detector.vectors[frames.pixels] + tilts.shift) * about.size
    found = _background(values, vectors, series, tilts.turn @ series.axis, about.counts)
    with np.errstate(all="ignore"):
        share = np.nanmedian(series.paths.mean(0) @ found / _mean(values))
    if not (background or share > EVIDENT):
        return tilts
    whole = np.zeros((2, len(detector.good)), np.float32)
    whole[:, frames.pixels] = smoothed(
        found, series.paths.mean(0), frames.pixels, detector, tilts.shift, about.size
    )
    return replace(tilts, background=whole)


def _mean(values: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """Of those that are not NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / np.isfinite(values).sum(axis)


def _pictures(shots: Shots, pixels: Array, values: Array, size: float) -> Pictures:
    detector, steps = shots.detector, picture_steps(shots.detector)
    assert detector.picture is not None
    radii = np.linalg.norm(detector.vectors[pixels], axis=1) * size
    near = radii <= radii.min() + REACH
    places = detector.picture[pixels[near]]
    corner = places.min(0)
    pictures = np.full((len(values), *(np.ptp(places, axis=0) + 1)), np.nan, np.float32)
    pictures[:, *(places - corner).T] = values[:, near] / detector.response[pixels[near]]
    return Pictures(pictures, np.r_[steps[:2], [steps[2] + corner @ steps[:2]]], size)


def _shift(pictures: Pictures) -> Array:
    """From the correlation of the moving part with its own inversion, at every half pixel."""
    from scipy.signal import fftconvolve

    values = pictures.values.clip(0)
    levels = np.log1p(values / (0.3 * _mean(values) + 1e-30))
    levels -= _mean(levels)
    levels -= _mean(levels, (1, 2))[:, None, None]
    known, levels = np.isfinite(levels).astype(np.float32), np.nan_to_num(levels)
    products, squares = (
        fftconvolve(a, b, axes=(1, 2)).sum(0) for a, b in ((levels, levels), (levels**2, known))
    )
    shifts = -(np.moveaxis(np.indices(products.shape), 0, -1) / 2 @ pictures.steps[:2] + pictures.steps[2])
    correlations = products / np.maximum(squares, 0.1 * squares.max() + 1e-30)
    is_near = np.linalg.norm(shifts, axis=-1) * pictures.size <= MOST_SHIFT
    best = (
        np.array(
            np.unravel_index(
                np.where(is_near, correlations, -1)[1:-1, 1:-1].argmax(), np.subtract(is_near.shape, 2)
            )
        )
        + 1
    )
    if not (is_near[*best] and correlations[*best] > CONVINCING / 2):
        return np.zeros(2)
    low, top, high = (correlations[*(best + way * np.eye(2, dtype=int)).T] for way in (-1, 0, 1))
    offsets = ((high - low) / (2 * (2 * top - low - high) + 1e-30)).clip(-1, 1)
    return shifts[*best] - offsets / 2 @ pictures.steps[:2]


def _lines(pictures: Pictures, series: Series, rolls: Array) -> Array:
    """(rolls, points, 2): along the axis, as each roll would have it."""
    directions = np.exp(1j * (np.arctan2(series.axis[1], series.axis[0]) + rolls))
    reach = np.linalg.norm(pictures.vectors, axis=-1).max()
    points = np.outer(directions, np.arange(-reach, reach, 0.2 / pictures.size))
    return np.stack([points.real, points.imag], -1)


def _roll(pictures: Pictures, series: Series, flux: Array) -> float | None:
    """Of the line on which the values vary least, beyond what the flux and a membrane explain."""
    values = pictures.values.reshape(len(flux), -1)
    known, shapes = np.isfinite(values), np.c_[flux, series.paths]
    normals = np.einsum("fp,fi,fj->pij", known * 1.0, shapes, shapes, optimize=True) + 1e-6 * np.eye(3)
    fitted = np.linalg.solve(normals, (np.nan_to_num(values).T @ shapes)[..., None])[..., 0]
    variances = _mean((values - shapes @ fitted.T) ** 2).reshape(pictures.values.shape[1:])
    rings = np.rint(np.linalg.norm(pictures.vectors, axis=-1) * pictures.size).astype(int)
    usual = np.bincount(rings.ravel(), np.nan_to_num(np.log(variances + 1e-30)).ravel())
    usual = np.exp(usual / np.maximum(np.bincount(rings.ravel(), np.isfinite(variances).ravel()), 1))
    lines = _lines(pictures, series, ROLLS)
    along = pictures.at(np.log(variances / usual[rings] + 0.01), lines)
    scores = np.nan_to_num(_mean(along, 1), nan=np.inf)
    is_clear = scores.min() < np.median(scores) + np.log(CLEAR)
    return float(ROLLS[scores.argmin()]) if is_clear else None


def _flux(pictures: Pictures, series: Series, roll: float) -> Array:
    """From the brighter half of the axis, where any background matters least."""
    line = _lines(pictures, series, np.array([roll]))[0]
    values = np.array([pictures.at(picture, line) for picture in pictures.values])
    means = _mean(values)
    bright = means > np.nanmedian(means)
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(_mean(np.log((values / means)[:, bright].clip(0.01)), 1))
    # What is left of it grows with a membrane's path. A flux that absorption lowers is kept.
    paths = series.paths[:, 1] - series.paths[:, 1].mean()
    logs -= max(logs @ paths, 0) / (paths @ paths + 1e-30) * paths
    return np.exp(logs) / np.exp(logs).mean()


def _background(values: Array, vectors: Array, series: Series, axis: Array, are_counts: bool) -> Array:
    """(2, pixels). The least of n speckles is about 1/n of their mean. `vectors` are in Shannon pixels."""
    paths = series.paths.mean(1)
    values = values / paths[:, None]
    least = np.where(np.isnan(values), np.inf, values).min(0, initial=np.inf)
    least = np.nan_to_num(least, posinf=0).clip(0)
    least += are_counts * np.sqrt(least)  # which the noise has taken off
    speckles = 2 * np.linalg.norm(np.cross(vectors, axis), axis=1) * min(np.ptp(series.angles), np.pi)
    found = np.nan_to_num(least - (_mean(values) - least) / (speckles + 1e-3)).clip(0)
    # Near the axis the speckles hardly move, so there the background is taken to be round.
    rings, is_near = np.rint(np.linalg.norm(vectors, axis=1)).astype(int), speckles < 6
    for ring in np.unique(rings[is_near]):
        others, own = found[(rings == ring) & ~is_near], (rings == ring) & is_near
        found[own] = np.minimum(np.median(others) if len(others) else 0, least[own])
    return np.array([found, found]) / 2
