"""Scans of a strained, lopsided crystal at several peaks, by a direct sum."""

import mrcfile
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tests.support import scans

SIDE = np.arange(-2000, 2001, 200.0)
PLACES = np.stack(np.meshgrid(SIDE, SIDE, SIDE, indexing="ij"), -1)
MOUNTS = [(0, 0), (70, 0), (40, 75), (-60, -50)]
"""Degrees of two sample circles, about y and z, for each peak."""
CURVATURE = 2.2e-7 * np.array(
    [
        [[0.6, 0.5, 0], [0.5, -0.4, 0], [0, 0, 0.3]],
        [[-0.5, 0, 0.3], [0, 0.5, -0.4], [0.3, -0.4, 0]],
        [[0, 0.5, 0.2], [0.5, 0.4, 0], [0.2, 0, -0.7]],
    ]
)
"""u_i = ½ r · CURVATURE[i] · r, so that ∂u_i/∂x_j is CURVATURE[i] · r."""


def body(places=PLACES, edges=(1500, 1100, 1300), cut=(0.48, 0.88, 0), reach=450):
    """A box that has lost much of one side, so that it tapers along the first peak."""
    return (np.abs(places) <= edges).all(-1) & (places @ cut < reach)


def mounting(peak):
    return Rotation.from_euler("YZ", MOUNTS[peak], degrees=True).as_matrix()


def bragg_vector(peak):
    return scans.BRAGG @ mounting(peak)


def displacement(places=PLACES):
    return np.einsum("ijk,...j,...k->...i", CURVATURE, places, places) / 2


def frames(peak=0, shape=None, strain=1.0, photons=2e6, seed=0, askew=(0, 0, 0)):
    shape = body() if shape is None else shape
    density = shape * np.exp(2j * np.pi * strain * displacement() @ bragg_vector(peak))
    vectors = (scans.vectors() - scans.BRAGG).reshape(-1, 3) @ mounting(peak)
    vectors = Rotation.from_rotvec(askew, degrees=True).apply(vectors)
    x, y, z = np.exp(2j * np.pi * vectors.T[..., None] * SIDE)
    sums = np.einsum(
        "mxy,mx,my->m",
        (z @ density.reshape(-1, len(SIDE)).T).reshape(-1, *density.shape[:2]),
        x,
        y,
        optimize=True,
    )
    intensity = np.abs(sums).reshape(-1, *scans.SHAPE) ** 2
    return np.random.default_rng(seed).poisson(intensity * photons / intensity.sum()).astype("i4")


def saved(folder, stacks, peaks):
    """The files, and the settings for them."""
    names = [scans.saved(folder / f"crystal-{k}.npy", stack) for k, stack in enumerate(stacks)]
    own = [
        {"name": name, "sample": [f"{5 + MOUNTS[peak][0]}:y", f"{MOUNTS[peak][1]}:z"]}
        for name, peak in zip(names, peaks, strict=True)
    ]
    settings = {"bragg": True, "size": 4800, "resolution": 600, "scan.step": 0.014, "scan.by_file": own}
    return names, scans.GEOMETRY | settings


def read(path):
    return mrcfile.read(path).T


def places_in(folder, shape=None):
    """Where each voxel of a run's maps lies in the true crystal, and whether it is the twin (−1) or not."""
    modulus, shape = read(folder / "density.mrc"), body() if shape is None else shape
    with mrcfile.open(folder / "density.mrc") as file:
        voxel = float(file.voxel_size.x)
    inside = modulus > 0.5 * np.median(modulus[modulus > 0.3 * modulus.max()])
    offsets = (np.moveaxis(np.indices(modulus.shape), 0, -1) - ndimage.center_of_mass(inside)) * voxel
    hand = max((1, -1), key=lambda hand: np.sum(inside & body(hand * offsets + PLACES[shape].mean(0))))
    return hand * offsets + PLACES[shape].mean(0), hand
