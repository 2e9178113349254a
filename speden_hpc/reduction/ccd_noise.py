"""The offsets, gain and noise of an integrating detector, from one oversampled pattern alone.

A pattern that is sampled several times per Shannon pixel is smooth, so what differs between neighbouring
pixels is noise. Its variance grows with the intensity by one photon's value, and the rest is read noise.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

LEAST_OVERSAMPLING = 3.0
"""Pixels across a Shannon pixel. With fewer, differences between neighbours are mostly signal."""
FEWEST_PIXELS = 400
"""Of a tile with an offset of its own, and of one bin of the noise curve."""
DIMMEST = 0.03
"""The share of a tile that gives its offset: little enough to lie in the minima between fringes."""
WHITE = 0.6
"""Noise has the same variance in differences of any order, and smooth signal far less in the higher.
A bin is taken for noise if its fourth differences have this share of the variance of its second."""
BINS = 16
"""Of the noise curve, in equal ratios of intensity."""
OUTLIER = 30.0
"""A squared difference of this many times its bin's mean is a hot pixel or an edge."""
CLEARLY_BENT = 0.7
"""The noise curve gets a square term if that cuts its residual to this share."""
MANY_ZEROS = 1e-3
"""A frame with this share of zeros, and nothing below zero, has no offset and no read noise."""
SEAM_WIDTH = 5
STANDARD_ERRORS = 4.5
"""A seam is a step of so many in a fit to that many lines on each side."""
MOST_SEAMS = 3
"""Along each axis."""

Seams = tuple[tuple[int, ...], tuple[int, ...]]
"""The rows and the columns at which a tile with another offset begins."""


@dataclass(frozen=True)
class CcdNoise:
    """A pixel with the value v has the variance `floor_variance` + `gain` · (v − its tile's offset)."""

    gain: float
    """What one photon reads as."""
    offsets: Array
    """By row and column of tiles: what the darkest places of each read, even stray light included."""
    floor_variance: float
    """Of those places: read noise, and the photon noise of that stray light."""
    seams: Seams = ((), ())

    @property
    def pedestal(self) -> float:
        """The level whose photon noise would equal the noise of the darkest places."""
        return self.floor_variance / self.gain

    def offset_picture(self, shape: tuple[int, ...]) -> Array:
        return self.offsets.ravel()[_tiles(shape, self.seams)]


def ccd_noise(picture: Array, oversampling: float) -> CcdNoise | None:
    """None if `picture`, which is NaN where nothing was measured, shows no photon noise."""
    known = picture[np.isfinite(picture)]
    if oversampling < LEAST_OVERSAMPLING or len(known) < 4 * FEWEST_PIXELS or min(picture.shape) < 5:
        return None
    counted = known.min() == 0 and np.mean(known == 0) > MANY_ZEROS
    seams = ((), ()) if counted else (_seams(picture), _seams(picture.T))
    offsets = np.zeros((1, 1)) if counted else _offsets(picture, oversampling, seams)
    curve = _noise_curve(picture - offsets.ravel()[_tiles(picture.shape, seams)])
    if len(curve) < 3:
        return None
    floor_variance, gain = _fitted_line(curve, through_zero=counted)
    # Unless photon noise at least doubles the variance somewhere, the slope is chance.
    if not gain * curve[-1, 0] > floor_variance:
        return None
    return CcdNoise(gain, offsets, floor_variance, seams)


def _tiles(shape: tuple[int, ...], seams: Seams) -> Array:
    rows, columns = (np.searchsorted(own, np.arange(n), "right") for own, n in zip(seams, shape, strict=True))
    return (len(seams[1]) + 1) * rows[:, None] + columns


