"""Whether the shots would agree with each other better if their orientations were read another way."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of, quaternions_of
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.from_frames import usable_pixels, weigh

RADIUS = 6
"""In Shannon pixels: this far out most shots cross, and most photons fall."""
OVERSAMPLING = 2
MOST_VALUES = 200_000
MOST_SHOTS = 500
CLEARLY = 1.5
"""A convention must score this many times the present one's, and this much more than it by `SIGMAS`."""
SIGMAS = 6.0


def convention_warnings(shots: Shots, size: float, s_max: float, order: str, inverted: bool) -> list[str]:
    """`order` and `inverted` are the settings with which `shots` was opened. It does not communicate."""
    if shots.layout != "frames" or shots.count < 3:
        return []
    s_max = min(s_max, RADIUS / size)
    count = min(
        shots.count, MOST_SHOTS, max(8, MOST_VALUES // max(1, len(usable_pixels(shots.detector, s_max))))
    )
    sample = []
    for batch in shots.batches(0, count):
        pixels = usable_pixels(batch.detector, s_max)
        pixels = pixels[:: max(1, len(pixels) * count // MOST_VALUES)]
        if len(pixels):
            intensity, weight, _ = weigh(batch, shots.quantity, pixels, slice(0, len(batch)))
            vectors = batch.detector.vectors[pixels] * (OVERSAMPLING * size)
            sample.append((vectors.astype(np.float32), _speckle(vectors, intensity, weight), batch.rotations))
    if not sample:
        return []
    other = "xyzw" if order == "wxyz" else "wxyz"
    flip, reorder = (
        f"--set data.invert_rotations={str(not inverted).lower()}",
        f"--set data.quaternion_order={other}",
    )
    scores = {}
    for advice, transposed, shift in (("", 0, 0), (flip, 1, 0), (reorder, 0, 1), (f"{flip} {reorder}", 1, 1)):
        step = shift * (1 if order == "wxyz" else -1)
        scores[advice] = _consistency(
            [(v, y, _reread(rotations, inverted, bool(transposed), step)) for v, y, rotations in sample]
        )
    advice, (present, _) = max(scores, key=lambda key: scores[key][0]), scores[""]
    best, error = scores[advice]
    if best < CLEARLY * max(present, 0) + SIGMAS * error:
        return []
    aside = " If the file holds no bare quaternions, they were misread before." * (reorder in advice)
    return [
        f"The shots in {shots.name} agree with each other far better if their orientations are read "
        f"another way (a correlation of {best:.2f} against {present:.2f}).{aside}\nTry {advice}."
    ]


def _reread(rotations: Array, inverted: bool, flip: bool, shift: int) -> Array:
    stored = rotations.transpose(0, 2, 1) if inverted else rotations
    if shift:
        stored = matrices_of(np.roll(quaternions_of(stored), shift, axis=1))
    return stored.transpose(0, 2, 1) if inverted != flip else stored


def _speckle(vectors: Array, intensity: Array, weight: Array) -> Array:
    """Each amplitude's departure from its ring's mean, with each shot brought to the same scale."""
    present = weight > 0
    amplitude = np.sqrt(np.maximum(intensity, 0)) * present
    ring = (2 * np.linalg.norm(vectors, axis=1)).astype(int)
    mean = (np.bincount(ring, amplitude.sum(0)) / np.maximum(np.bincount(ring, present.sum(0)), 1))[ring]
    ratio = np.divide(amplitude, mean, out=np.zeros_like(amplitude), where=mean > 0)
    present &= mean > 0
    level = ratio.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    return (np.divide(ratio, level, out=np.ones_like(ratio), where=level > 0) - 1) * present


def _consistency(sample: list[tuple[Array, Array, Array]]) -> tuple[float, float]:
    """The correlation between different shots in the same voxel, and its standard error."""
    half = RADIUS * OVERSAMPLING + 1
    side, keys, values, shots = 2 * half + 1, [], [], 0
    for vectors, speckle, rotations in sample:
        voxels = np.rint(vectors @ rotations.astype(np.float32)) @ np.array([side**2, side, 1], np.float32)
        keys.append(
            (np.abs(voxels).astype(int) + side**3 * (shots + np.arange(len(voxels)))[:, None]).ravel()
        )
        values.append(speckle.ravel())
        shots += len(voxels)
    visits, visit = np.unique(np.concatenate(keys), return_inverse=True)
    means, voxel = np.bincount(visit, np.concatenate(values)) / np.bincount(visit), visits % side**3
    count, total, squares = (np.bincount(voxel, power) for power in (None, means, means**2))
    pairs, variance = float(np.sum(count * (count - 1))), float(np.mean(means**2))
    if not pairs * variance:
        return 0.0, np.inf
    return float(np.sum(total**2 - squares)) / (pairs * variance), np.sqrt(2 / pairs)
