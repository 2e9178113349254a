"""Shots of a few point scatterers, by a direct sum, and the errors of the rotations found for them."""

import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc.diffraction.shots import Batch, Detector, Shots
from speden_hpc.observations.split import Split
from speden_hpc.reduction.inputs import describe
from speden_hpc.run.runfile import load_settings
from speden_hpc.shots.binning import BinnedShots

SIZE = 20.0
S_MAX = 0.2
WAVELENGTH = 2.0
NO_SYMMETRY = np.eye(3)[None]


def detector(pixels_per_shannon=2.2):
    """With a beamstop and a gap."""
    step = 1 / (SIZE * pixels_per_shannon)
    side = np.arange(-S_MAX, S_MAX, step) + 0.3 * step
    x, y = (axis.ravel() for axis in np.meshgrid(side, side))
    squares = x * x + y * y
    z = np.sqrt(WAVELENGTH**-2 - squares) - 1 / WAVELENGTH
    good = (squares > (0.8 / SIZE) ** 2) & (np.abs(y - 2.2 / SIZE) > 0.2 / SIZE)
    return Detector(np.column_stack([x, y, z]), 1 - 3 * squares, good, wavelength=WAVELENGTH)


def atoms(count=14, seed=0, group=NO_SYMMETRY):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(count, 3))
    radii = 0.45 * SIZE * rng.random((count, 1)) ** (1 / 3)
    return (directions / np.linalg.norm(directions, axis=1, keepdims=True) * radii @ group).reshape(-1, 3)


def intensity(positions, vectors):
    sums = np.exp(2j * np.pi * (vectors @ positions.T).astype(np.float32)).sum(-1)
    return np.abs(sums) ** 2 * np.exp(-30 * (vectors**2).sum(-1))


def random_rotations(count, seed=1):
    return Rotation.from_quat(np.random.default_rng(seed).normal(size=(count, 4))).as_matrix()


def expected_frames(positions, camera, rotations, photons):
    frames = intensity(positions, camera.vectors @ rotations) * camera.response
    return frames * photons / frames[:, camera.good].sum(1).mean()


def shots_of(camera, frames, quantity="counts"):
    frames = frames.astype(np.float32)

    def batches(start, stop):
        for first in range(start, stop, 50):
            part = frames[first : min(first + 50, stop)]
            yield Batch(first, camera, part, np.tile(np.eye(3), (len(part), 1, 1)))

    return Shots("test shots", "arrays", len(frames), quantity, "frames", "angstrom", camera, batches, S_MAX)


def settings_and_split(shots, **changes):
    settings = load_settings([], {"size": SIZE, "resolution": 1 / S_MAX} | changes)
    return settings, Split(describe(shots, settings))


def binned(camera, frames, shots=None):
    """With nothing held out."""
    shots = shots or shots_of(camera, frames)
    return BinnedShots(shots, settings_and_split(shots, **{"validation.free_fraction": 0})[1], S_MAX)


def errors_degrees(quaternions, true, group=NO_SYMMETRY):
    """After the one rotation of the frame that suits most shots."""
    found = Rotation.from_quat(quaternions[:, [1, 2, 3, 0]]).as_matrix()
    offsets = np.stack([Rotation.from_matrix((found @ g).transpose(0, 2, 1) @ true).as_quat() for g in group])
    angles = 2 * np.degrees(np.arccos(np.minimum(np.abs(offsets @ offsets[0].T).max(0), 1)))
    return angles[:, np.median(angles, axis=0).argmin()]
