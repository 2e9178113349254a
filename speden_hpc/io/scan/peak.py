"""Where the Bragg peak lies in a scan's frames, how wide it is, and what background lies under it."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

NEAR = 48
"""Frames and pixels on each side of the brightest place, within which the centre is sought."""
NEAR_GIVEN = 12
"""Pixels on each side of a place that the user gives, within which the brightest is sought."""
SMOOTHING = 1.2
"""In pixels and frames. It bridges a gap of a few pixels."""
PEAK_LEVEL = 0.03
"""Of the maximum. The peak is what hangs together above it, which includes a dislocation's ring."""
BLOCK_WIDTHS = 3.0
"""A block is so many r.m.s. widths of the peak, which is about one fringe."""
DARK_SHARE = 0.25
"""This quantile of the blocks in a shell lies between the streaks of the facets."""
FEWEST_BLOCKS = 20
LEVELLED = 2.0
"""Between the two shells that are compared, a smooth crystal fades eightfold, and a rough one threefold."""


@dataclass(frozen=True)
class Peak:
    centre: Array
    """(3,): the centre of mass, as frame, row and column of the window."""
    widths: Array
    """(3,): r.m.s., along the same axes."""
    rocking_curve: Array
    """(F,): what each frame adds to the peak."""


@dataclass(frozen=True)
class Blocks:
    """The scan in blocks of about one fringe, so that the fringes average out."""

    sums: Array
    pixels: Array
    """How many of each block were measured."""
    sides: Array
    centre: Array
    """Of the peak, as an index of the blocks."""

    @property
    def means(self) -> Array:
        """NaN where under half of a block was measured."""
        return np.where(2 * self.pixels >= self.sides.prod(), self.sums / np.maximum(self.pixels, 1), np.nan)

    @property
    def offsets(self) -> Array:
        """(3, ...): of each block from the peak, in blocks."""
        return np.indices(self.sums.shape) - self.centre[:, None, None, None]


def _about(middle: Array, half: int) -> tuple[slice, ...]:
    return tuple(slice(max(int(index) - half, 0), int(index) + half + 1) for index in middle)


def find_peak(values: Array, near: Array | None = None) -> Peak:
    """`values` is (F, rows, columns) with NaN for gaps; `near` is a row and column."""
    from scipy import ndimage

    picture = ndimage.uniform_filter(np.nansum(values, 0, float), 3)
    if near is not None:
        allowed = np.zeros(picture.shape, bool)
        allowed[_about(near, NEAR_GIVEN)] = True
        picture[~allowed] = -np.inf
    pixel = np.array(np.unravel_index(picture.argmax(), picture.shape))
    brightest = np.r_[np.nansum(values[:, *_about(pixel, 1)], (1, 2)).argmax(), pixel]

    box = _about(brightest, NEAR)
    first = np.array([each.start for each in box])
    known = np.isfinite(values[box])
    weights = ndimage.gaussian_filter(known.astype(np.float32), SMOOTHING)
    smooth = ndimage.gaussian_filter(np.nan_to_num(values[box]), SMOOTHING) / np.maximum(weights, 1e-3)
    floor = np.median(smooth)
    seed = tuple(brightest - first)
    labels = ndimage.label(smooth - floor >= PEAK_LEVEL * (smooth[seed] - floor))[0]
    places = np.nonzero(labels == labels[seed])
    mass = np.maximum(np.where(known, values[box], smooth)[places] - floor, 1e-30).astype(float)
    indices = np.transpose(places) + first
    centre = np.average(indices, 0, mass)
    widths = np.sqrt(np.average((indices - centre) ** 2, 0, mass))
    return Peak(centre, widths, np.bincount(indices[:, 0], mass, len(values)))


def blocks_of(values: Array, peak: Peak) -> Blocks:
    sides = np.maximum(np.rint(BLOCK_WIDTHS * peak.widths), 1).astype(int)
    sums = np.nan_to_num(values)
    pixels = np.isfinite(values)
    for axis, side in enumerate(sides):
        starts = np.arange(0, values.shape[axis], side)
        sums = np.add.reduceat(sums, starts, axis)
        pixels = np.add.reduceat(pixels, starts, axis, dtype=np.int32)
    return Blocks(sums, pixels, sides, (peak.centre + 0.5) / sides - 0.5)


def even_background(blocks: Blocks) -> float:
    """The level at which the intensity between the streaks stops falling, or 0 if it falls to the end.

    A crystal's own intensity falls there as the fourth power of the distance from the peak, or faster.
    """
    from scipy import ndimage

    pixels = ndimage.uniform_filter(blocks.pixels.astype(float), 3, mode="constant")
    known = np.isfinite(blocks.means)
    means = ndimage.uniform_filter(blocks.sums.astype(float), 3, mode="constant")[known] / pixels[known]
    radii = np.linalg.norm(blocks.offsets, axis=0)[known]
    far = np.quantile(radii, 0.9) if radii.size else 0
    shells = [(radii > low * far) & (radii <= high * far) for low, high in ((0.5, 0.65), (0.9, 1.1))]
    if min(shell.sum() for shell in shells) < FEWEST_BLOCKS:
        return 0.0
    inner, outer = (float(np.quantile(means[shell], DARK_SHARE)) for shell in shells)
    fall = float(np.median(radii[shells[0]]) / np.median(radii[shells[1]])) ** 4
    return min((outer - fall * inner) / (1 - fall), outer) if 0 < inner < LEVELLED * outer else 0.0