def _seams(picture: Array) -> tuple[int, ...]:
    """Rows at which the pixels step up or down together, in either half of the columns.

    Rows that are masked throughout are closed up, since a gap may hide a step. The middle is a seam even
    if no step shows there: a CCD is read out from both ends, and bright light hides a small step.
    """
    from scipy import ndimage

    rows = np.flatnonzero(np.isfinite(picture).any(1))
    if len(rows) < 8 * SEAM_WIDTH:
        return (len(picture) // 2,)
    # A fit of a slope and a step to the rows on both sides, so that a smooth rise is no step.
    along = np.arange(2 * SEAM_WIDTH) - SEAM_WIDTH + 0.5
    taps = np.linalg.pinv(np.c_[np.sign(along), along, np.ones(len(along))])[0]
    steps = np.lib.stride_tricks.sliding_window_view(picture[rows], len(taps), 0) @ taps
    is_known, steps = np.isfinite(steps), np.nan_to_num(steps)
    squares, shares = (
        ndimage.uniform_filter(each, (6 * SEAM_WIDTH + 1, 7)) for each in (steps**2, is_known * 1.0)
    )
    weights, scores = is_known * shares / np.maximum(squares, 1e-30), np.zeros(len(steps))
    for half in np.array_split(np.arange(picture.shape[1]), 2):
        scores += (weights * steps)[:, half].sum(1) ** 2 / (weights[:, half].sum(1) + 1e-300)
    found: list[int] = []
    while len(found) < MOST_SEAMS and scores.max() > STANDARD_ERRORS**2:
        top = int(scores.argmax())
        found.append(int(rows[top + SEAM_WIDTH]))
        scores[max(top - 2 * SEAM_WIDTH, 0) : top + 2 * SEAM_WIDTH] = 0
    middle = len(picture) // 2
    return tuple(sorted(found + [middle] * all(abs(row - middle) > 2 * SEAM_WIDTH for row in found)))


def _offsets(picture: Array, oversampling: float, seams: Seams) -> Array:
    """The black squares of a chessboard say where the pattern is darkest, and the white how dark.

    Pixels that did both would be chosen for their noise, and read too low.
    """
    from scipy import ndimage

    known = np.isfinite(picture)
    black = np.indices(picture.shape).sum(0) % 2 == 0
    width = 2 * round(oversampling / 5) + 1
    share = ndimage.uniform_filter((known & black) * 1.0, width, mode="constant")
    total = ndimage.uniform_filter(np.where(known & black, picture, 0), width, mode="constant")
    level = total / np.maximum(share, 1e-9)
    usable = known & ~black & (share > 0.4)
    shape, tiles = [len(each) + 1 for each in seams], _tiles(picture.shape, seams)
    if usable.sum() < FEWEST_PIXELS:
        return np.zeros(shape)

    def darkest(chosen: Array) -> float:
        values = picture[chosen][level[chosen] <= np.quantile(level[chosen], DIMMEST)]
        return float(np.clip(values, *np.quantile(values, [0.02, 0.98])).mean())

    parts = (usable & (tiles == tile) for tile in range(shape[0] * shape[1]))
    return np.reshape([darkest(part if part.sum() >= FEWEST_PIXELS else usable) for part in parts], shape)


def _noise_curve(picture: Array) -> Array:
    """Rows of mean value, variance and number of pixels, for the ranges of value in which noise rules."""
    second = _filtered(picture, np.array([0, 1, -2, 1, 0]) / np.sqrt(6)) ** 2
    fourth = _filtered(picture, np.array([1, -4, 6, -4, 1]) / np.sqrt(70)) ** 2
    level = _filtered(picture, np.array([1, 4, 6, 4, 1]) / 16)
    known = np.isfinite(level)
    second, fourth, level = second[known], fourth[known], level[known]
    if len(level) < 3 * FEWEST_PIXELS:
        return np.zeros((0, 3))
    low, high = np.quantile(level, [FEWEST_PIXELS / len(level), 1 - FEWEST_PIXELS / len(level)])
    low = max(low, float(np.sqrt(np.median(second))))
    if not 0 < low < high:
        return np.zeros((0, 3))
    bins = np.digitize(level, np.geomspace(low, high, BINS - 1))
    rows = []
    for members in (bins == index for index in range(BINS)):
        if members.sum() >= FEWEST_PIXELS / 4:
            variance = _mean_without_outliers(second[members])
            if variance > 0 and _mean_without_outliers(fourth[members]) > WHITE * variance:
                rows.append((max(level[members].mean(), 0), variance, members.sum()))
    return np.reshape(rows, (-1, 3))


def _filtered(picture: Array, taps: Array) -> Array:
    """Along both axes, wherever all taps lie in the picture. A missing pixel spoils its neighbourhood."""
    for axis in (0, 1):
        picture = np.lib.stride_tricks.sliding_window_view(picture, len(taps), axis) @ taps
    return picture


def _mean_without_outliers(squares: Array) -> float:
    for _ in range(3):
        squares = squares[squares <= OUTLIER * squares.mean()]
    return float(squares.mean())


def _fitted_line(curve: Array, through_zero: bool) -> tuple[float, float]:
    """Intercept and slope. A term in the level's square takes up uneven gains and what signal is left."""
    from scipy.optimize import nnls

    level, variance, pixels = curve.T
    terms = np.stack([np.full_like(level, not through_zero), level, level**2], axis=1)
    norms = np.linalg.norm(terms, axis=0).clip(1e-300)
    fits = []
    for used in (terms / norms * [1, 1, 0], terms / norms):
        expected = variance
        for _ in range(2):  # weights from the measured variances would favour those that came out low
            weight = np.sqrt(pixels) / expected
            coefficients, residual = nnls(used * weight[:, None], variance * weight)
            expected = np.maximum(used @ coefficients, variance / 2)
        fits.append((residual, coefficients / norms))
    (straight_residual, straight), (bent_residual, bent) = fits
    intercept, slope, _ = bent if bent_residual < CLEARLY_BENT * straight_residual else straight
    return float(intercept), float(slope)
