import numpy as np
import pytest

from speden_hpc.intensity.cube import SPECKLE_WIDTH, Cube, slices
from speden_hpc.intensity.kernels import VOXELS_PER_SHANNON
from tests.support.unoriented import random_rotations


def voxel_vectors(cube):
    return (np.moveaxis(np.indices((cube.side,) * 3), 0, -1) - (cube.side - 1) / 2) / VOXELS_PER_SHANNON


def whole(half):
    return np.concatenate([half[::-1, ::-1, ::-1], half])


def test_insertion_is_the_adjoint_of_slicing():
    rng = np.random.default_rng(0)
    cube = Cube(2.0)
    vectors = rng.normal(size=(50, 3))
    vectors *= 2 * rng.random((50, 1)) ** 0.2 / np.linalg.norm(vectors, axis=1, keepdims=True)
    rotations = random_rotations(7)
    half = rng.normal(size=cube.radii.shape).astype(np.float32)
    values = (rng.normal(size=(7, 50)) + 1j * rng.normal(size=(7, 50))).astype(np.complex64)
    forward = (slices(whole(half), vectors, rotations) * values).sum()
    assert cube.inserted(vectors, rotations, values) @ half.ravel()[cube.inside] == pytest.approx(
        forward, rel=1e-4
    )


def test_the_covariance_on_a_half_is_a_gaussian_over_the_whole_cube():
    cube = Cube(0.6)
    half = np.random.default_rng(0).normal(size=cube.radii.shape).astype(np.float32)
    vectors = voxel_vectors(cube).reshape(-1, 3)
    gaussian = np.exp(-((vectors[:, None] - vectors) ** 2).sum(2) / (2 * SPECKLE_WIDTH**2))
    np.testing.assert_allclose(
        whole(cube.correlated(half)).ravel(), gaussian @ whole(half).ravel(), atol=1e-4
    )


def test_the_fit_fills_voxels_that_no_slice_touched():
    rng = np.random.default_rng(0)
    cube = Cube(3.0)
    true = np.cos(2 * np.pi * voxel_vectors(cube) @ [0.3, 0.1, -0.2])[cube.side // 2 :].ravel()[cube.inside]
    weights = (100.0 * (rng.random(len(true)) < 0.3)).astype(np.float32)
    ones = np.ones(cube.radii.shape, np.float32)
    fitted = cube.fit((weights * true).astype(np.float32), weights, ones, ones)
    assert np.std((fitted - true)[weights == 0]) < 0.2 * np.std(true)
