from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from speden_hpc.model.estimate import Estimate
from speden_hpc.parallel.team import Team
from speden_hpc.refinement.shots.frames import frames_of
from speden_hpc.refinement.shots.kernels import FAINTEST, SCORED, log_likelihoods
from speden_hpc.refinement.shots.newton import linearised
from speden_hpc.refinement.shots.reference import UNSURE, map_reference
from speden_hpc.refinement.shots.unknowns import ROTATION, SHIFT, Unknowns
from tests.support.direct import all_rows, direct_sum, my_rows, site_positions
from tests.support.flawed import flawed
from tests.support.problems import reduced


def posed(team):
    made = flawed(shots=4)
    data, model = reduced(team, made)
    atoms = np.random.default_rng(0).uniform(-6, 6, (9, 3))
    density = np.exp(-((site_positions(model.lattice)[..., None, :] - atoms) ** 2).sum(-1) / 4).sum(-1)
    estimate = Estimate(my_rows(team, density).astype(model.dtype), 10.0)
    reference = map_reference(data, model, estimate)
    batch = next(iter(made.shots().batches(0, 4)))
    frames = next(frames_of(batch, "counts", data, reference))
    frames = replace(frames, pixels=replace(frames.pixels, background=frames.pixels.response + 1))
    start = Unknowns.of(data.parameters, batch, frames.shots, data.about.size)
    return data, model, estimate, reference, frames, start


@pytest.mark.mpi
def test_the_table_follows_a_direct_sum_at_a_shifted_resized_and_turned_shot(team):
    data, model, estimate, reference, frames, start = posed(team)
    values = np.tile([0, 0, 0.02, -0.03, 0.04, -0.05, 0.2, -0.1], (4, 1))
    found = linearised(frames, start.at(values), reference, 40.0).intensity
    pixels = frames.pixels.vectors.T + np.r_[values[0, SHIFT], 0]
    angle = np.linalg.norm(values[0, ROTATION])
    axis = values[0, ROTATION] / angle
    turned = pixels * np.cos(angle) + np.cross(axis, pixels) * np.sin(angle)
    turned += np.outer(pixels @ axis, axis) * (1 - np.cos(angle))
    s = np.exp(-0.05) * turned @ frames.rotations[0] / data.about.size
    factors = direct_sum(model.lattice, all_rows(team, estimate.density), s) * np.exp(-2.5 * (s * s).sum(1))
    floor = UNSURE * reference.profile.falling(np.linalg.norm(s, axis=1))
    expected = abs(factors * data.amplitude_unit) ** 2 + floor
    inner = frames.pixels.radii < 0.85 * reference.radius
    assert np.median(abs(found[0] / expected - 1)[inner]) < 0.005
    assert np.linalg.norm((found[0] - expected)[inner]) < 0.01 * np.linalg.norm(expected[inner])


def test_the_gradient_by_each_unknown_matches_finite_differences():
    *_, reference, frames, start = posed(Team())
    start = start.at(np.tile([np.log(0.1), 0.1, 0, 0, 0, 0.02, 0.1, -0.1], (4, 1)))
    gradient = linearised(frames, start, reference, 6.0).gradient.sum(1)
    for unknown, step in enumerate([1e-2, 1e-2, *[5e-4] * 4, 3e-3, 3e-3]):
        change = step * np.eye(8)[unknown]
        up, down = (
            linearised(frames, start.at(start.values + c), reference, 6.0).cost for c in (change, -change)
        )
        scale = abs(gradient[:, unknown]).max()
        np.testing.assert_allclose((down - up) / (2 * step), gradient[:, unknown], atol=0.01 * scale)


@pytest.mark.parametrize("shape", [2.0, 44.0])
def test_the_likelihood_is_scipys_negative_binomial(shape):
    rng = np.random.default_rng(0)
    expected = (10 ** rng.uniform(-2, 4, (3, 50))).astype("f4")
    counts, folds = rng.poisson(expected).astype("f4"), rng.integers(0, 3, (3, 50)).astype("u1")
    mean = (expected + FAINTEST).astype(float)
    terms = stats.nbinom.logpmf(counts, shape, shape / (shape + mean)) + gammaln(counts.astype(float) + 1)
    sums = np.c_[(terms * (folds != SCORED)).sum(1), (terms * (folds == SCORED)).sum(1)]
    np.testing.assert_allclose(log_likelihoods(counts, expected, folds, shape), sums, atol=1e-3)
