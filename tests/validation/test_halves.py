"""Which halves each kind of data gets, and what they show."""

from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.io.files.truth import write_truth
from speden_hpc.parallel.team import Team
from speden_hpc.validation.half_intensities import half_intensities
from tests.support.problems import BRIEF, observations_at, reduced, scored, simulation, solved

WITH_HALVES = BRIEF | {"validation.halves": None}


@pytest.mark.parametrize(
    ("experiment", "halves"),
    [({"shots": 60}, "shots"), ({}, "photons"), ({"shots": 1, "orientations": "pattern"}, "photons")],
)
@pytest.mark.mpi
def test_counts_get_half_maps(team, experiment, halves):
    summary = solved(team, simulation(**experiment), **WITH_HALVES).summary
    assert (summary["halves"], summary["half_set_note"]) == (halves, "")
    assert np.isfinite(summary["shells"]["fsc"]).sum() >= 10 and summary["cc_half"] > 0.9


@pytest.mark.parametrize("forced", [None, True])
def test_few_shots_that_are_no_counts_say_why_they_have_no_half_maps_that_count(forced):
    summary = solved(Team(), simulation(photons=0), **BRIEF | {"validation.halves": forced}).summary
    assert "10 shots are too few to halve, and they are not photon counts" in summary["half_set_note"]
    assert (summary["shells"]["fsc"] is not None) == bool(forced)
    assert "The half maps agree" not in [check["name"] for check in summary["checks"]]
    assert "estimate" in summary["resolution_criterion"] or summary["verdict"] == "unreliable"


def test_the_halves_of_a_dim_pattern_agree_less_than_those_of_a_bright_one():
    bright, dim = (
        solved(Team(), simulation("chain:60:1", shots=1, orientations="pattern", photons=photons)).summary
        for photons in (1e6, 300)
    )
    assert np.mean(bright["shells"]["fsc"][-4:]) > np.mean(dim["shells"]["fsc"][-4:]) + 0.1
    assert bright["cc_half"] > 0.99 > 0.9 > dim["cc_half"]


def test_cc_half_and_r_split_of_speckle_under_known_noise():
    """Full speckle has a variance of 1, and a half with n photons adds 1/n."""
    rng, data, photons = np.random.default_rng(0), reduced(Team(), simulation())[0], 50
    places = (np.indices((40, 20, 40)).reshape(3, -1).T - (19.5, -0.5, 19.5)) / 2
    truth, weight = rng.exponential(size=len(places)), np.full(len(places), 2.0 * photons)
    counted = replace(observations_at(places), weight=weight, intensity=rng.poisson(weight * truth) / weight)
    data = replace(data, about=replace(data.about, size=1, s_max=18)).with_observations(counted)
    found = half_intensities(data, "photons", 1)
    assert 1 - found.cc_half[-1] == pytest.approx(1 / (1 + photons), rel=0.1)
    # The mean of |I₁ − I₂| is √(2/π) · √(2 I / n), and that of √I is √π / 2.
    assert found.r_split[-1] == pytest.approx((2 * photons) ** -0.5, rel=0.03)


@pytest.mark.parametrize(("model", "is_right"), [("chain:150:1", True), ("chain:150:2", False)])
def test_on_noisy_shots_a_model_is_judged_by_halves_that_have_not_seen_it(tmp_path, model, is_right):
    made = simulation("chain:150:1", shots=100, photons=3000)
    write_truth(tmp_path / "model.npz", simulation(model).atoms, np.ones(1))
    solution = solved(Team(), made, start=str(tmp_path / "model.npz"))
    summary = solution.summary
    assert summary["r_free"] > 0.3 and summary["r_free"] < 1.15 * summary["perfect_map"]["r_free"]
    assert (scored(Team(), solution, made).mean_fsc > 0.9) == is_right
    assert (summary["verdict"] == "reliable" and summary["resolution"] < 4.5) == is_right
