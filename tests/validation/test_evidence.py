from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.commands.particle_size import suggested_size
from speden_hpc.comparison.fsc import crossing
from speden_hpc.diffraction.rotations import matrices_of, quaternions_of
from speden_hpc.observations.completeness import completeness_of
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.wilson import WilsonProfile
from speden_hpc.parallel.team import Team
from speden_hpc.validation.causes.convention import convention_warnings
from speden_hpc.validation.r_factors import Agreement, SpeckleFit, agreement_of
from speden_hpc.validation.verdict import predicts_free_set
from tests.support.direct import my_rows
from tests.support.problems import observations_at, simulation

ABOUT = Provenance("made up", "none", 1, "frames", "angstrom", True, 30, 1, 0.05, 0)


def ball(count, seed=0):
    vectors = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    return vectors[np.linalg.norm(vectors, axis=1) < 1]


@pytest.mark.mpi
def test_coverage_is_the_share_of_the_sphere_outside_a_missing_wedge(team):
    vectors = ball(400_000) * 1.1
    outside = abs(np.degrees(np.arctan(vectors[:, 2] / vectors[:, 0]))) < 60
    assert completeness_of(team, my_rows(team, vectors), 12, 1, 4, False).overall == 1
    share = completeness_of(team, my_rows(team, vectors[outside]), 20, 1, 4, False).overall
    assert 2 / 3 < share < 2 / 3 + 0.06  # cubes that the wedge only cuts count as measured


def test_wilsons_b_is_recovered():
    data = observations_at(ball(200_000) / 4)
    speckle = np.random.default_rng(1).exponential(size=len(data))
    data = replace(data, intensity=speckle * np.exp(-120 * data.radii**2 / 2))
    assert WilsonProfile.of(Team(), data, 40, 0.25).b_factor() == pytest.approx(120, rel=0.03)


def test_a_perfect_model_is_as_far_from_the_counts_as_noise_predicts_and_a_wrong_one_explains_nothing():
    data, rng = observations_at(ball(40_000)), np.random.default_rng(1)
    truth, wrong = 60 * rng.exponential(size=(2, len(data)))
    data = replace(data, intensity=rng.poisson(truth * data.weight) / data.weight)
    profile = WilsonProfile.of(Team(), data, 3, 1)
    good, bad = (agreement_of(Team(), data, model, profile, ABOUT, 1) for model in (truth, wrong))
    assert good.r_factor == pytest.approx(good.perfect.r_factor, rel=0.03)
    assert good.likelihood == pytest.approx(good.perfect.likelihood, rel=0.05)
    assert good.speckle.slope == pytest.approx(1, abs=0.03)
    assert bad.r_factor > 2 * bad.perfect.r_factor
    assert good.speckle.explained > 0.95 > 0.01 > bad.speckle.explained
    assert good.likelihood > 0 > bad.likelihood


def passes(photons, is_right, seed):
    data, rng = observations_at(ball(600, seed)), np.random.default_rng(seed)
    truth, other = photons * rng.exponential(size=(2, len(data)))
    data = replace(data, intensity=rng.poisson(truth * data.weight) / data.weight)
    profile = WilsonProfile(np.array([0.5]), np.array([photons]), np.ones(1))
    found = agreement_of(Team(), data, truth if is_right else other, profile, ABOUT, 1)
    return predicts_free_set(found).passed


@pytest.mark.parametrize("photons", [0.1, 1.0, 10.0])
def test_noise_in_the_free_set_gives_doubt_and_never_passes_a_wrong_model(photons):
    assert sum(passes(photons, False, seed) for seed in range(60)) <= 1
    assert (sum(passes(photons, True, seed) for seed in range(60)) > 55) == (photons == 10)


def test_a_patterns_few_free_patches_pass_if_the_usual_shell_is_predicted():
    free = Agreement(0.1, np.zeros(5), 1.0, SpeckleFit(0.17, 0.19, 0.04, 0.5, 1e4), np.zeros(5))
    good, poor = np.array([[np.nan, 0.96, 0.99, 1, -0.4], [np.nan, 0.9, 0.5, 0.2, -0.4]])
    assert predicts_free_set(free, "pattern", good).passed
    assert not predicts_free_set(free, "pattern", poor).passed
    assert not predicts_free_set(free, "frames", good).passed


def test_a_crossing_is_interpolated_and_a_lone_dip_is_not_one():
    s = np.arange(1.0, 7.0)
    assert crossing(s, np.array([1, 0.4, 0.9, 0.7, 0.3, 0.2]), 0.5) == pytest.approx(4.5)
    assert crossing(s, np.array([1, 0.9, np.nan, 0.8, 0.7, 0.6]), 0.5) is None


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda turns: turns, None),
        (lambda turns: turns.transpose(0, 2, 1), "Try --set data.invert_rotations=true."),
        (
            lambda turns: matrices_of(np.roll(quaternions_of(turns), -1, 1)),
            "Try --set data.quaternion_order=xyzw.",
        ),
    ],
)
def test_a_wrong_rotation_convention_is_named(spoil, advice):
    made = simulation("chain:300:1", shots=20, photons=1e4)
    shots = made.shots()
    spoilt = replace(
        shots, batches=lambda *span: (replace(b, rotations=spoil(b.rotations)) for b in shots.batches(*span))
    )
    warnings = convention_warnings(spoilt, made.setup.size, 0.25, "wxyz", False)
    assert [warning.splitlines()[-1] for warning in warnings] == ([advice] if advice else [])


@pytest.mark.parametrize("molecule", ["chain:300:1", "chain:1500:2", "paper:3"])
def test_the_autocorrelation_suggests_the_size(molecule):
    made = simulation(molecule, oversampling=4)
    assert suggested_size(made.shots()) == pytest.approx(made.setup.size, rel=0.25)
