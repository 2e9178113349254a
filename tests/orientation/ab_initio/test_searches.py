"""The parts of the expectation step, against direct sums over pixels."""

import numpy as np
import pytest
from scipy.special import logsumexp

from speden_hpc.diffraction.point_groups import point_group
from speden_hpc.orientation.ab_initio.binning import BinnedShots
from speden_hpc.orientation.ab_initio.global_search import GlobalSearch, RotationGrid
from speden_hpc.orientation.ab_initio.intensity import VOXELS_PER_SHANNON, Cube
from speden_hpc.orientation.ab_initio.local_search import climb, rotated
from speden_hpc.orientation.ab_initio.rings import Rings
from speden_hpc.orientation.ab_initio.views import ZONES
from tests.support import unoriented as made

CAMERA = made.detector()
BINS = BinnedShots(made.shots_of(CAMERA, np.zeros((1, len(CAMERA.good)))), made.SIZE, made.S_MAX, 1.0).bins
LAGS = np.random.default_rng(0).normal(size=(5, 3)) * 0.2


def departure(vectors):
    return 0.18 * np.cos(2 * np.pi * vectors @ LAGS.T).sum(-1)


def whole_cube():
    side = Cube(BINS.radii[-1]).side
    vectors = (np.moveaxis(np.indices((side,) * 3), 0, -1) - (side - 1) / 2) / VOXELS_PER_SHANNON
    return departure(vectors).astype(np.float32)


def test_the_posterior_on_rings_is_that_of_a_sum_over_pixels():
    rng = np.random.default_rng(1)
    rings = Rings(BINS, np.inf)
    grid = RotationGrid.random(0.35, made.NO_SYMMETRY, rng)
    rotations = grid.rotations(np.arange(grid.angles * len(grid.views)))
    exposure = np.full(rings.count, 1.0, np.float32)
    counts = rng.poisson(exposure * (1 + departure(BINS.vectors @ rotations[77]))).astype(np.float32)
    slices = 1 + departure(BINS.vectors @ rotations)
    scores = np.log(slices) @ counts - counts.sum() * np.log(slices.mean(1))

    search = GlobalSearch(whole_cube(), np.ones(len(rings.radii)), np.zeros(ZONES), rings, grid)
    found = search.posterior(counts[None], np.zeros(1, int), exposure[None], np.array([0.5]), 500, 2)

    assert found.gains[0] == pytest.approx(logsumexp(scores) - np.log(len(scores)), abs=0.5)
    assert scores[(rotations.reshape(-1, 9) @ found.peaks[0, 0].ravel()).argmax()] > scores.max() - 0.5
    drawn = (found.draws.reshape(-1, 9) @ rotations.reshape(-1, 9).T).argmax(1)
    shares = np.bincount(drawn, minlength=len(scores)) / 500
    assert np.abs(shares - np.exp(scores - logsumexp(scores))).sum() / 2 < 0.15


@pytest.mark.parametrize("name", ["C1", "D3", "I"])
def test_a_grid_comes_within_a_step_of_every_rotation_and_shrinks_with_the_group(name):
    group = point_group(name).matrices
    grid = RotationGrid.random(0.12, group, np.random.default_rng(0))
    assert len(grid.views) <= 4 * np.pi / 0.12**2 / len(group) + 16
    rotations = grid.rotations(np.arange(grid.angles * len(grid.views))).reshape(-1, 9)
    images = (made.random_rotations(30)[:, None] @ group).reshape(30, -1, 9)
    assert np.arccos(((images @ rotations.T).max((1, 2)) - 1) / 2).max() < 0.13


def test_climbing_finds_the_rotation_scale_and_level_with_the_error_that_it_predicts():
    rng = np.random.default_rng(2)
    true = made.random_rotations(200)
    background = 20.0 * (BINS.vectors[:, 0] > 2)
    counts = rng.poisson(30 * (1 + departure(BINS.vectors @ true)) + 1.2 * background)
    data = np.stack(np.broadcast_arrays(counts, 1, 1, background), axis=1).astype(np.float32)
    starts = rotated(true, 0.05 * rng.normal(size=(200, 3)))
    mean = np.ones(len(background), np.float32)
    found = climb(
        whole_cube(), mean, BINS.vectors, data, np.arange(200), starts, np.tile([25.0, 1], (200, 1)), 0.15
    )
    np.testing.assert_allclose(found.factors.mean(0), [30, 1.2], rtol=0.02)
    squares = 3 - np.einsum("fij,fij->f", found.rotations, true)
    assert squares.mean() == pytest.approx(np.einsum("fii->f", found.covariances).mean(), rel=0.25)
