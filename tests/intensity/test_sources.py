"""Both kinds of intensity, against direct sums."""

import numpy as np
import pytest

from speden_hpc.intensity.sources import map_intensity, merged_intensity
from speden_hpc.model.estimate import Estimate
from speden_hpc.particle.structure_factors import structure_factors
from tests.support.direct import all_rows, direct_sum, my_rows, site_positions
from tests.support.flawed import flawed
from tests.support.problems import reduced
from tests.support.unoriented import random_rotations

WARP = np.array([[0.95, 0.2, -0.1]])


def pixels_of(made):
    detector = made.shots().detector
    vectors = detector.vectors[detector.good]
    return vectors[np.linalg.norm(vectors, axis=1) < 0.95 / made.setup.resolution] * made.setup.size


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["positive", "complex"])
def test_a_map_is_followed_at_a_shifted_resized_and_turned_shot(team, kind):
    made, rng = flawed(shots=4), np.random.default_rng(0)
    data, model = reduced(team, made, density=kind)
    atoms, values = (
        rng.uniform(-6, 6, (9, 3)),
        np.exp(1j * rng.normal(size=9)) if kind == "complex" else np.ones(9),
    )
    density = np.exp(-((site_positions(model.lattice)[..., None, :] - atoms) ** 2).sum(-1) / 4) @ values
    estimate = Estimate(my_rows(team, density).astype(model.value_type), 10.0)
    pixels, rotation = pixels_of(made), random_rotations(1)
    found = map_intensity(data, model, estimate, 2.0).slices(0, pixels, rotation, WARP)[0]
    s = WARP[0, 0] * (pixels + np.r_[WARP[0, 1:], 0]) @ rotation[0] / data.about.size
    factors = direct_sum(model.lattice, all_rows(team, estimate.density), s) * np.exp(-2.5 * (s * s).sum(1))
    expected = abs(factors * data.amplitude_unit) ** 2 / 2
    # Linear interpolation leaves that much, and the fit allows every intensity an error of 3 %.
    assert np.median(abs(found / expected - 1)) < 0.02
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.mpi
def test_merged_shots_predict_a_view_that_none_of_them_had(team):
    made = flawed(shots=300, photons=1e5, fluence_spread=0)
    pixels, rotation = pixels_of(made), random_rotations(1)
    intensity = merged_intensity(reduced(team, made)[0], 1.0)
    expected = abs(structure_factors(made.atoms, pixels @ rotation[0] / made.setup.size)) ** 2
    one, other = (intensity.slices(half, pixels, rotation, np.eye(3)[:1])[0] for half in (0, 1))
    assert not np.array_equal(one, other)
    for found in (one, other):
        assert np.median(abs(np.log(found / expected * expected.sum() / found.sum()))) < 0.08
