"""A particle's size, from single frames. A pattern holds no wave that is longer than the particle.

Each frame is fitted by the waves cos(2π s·x), in order of |x|. The power that they explain ends at the
width of that view, whatever the beamstop and the gaps hide. Single particles have about one width, and
junk has any. The median over the singles gives the diameter.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Detector, SparseFrames
from speden_hpc.hits.cells import radii_of, squares

HALF_SIDE = 22
"""Of the grid, in cells."""
SHANNON_PIXELS = 5.0
"""The radius that is looked at, if the detector and its beamstop allow."""
TAIL = 0.01
"""A view ends where so much of its power is left."""
LONGEST_SEEN = 0.85
"""Of the longest wave. All wider views pile up beyond this, and make a false peak."""
PEAK_WIDTH = 0.1
"""How far the views of single particles differ in width, as a share."""
SINGLES = (0.75, 1.3)
"""Their widths, over the commonest one."""
DIAMETER_OVER_WIDTH = 1.5
"""Few pairs of atoms lie a whole diameter apart. It is 1.37 for a virus, and up to 1.65 for a protein."""


@dataclass(frozen=True)
class Sizes:
    widths: Array
    """The diameter that each frame shows; NaN if it is too dim."""
    is_single: Array
    diameter: float


def sizes_of(
    detector: Detector, pixel: float, frames: SparseFrames, levels: Array, patterns: Array
) -> Sizes | None:
    """`levels` and `patterns` give the frames' stray light. None if the frames do not show a size."""
    radii = radii_of(detector)
    least, most = min(max(3 * radii.min(), 0.8 * HALF_SIDE * pixel), radii.max()), float(radii.max())
    tried = np.geomspace(least, most, 1 + int(np.log(most / least) / np.log(1.5)))
    found = {
        radius: each
        for radius in tried
        if (each := _within(detector, pixel, radius, frames, levels, patterns))
    }

    def merit(radius: float) -> float:
        """Where the radius suits the size, the singles agree."""
        sizes = found[radius]
        mismatch = np.log(radius * sizes.diameter / SHANNON_PIXELS)
        agreeing = np.sum(np.abs(sizes.widths / sizes.diameter - 1) < PEAK_WIDTH)
        return float(agreeing * np.exp(-(mismatch**2)))

    return found[max(found, key=merit)] if found else None


def _within(
    detector: Detector, pixel: float, radius: float, frames: SparseFrames, levels: Array, patterns: Array
) -> Sizes | None:
    side = max(1, round(radius / pixel / HALF_SIDE))
    cells = squares(detector, pixel, side, radius)
    vectors = np.stack([cells.means(along) for along in detector.vectors.T[:2]], axis=1)
    counts = cells.sums(frames)
    stray = levels @ np.reshape([cells.totals(each) for each in patterns], (len(patterns), len(cells)))
    net = (counts - stray) / cells.exposure
    scales = np.maximum(np.nansum(net, 1), 1e-30)
    mean = np.nansum(net / scales[:, None], 0) / np.maximum(np.isfinite(net).sum(0), 1)
    net = np.where(np.isfinite(net), net, scales[:, None] * mean)
    noise = np.nan_to_num(counts) / cells.exposure**2
    # The weights even out the speckle as far as it stands above the noise.
    logs = np.log(np.hypot(*vectors.T) + side * pixel)
    near = np.exp(-(((logs[:, None] - np.linspace(logs.min(), logs.max(), 24)) / 0.15) ** 2))
    curves = np.array([mean, (noise * cells.exposure).mean(0) / np.mean(scales) ** 2]) @ near / near.sum(0)
    signal, scatter = np.maximum(curves, 1e-30) @ near.T / near.sum(1)
    weights = 1 / np.sqrt(signal**2 + 4 * scatter / cells.exposure)
    lengths, basis = _waves(vectors, weights, 0.45 / radius, 0.48 / (side * pixel))
    if len(lengths) < 8:
        return None
    powers, floors = ((net * weights) @ basis) ** 2, (noise * weights**2) @ basis**2
    left = np.cumsum((powers - floors)[:, ::-1], axis=1)[:, ::-1]
    errors = np.sqrt(np.cumsum(2 * floors[:, ::-1] ** 2, axis=1))[:, ::-1]
    widths = lengths[np.argmax((left < TAIL * left[:, :1] + 2 * errors) | (lengths == lengths[-1]), 1)]
    is_clear = (widths > lengths[5]) & (left[:, 0] > 20 * errors[:, 0])
    if not is_clear.any():
        return None
    # A dim frame's power is lost in the noise before it ends, so it has less of a say.
    logs, says = np.log(widths[is_clear]), 1 / (3 * TAIL + errors[is_clear, 0] / left[is_clear, 0])
    if not (says := says * (widths[is_clear] < LONGEST_SEEN * lengths[-1])).any():
        return None
    commonest = np.exp(logs[(np.exp(-(((logs[:, None] - logs) / PEAK_WIDTH) ** 2)) @ says).argmax()])
    is_single = is_clear & (widths > SINGLES[0] * commonest) & (widths < SINGLES[1] * commonest)
    diameter = DIAMETER_OVER_WIDTH * float(np.median(widths[is_single]))
    return Sizes(np.where(is_clear, DIAMETER_OVER_WIDTH * widths, np.nan), is_single, diameter)


def _waves(vectors: Array, weights: Array, step: float, longest: float) -> tuple[Array, Array]:
    """Their lengths |x| in order, and columns of which the first so many span the first so many waves."""
    reach = int(longest / step) + 1
    points = step * (np.indices((reach, 2 * reach - 1)).reshape(2, -1).T - [0, reach - 1])
    points = points[(points[:, 0] > 0) | (points[:, 1] >= 0)]
    lengths = np.hypot(*points.T)
    order = np.argsort(lengths, kind="stable")[: min(np.sum(lengths <= longest), len(vectors) // 2)]
    return lengths[order], np.linalg.qr(weights[:, None] * np.cos(2 * np.pi * vectors @ points[order].T))[0]
