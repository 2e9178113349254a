"""Pixels that are far brighter than diffraction could make them, and lines that are far darker."""

from itertools import pairwise

import numpy as np

from speden_hpc.base.arrays import Array

CONTRAST = 10.0
"""Over the second brightest neighbour, so that a pair is found too. At two pixels to a fringe, which
phasing needs, a peak is under three times as bright as the pixels beside it."""
FEWEST_PHOTONS = 20.0
"""Above that. Counting noise leaves a lone pixel of so many in fewer than one frame in a million."""
BESIDE_A_GAP = 100.0
"""Photons in the lines on both sides. No minimum between fringes is then empty through a whole scan."""
FEWEST_NEIGHBOURS = 3
NEIGHBOURS = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]


def hot_pixels(frames: Array, photon: float) -> tuple[Array, ...]:
    """Their indices in (F, rows, columns), where NaN is no measurement and one photon reads as `photon`."""
    frame, row, column = np.nonzero(frames > FEWEST_PHOTONS * photon)
    around = np.full((len(NEIGHBOURS), len(frame)), -np.inf, frames.dtype)
    for values, (down, right) in zip(around, NEIGHBOURS, strict=True):
        rows = row + down
        columns = column + right
        inside = (rows >= 0) & (rows < frames.shape[1]) & (columns >= 0) & (columns < frames.shape[2])
        values[inside] = np.nan_to_num(frames[frame[inside], rows[inside], columns[inside]], nan=-np.inf)
    around.sort(axis=0)
    # Beside a gap, the brightest neighbour may be among those that are missing.
    second = np.maximum(np.where(np.isfinite(around[0]), around[-2], around[-1]), 0)
    hot = frames[frame, row, column] > CONTRAST * second + FEWEST_PHOTONS * photon
    hot &= np.isfinite(around).sum(0) >= FEWEST_NEIGHBOURS
    return frame[hot], row[hot], column[hot]


def gap_pixels(total: Array, photon: float) -> Array:
    """True on rows and columns that are zero in `total`, the sum of the frames, between bright ones."""
    gaps = np.zeros(total.shape, bool)
    for lines, picture in ((gaps, total), (gaps.T, total.T)):
        sums = np.nansum(np.abs(picture), 1)
        for before, after in pairwise(np.flatnonzero(sums)):
            lines[before + 1 : after] |= min(sums[before], sums[after]) > BESIDE_A_GAP * photon
    return gaps
