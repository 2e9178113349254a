"""The scattering vectors of a scan's window, measured from the peak, and how far out they are useful."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.scan.frames import ScanFrames
from speden_hpc.io.scan.geometry import ScanGeometry
from speden_hpc.io.scan.peak import Peak
from speden_hpc.observations.wilson import FEWEST_PHOTONS

LEAST_STEP = 0.01
"""Of a pixel. If the frames lie closer together than this, they do not sweep out a volume."""
SHELLS = 64
LEAST_SHELL_COMPLETENESS = 0.5
PROBED_VALUES = 1 << 20


@dataclass(frozen=True)
class Sampling:
    frame: Callable[[int], tuple[Array, Array]]
    """For a frame of the window: s from the peak, (rows, columns, 3), and the pixels' response."""
    steps: Array
    """(3, 3): from the peak to the next frame, on average, and to the next row and column."""
    bragg_vector: Array | None = None
    wavelength: float | None = None
    beam_vector: Array | None = None


def on_array_axes(peak: Peak, window: tuple[int, ...], shots: Array, cell: Array) -> Sampling:
    """Frames, rows and columns are z, y and x, and `cell` is 1/Δs along x, y and z."""
    steps = np.diag(1 / cell)[::-1]
    plane = (np.moveaxis(np.indices(window), 0, -1) - peak.centre[1:]) @ steps[1:]
    heights = shots - np.average(shots, weights=peak.rocking_curve)
    spacing = np.array([np.ptp(shots) / (len(shots) - 1), 1, 1])[:, None]
    return Sampling(lambda frame: (plane + heights[frame] * steps[0], np.ones(window)), steps * spacing)


def from_geometry(frames: ScanFrames, peak: Peak, geometry: ScanGeometry, shape: tuple[int, ...]) -> Sampling:
    """`shape` is that of a stored frame."""
    pixel = np.minimum(peak.centre[1:].astype(int), np.array(frames.values.shape[1:]) - 2)

    def in_laboratory(frame: int) -> tuple[Array, Array]:
        detector = geometry.detector(int(frames.shots[frame]))
        response = np.where(detector.good, detector.response, 0).reshape(shape)
        return detector.vectors.reshape(*shape, 3)[frames.window], response[frames.window]

    def at_peak(frame: int) -> Array:
        """s at the peak's row and column, and the steps to the next row and column."""
        square = in_laboratory(frame)[0][pixel[0] :, pixel[1] :]
        steps = np.array([square[1, 0], square[0, 1]]) - square[0, 0]
        vectors = np.vstack([square[0, 0] + (peak.centre[1:] - pixel) @ steps, steps])
        return vectors @ geometry.rotations[frames.shots[frame]]

    track = np.array([at_peak(frame) for frame in range(len(frames.shots))])
    middle = round(peak.centre[0])
    normal = np.cross(track[middle, 1], track[middle, 2])
    heights = track[:, 0] @ normal / np.linalg.norm(normal)
    order = np.argsort(heights)
    if not np.ptp(heights) > LEAST_STEP * (len(order) - 1) * np.linalg.norm(track[middle, 1]):
        raise InputError(
            f"by its geometry, the frames of {frames.name} do not move through the peak.\n"
            "Check the rocking axis (data.axis or scan.sample), its angles, and the detector's angles."
        )
    # Each frame stands for the slab half-way to its neighbours, so that uneven steps do not move the centre.
    weights = peak.rocking_curve[order] * np.gradient(heights[order])
    bragg_vector = np.average(track[order, 0], 0, weights + 1e-9 * weights.max() + 1e-300)
    steps = np.vstack([(track[order[-1], 0] - track[order[0], 0]) / (len(order) - 1), track[middle, 1:]])
    largest = in_laboratory(middle)[1].max()

    def frame(number: int) -> tuple[Array, Array]:
        vectors, response = in_laboratory(number)
        return vectors @ geometry.rotations[frames.shots[number]] - bragg_vector, response / largest

    wavelength = geometry.detector(int(frames.shots[middle])).wavelength
    beam = None if wavelength is None else geometry.rotations[frames.shots[middle], 2] / wavelength
    return Sampling(frame, steps, bragg_vector, wavelength, beam)


def useful_s_max(frames: ScanFrames, sampling: Sampling, background: Array, size: float | None) -> float:
    """The last shell that the scan half covers, and that has a photon above background to a Shannon voxel."""
    stride = math.ceil(math.sqrt(frames.values.size / PROBED_VALUES))
    picked = (slice(None, None, stride),) * 2
    radii = np.array(
        [np.linalg.norm(sampling.frame(f)[0][picked], axis=-1) for f in range(len(frames.shots))]
    )
    signal = frames.values[:, *picked] - background[picked]
    edges = np.linspace(0, radii.max(), SHELLS + 1)
    shell = np.minimum((radii * (SHELLS / edges[-1])).astype(int), SHELLS - 1).ravel()
    voxel = abs(np.linalg.det(sampling.steps))
    covered = np.bincount(shell, minlength=SHELLS) * stride**2 * voxel / np.diff(4 / 3 * np.pi * edges**3)
    useful = covered >= LEAST_SHELL_COMPLETENESS
    if size is not None and frames.are_counts:
        known = np.isfinite(signal).ravel()
        totals = np.bincount(shell[known], signal.ravel()[known], SHELLS)
        lit = totals >= FEWEST_PHOTONS * np.bincount(shell[known], minlength=SHELLS) * voxel * size**3
        useful &= lit if (useful & lit).any() else True
    return float(edges[np.flatnonzero(useful)[-1] + 1] if useful.any() else edges[-1])
