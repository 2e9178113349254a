"""Faults that are planted in sound shots, which the first warning must name."""

from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.parallel.team import Team
from speden_hpc.simulate.shots import dense
from tests.support.problems import simulation, solved

QUICK = {"search.starts": 2, "search.iterations": 200, "refine.iterations": 20, "validation.halves": False}
MANY = {"shots": 60, "photons": 2e4, "fluence_spread": 0.5}


def summary_of(made, shots=None, **changes):
    return solved(Team(), made, shots, **QUICK | changes).summary


def test_sound_shots_get_no_warning_even_with_their_fit_turned_off():
    summary = summary_of(simulation(**MANY), **{"shots.background": False})
    assert (summary["verdict"], summary["warnings"]) == ("reliable", [])
    assert summary["r_free"] == pytest.approx(summary["perfect_map"]["r_free"], rel=0.2)


def test_a_background_that_is_left_unfitted_is_named():
    summary = summary_of(simulation(**MANY, background=0.5), **{"shots.background": False})
    assert summary["warnings"][0].startswith("A background is left unfitted")
    assert summary["verdict"] == "unreliable"


def test_half_of_the_size_is_named_and_leaves_only_the_outline():
    made = simulation(**MANY)
    summary = summary_of(made, size=made.setup.size / 2)
    assert summary["warnings"][0].startswith("The size is too small")
    assert (summary["verdict"], summary["resolution"]) == ("unreliable", made.setup.size / 2)


def test_one_view_is_named():
    summary = summary_of(simulation("chain:200:1", **MANY, orientations="series", wedge=179))
    assert summary["warnings"][0].startswith("The shots show the particle from too few views")
    assert summary["verdict"] == "unreliable"


@pytest.mark.parametrize("background", [None, True], ids=["as the data choose", "with a fitted background"])
def test_pure_noise_states_no_fine_resolution(background):
    made, rng = simulation(**MANY), np.random.default_rng(0)
    sound = made.shots()
    noise = rng.poisson(5, (sound.count, len(sound.detector.good)))

    def batches(*span):
        for batch in sound.batches(*span):
            yield replace(batch, frames=noise[batch.first :][: len(batch)].astype(dense(batch).dtype))

    summary = summary_of(made, replace(sound, batches=batches), **{"shots.background": background})
    assert summary["checks"][0]["value"] == pytest.approx(1, abs=0.1)
    assert summary["warnings"][0].startswith("The frames seem to hold only noise")
    assert summary["verdict"] == "unreliable"
    assert summary["resolution"] >= made.setup.size / 2
