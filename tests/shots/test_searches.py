"""The search of all rotations and the climb from it, against direct sums over pixels."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from speden_hpc.diffraction.point_groups import point_group
from speden_hpc.intensity import radial
from speden_hpc.intensity.cube import Cube
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.intensity.kernels import VOXELS_PER_SHANNON
from speden_hpc.shots.newton import Trials, climb, derivatives
from speden_hpc.shots.rotations.rings import Rings
from speden_hpc.shots.rotations.search import RotationGrid, RotationSearch
from speden_hpc.shots.unknowns import COUNT, ROTATION, rotated
from speden_hpc.shots.weights import weighted
from tests.support import unoriented as made

CAMERA = made.detector()
SOURCE = made.binned(CAMERA, np.zeros((200, len(CAMERA.good))))
BINS = replace(SOURCE.bins, exposure=np.ones(len(SOURCE.bins), np.float32))
LAGS = np.random.default_rng(0).normal(size=(5, 3)) * 0.2
STRAY = np.float32(20) * (BINS.vectors[:, 0] > 2)


def departure(vectors):
    return 0.18 * np.cos(2 * np.pi * vectors @ LAGS.T).sum(-1)


def intensity():
    radius, ones = BINS.radii[-1] + 0.5, np.ones(radial.length_for(BINS.radii[-1]))
    side = Cube(radius).side
    vectors = (np.moveaxis(np.indices((side,) * 3), 0, -1) - (side - 1) / 2) / VOXELS_PER_SHANNON
    return Intensity(ones, ones, ones, 0 * ones, radius, departure(vectors).astype(np.float32)[None])


def data_of(counts):
    frames = SOURCE.held(np.arange(len(counts)))
    frames = replace(frames, counts=counts.astype(np.float32), exposures=BINS.exposure[None])
    return weighted(frames, BINS, intensity(), STRAY)


@pytest.mark.parametrize("repeats", [1, 2], ids=["curved", "flat"])
def test_the_posterior_on_rings_is_that_of_a_sum_over_pixels(repeats):
    rng, bins = (
        np.random.default_rng(1),
        replace(BINS, vectors=BINS.vectors * np.float32([1, 1, repeats == 1])),
    )
    assert Rings(bins).repeats == repeats
    grid = RotationGrid.random(0.35, made.NO_SYMMETRY, rng, repeats)
    rotations = grid.rotations(np.arange(len(grid.spins) * len(grid.views)))
    counts = rng.poisson(1 + departure(bins.vectors @ rotations[77])).astype(np.float32)
    slices = 1 + departure(bins.vectors @ rotations)
    scores = np.log(slices) @ counts - counts.sum() * np.log(slices.mean(1))

    search = RotationSearch(intensity(), 0, Rings(bins), grid, None)
    found = search.posterior(counts[None], np.zeros(1, int), BINS.exposure[None], np.array([0.5]), 500, 2)

    assert found.gains[0] == pytest.approx(logsumexp(scores) - np.log(len(scores)), abs=0.5)
    assert scores[(rotations.reshape(-1, 9) @ found.peaks[0, 0].ravel()).argmax()] > scores.max() - 0.5
    drawn = (found.draws.reshape(-1, 9) @ rotations.reshape(-1, 9).T).argmax(1)
    shares = np.bincount(drawn, minlength=len(scores)) / 500
    assert np.abs(shares - np.exp(scores - logsumexp(scores))).sum() / 2 < 0.15


@pytest.mark.parametrize("name", ["C1", "D3", "I"])
def test_a_grid_comes_within_a_step_of_every_rotation_and_shrinks_with_the_group(name):
    group = point_group(name).matrices
    grid = RotationGrid.random(0.12, group, np.random.default_rng(0))
    assert len(grid.views) <= 4 * np.pi / 0.12**2 / len(group) + 32
    rotations = grid.rotations(np.arange(len(grid.spins) * len(grid.views))).reshape(-1, 9)
    images = (made.random_rotations(30)[:, None] @ group).reshape(30, -1, 9)
    assert np.arccos(((images @ rotations.T).max((1, 2)) - 1) / 2).max() < 0.13


def test_climbing_finds_the_rotation_scale_and_level_with_the_error_that_it_predicts():
    rng, true = np.random.default_rng(2), made.random_rotations(200)
    data = data_of(rng.poisson(30 * (1 + departure(BINS.vectors @ true)) + 1.2 * STRAY))
    starts, values = rotated(true, 0.05 * rng.normal(size=(200, 3))), np.zeros((200, COUNT))
    values[:, 0] = np.log(25)
    spreads = np.tile([1, 1, 0.25, 0.25, 0.25, 0, 0, 0], (200, 1))
    trials = Trials(np.arange(200), starts, values, values.copy(), spreads)
    found = climb(data, intensity().table(0), trials, np.full(COUNT, 0.15))
    np.testing.assert_allclose(
        [np.exp(found.values[:, 0]).mean(), 1 + found.values[:, 1].mean()], [30, 1.2], 0.02
    )
    squares = 3 - np.einsum("fij,fij->f", found.rotations, true)
    assert squares.mean() == pytest.approx(np.einsum("fii->f", found.covariances).mean(), rel=0.25)


def test_the_gradient_by_each_unknown_matches_finite_differences():
    rng, true, plain = np.random.default_rng(3), made.random_rotations(4), intensity()
    radii = radial.radii_of(plain.mean)
    table = replace(plain, envelope=np.exp(-0.3 * radii), mean=1 + 0.3 * np.cos(3 * radii)).table(0)
    data = data_of(rng.poisson(30, (4, len(BINS))))
    values = np.tile([3, 0.1, 0, 0, 0, 0.02, 0.1, -0.1], (4, 1))

    def at(change):
        return derivatives(
            data, table, np.arange(4), rotated(true, (0 * values + change)[:, ROTATION]), values + change
        )

    gradient = at(0)[1]
    for unknown, step in enumerate([1e-2, 1e-2, *[1e-4] * 4, 5e-4, 5e-4]):
        up, down = (at(way * step * np.eye(COUNT)[unknown])[0] for way in (1, -1))
        scale = abs(gradient[:, unknown]).max()
        np.testing.assert_allclose((up - down) / (2 * step), gradient[:, unknown], atol=0.02 * scale)
