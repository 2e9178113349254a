"""Reading and merging sparse shots, beside the same work in NumPy."""

import h5py
import numpy as np
from scipy.spatial.transform import Rotation
from timing import seconds_of, side_by_side, simulated

from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.reduction.read import read
from speden_hpc.run.runfile import load_settings

HOLES = ("--beamstop", 0.8, "--gap", 2, "--resolution", 4)


def _numpy_merge(folder, wavelength, size, resolution):
    """Exposure, centroids and photons in the same merging voxels, as one would write it with NumPy."""
    with h5py.File(folder / "detector.h5") as file:
        q = np.c_[file["qx"][:], file["qy"][:], file["qz"][:]] / (wavelength * file["ewald_rad"][()])
        good = file["mask"][:] < 2
        response = file["corr"][:]
    good &= np.linalg.norm(q, axis=1) <= 1 / resolution
    pixels = (4 * size * q[good]).astype("f4")
    slots = np.cumsum(good) - 1
    response = response[good]
    rotations = (
        Rotation.from_quat(np.loadtxt(folder / "orientations.txt"), scalar_first=True)
        .as_matrix()
        .astype("f4")
    )
    words = np.fromfile(folder / "photons.emc", "i4")[256:]
    count = len(rotations)
    ones, multi = (np.r_[0, np.cumsum(words[k * count : (k + 1) * count])] for k in (0, 1))
    lone, several, numbers = np.split(words[2 * count :], [ones[-1], ones[-1] + multi[-1]])
    half = int(4 * size / resolution) + 2
    sums = np.zeros((5, 4 * half**3))
    for first in range(0, count, 250):
        last = min(first + 250, count)
        places = pixels @ rotations[first:last]
        places *= np.where(places[..., 1:2] < 0, np.float32(-1), np.float32(1))
        x, y, z = np.moveaxis((places + np.float32([half, 0, half])).astype("i4"), 2, 0)
        voxels = ((y * 2 * half + x) * 2 * half + z).astype(np.intp)
        weights = np.tile(response, last - first)
        sums[0] += np.bincount(voxels.ravel(), weights, sums.shape[1])
        for axis in range(3):
            sums[1 + axis] += np.bincount(voxels.ravel(), weights * places[..., axis].ravel(), sums.shape[1])
        for offsets, where, photons in ((ones, lone, None), (multi, several, numbers)):
            part = slice(offsets[first], offsets[last])
            frames = np.repeat(np.arange(last - first), np.diff(offsets[first : last + 1]))
            hit = voxels[frames, slots[where[part]]]
            sums[4] += np.bincount(hit, None if photons is None else photons[part], sums.shape[1])
    return sums


def merging(folder, molecule, shots=100_000):
    folder = folder / f"sparse-{shots}"
    words = simulated(folder, molecule, "--shots", shots, "--photons", 100, "--format", "emc", *HOLES)
    flags = {flag[2:]: value for flag, value in zip(words[1::2], words[2::2], strict=True)}
    settings = load_settings(
        words[:1],
        {key if key in ("size", "resolution") else f"data.{key}": value for key, value in flags.items()},
    )
    photons = []

    def ours():
        found = read(Team(), open_inputs(Team(), settings), settings).observations
        photons.append(found.weight @ found.intensity)

    def theirs():
        photons.append(
            _numpy_merge(folder, settings.data.wavelength, settings.size, settings.resolution)[4].sum()
        )

    ours()
    title = f"Reading and merging {shots:,} sparse shots beside our own NumPy version"
    yield side_by_side(title, lambda: seconds_of(ours), lambda: seconds_of(theirs), rounds=3)
    assert np.allclose(photons, photons[0]), "the two merged different numbers of photons"
