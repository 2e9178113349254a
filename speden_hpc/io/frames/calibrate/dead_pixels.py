"""Telling gaps, shadows and dead pixels that read zero from pixels at which no photon happened to arrive.

A pixel is a candidate if it is zero in every frame that was looked at. It is certainly dead where its
neighbours are so bright that speckles could not have left it dark. From there the dead area is followed
for as long as its surroundings are well lit. Zeros among faint neighbours are measurements, and stay.
"""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

LEAST_EVIDENCE = 25.0
"""−ln of the chance that speckles leave a pixel dark in every frame. e⁻²⁵ is safe for 10⁸ pixels."""
EDGE_LENGTH = 5
"""Pixels along the edge of a dead area. All but one must be bright, so that no hot pixel decides."""
EDGE_PHOTONS = 30.0
"""Beside a dark band two pixels wide. Intensity rises as the square of the distance from a true minimum,
so the band would expect a ninth of this in each pixel, and 33 photons in all."""
LINE_PHOTONS = 300.0
LINE_PIXELS = 25
"""The same for a whole row or column beside two dark ones, and the fewest pixels that must share them."""
WELL_LIT_PHOTONS = 4.0
"""Among neighbours with this many, a live pixel is dark less than once in 50 times."""
RARE_ZEROS = 1e-3
"""With a smaller share of zeros among the live pixels, zero is not a value that the detector measures."""
FEWEST_VIEWS = 3
"""For the rarity of zeros to decide by itself."""


@dataclass(frozen=True)
class Exposure:
    """Sums over some frames, each as a picture."""

    views: int
    """How many different patterns they show. That is one for a round particle, whose minima never move."""
    photons: Array
    """The summed signal, roughly in photons."""
    measured: Array
    """In how many frames a pixel has a value."""
    lit: Array
    """In how many frames that value is not zero."""


def _shifted(picture: Array, steps: int, axis: int) -> Array:
    """What lies `steps` further along the axis, and False beyond the edge."""
    moved = np.roll(picture, -steps, axis)
    wrapped = slice(-steps, None) if steps > 0 else slice(0, -steps)
    moved.swapaxes(0, axis)[wrapped] = False
    return moved


def _count_along(picture: Array, axis: int, length: int = EDGE_LENGTH) -> Array:
    half = length // 2
    return np.array([_shifted(picture, steps, axis) for steps in range(-half, half + 1)]).sum(0, np.int8)


def _certainly_dead(dark: Array, exposure: Exposure) -> Array:
    # A speckle pattern of mean m leaves a pixel dark with a chance of 1/(1 + m).
    enough = exposure.views * math.expm1(LEAST_EVIDENCE / exposure.views)
    # A round shadow has no straight edge, but it has dark squares of 3 × 3 with bright pixels around them.
    square = _count_along(_count_along(dark, 0, 3), 1, 3) == 9
    dead = square & (_count_along(_count_along(exposure.photons >= EDGE_PHOTONS, 0), 1) >= EDGE_LENGTH - 1)
    for across, along in ((0, 1), (1, 0)):
        bright = _count_along(exposure.photons >= enough, along) >= EDGE_LENGTH - 1
        edge = _count_along(exposure.photons >= EDGE_PHOTONS, along) >= EDGE_LENGTH - 1
        line = _count_along(dark, along) == EDGE_LENGTH
        unlit = np.asarray(dark.any(along, keepdims=True) & ~exposure.lit.any(along, keepdims=True))
        # No pixel counts for more than its share, so that a hot one does not decide.
        capped = np.minimum(exposure.photons, LINE_PHOTONS / LINE_PIXELS)
        well_lit = capped.sum(along, keepdims=True) >= LINE_PHOTONS
        for side in (-1, 1):
            band = line & _shifted(line, -side, across)
            dead |= (dark & _shifted(bright, side, across)) | (band & _shifted(edge, side, across))
            dead |= dark & unlit & _shifted(unlit, -side, across) & _shifted(well_lit, side, across)
    return dead


def _zeros_are_rare(dark: Array, exposure: Exposure) -> bool:
    """Outside the areas that are dark throughout."""
    in_area = dark
    for axis in (0, 1):
        in_area = in_area & (_shifted(dark, 1, axis) | _shifted(dark, -1, axis))
    measured = exposure.measured[~in_area].sum()
    return bool(measured - exposure.lit[~in_area].sum() < RARE_ZEROS * measured)


def _surroundings(exposure: Exposure) -> Array:
    """For each pixel, the mean signal of the lit pixels around the nearest lit one."""
    from scipy import ndimage

    lit = exposure.lit > 0
    # The geometric mean, so that one hot pixel does not make a faint area look bright.
    logarithms = ndimage.uniform_filter(np.log(np.where(lit, exposure.photons, 1)), EDGE_LENGTH)
    shares = ndimage.uniform_filter(lit.astype(float), EDGE_LENGTH)
    nearest = tuple(ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True))
    return np.exp(logarithms[nearest] / shares[nearest])


def dead_pixels(exposure: Exposure) -> Array:
    """True where a pixel's zeros are no measurements."""
    dark = (exposure.measured > 0) & (exposure.lit == 0)
    if not dark.any() or not exposure.lit.any():
        return np.zeros_like(dark)
    rare = _zeros_are_rare(dark, exposure)
    if rare and exposure.views >= FEWEST_VIEWS:
        return dark
    certain = _certainly_dead(dark, exposure)
    if not certain.any():
        return certain
    from scipy import ndimage

    well_lit = dark if rare else dark & (_surroundings(exposure) >= WELL_LIT_PHOTONS)
    suspect = well_lit | certain
    has_fringes = exposure.views < FEWEST_VIEWS  # then a dark line one pixel wide may be a true minimum
    if has_fringes:
        suspect = suspect & ndimage.binary_dilation(ndimage.binary_opening(dark, np.ones((2, 2))))
    dead = ndimage.binary_propagation(certain, mask=suspect)
    in_the_light = dead & well_lit
    for across, along in ((0, 1), (1, 0)):  # a gap between modules runs on where the frames are faint
        unlit = np.asarray(~exposure.lit.any(along, keepdims=True))
        if has_fringes:
            unlit &= _shifted(unlit, 1, across) | _shifted(unlit, -1, across)
        dead = dead | (dark & unlit & in_the_light.any(along, keepdims=True))
    return dead
