"""Faults that are planted in sound shots, which the first warning must name."""

import re
from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import describe
from speden_hpc.reduction.stream import Stream
from speden_hpc.shots.survey import Sample
from speden_hpc.simulate.shots import dense
from speden_hpc.validation.causes.found_orientations import share_by_run
from tests.support.problems import BRIEF, scored, settings_for, simulation, solved

QUICK = {"search.starts": 2, "search.iterations": 200, "refine.iterations": 20, "validation.halves": False}
MANY = {"shots": 60, "photons": 2e4, "fluence_spread": 0.5}


def summary_of(made, shots=None, **changes):
    return solved(Team(), made, shots, **QUICK | changes).summary


def test_sound_shots_get_no_warning_even_with_their_fit_turned_off():
    summary = summary_of(simulation(**MANY), **{"shots.background": False})
    assert (summary["verdict"], summary["warnings"]) == ("reliable", [])
    assert summary["r_free"] == pytest.approx(summary["perfect_map"]["r_free"], rel=0.2)


@pytest.mark.parametrize(("level", "is_right"), [(0.5, True), (5, False)])
def test_a_background_that_is_left_unfitted_is_named_and_fails_the_map_that_it_spoils(level, is_right):
    made = simulation(**MANY, background=level)
    solution = solved(Team(), made, **QUICK | {"shots.background": False})
    assert re.match("A background .*left unfitted", solution.summary["warnings"][0])
    assert (scored(Team(), solution, made).mean_fsc > 0.95) == is_right
    assert (solution.summary["verdict"] == "reliable") == is_right


def spoilt(made, change):
    """With `change` applied to all the frames at once, as pictures."""
    sound = made.shots()
    frames = np.concatenate([dense(batch) for batch in sound.batches(0, sound.count)])
    frames = change(frames.reshape(-1, *made.setup.shape)).reshape(len(frames), -1).astype(np.float32)
    return replace(
        sound,
        batches=lambda *span: (replace(b, frames=frames[b.first :][: len(b)]) for b in sound.batches(*span)),
    )


@pytest.mark.mpi
@pytest.mark.parametrize("fit_scales", [None, False])
def test_a_frame_that_is_wrongly_scaled_and_kept_in_is_named(team, fit_scales):
    made = simulation(**MANY)
    shots = spoilt(made, lambda frames: frames * np.where(np.arange(60) == 41, 1000, 1)[:, None, None])
    summary = solved(
        team, made, shots, **BRIEF | {"shots.junk": False, "read.fit_scales": fit_scales}
    ).summary
    assert re.match(r"One frame outweighs the rest.* Shot 41 has [89]\d %", summary["warnings"][0])
    assert summary["verdict"] == "unreliable"


@pytest.mark.mpi
def test_copies_of_a_frame_that_are_kept_in_are_counted(team):
    made = simulation(**MANY)
    shots = spoilt(made, lambda frames: frames[np.where(np.arange(60) % 2, 0, np.arange(60))])
    summary = solved(team, made, shots, **BRIEF | {"shots.junk": False}).summary
    assert summary["warnings"][0].startswith("50 % of the frames that were used are copies")
    assert summary["verdict"] == "unreliable"


def test_a_moved_panel_is_named_with_its_place():
    def moved(frames):
        rows, columns = np.array(frames.shape[1:]) // 2
        frames[:, : rows - 2, : columns - 2] = frames[:, 2:rows, 2:columns].copy()
        return frames

    made = simulation("chain:200:1", shots=100, photons=3e4)
    warning = summary_of(made, spoilt(made, moved))["warnings"][0]
    assert warning.startswith("One part of the detector") and "It lies 45° from +x" in warning


def test_a_detector_with_a_dead_time_is_named():
    made, rng = simulation(**MANY), np.random.default_rng(0)
    shots = spoilt(made, lambda frames: rng.binomial(frames.astype(int), 1 / (1 + frames / 100)))
    assert summary_of(made, shots)["warnings"][0].startswith("The detector seems not linear")


def test_a_part_of_the_run_that_shows_another_particle_is_named():
    made = simulation(shots=120, photons=2e4)
    turned = spoilt(made, lambda frames: np.r_[frames[:90], frames[:89:-1]])
    summary = summary_of(made, turned, **{"shots.cycles": 0})
    assert any(each.startswith("Part 4 of 4 of the shots fits worse") for each in summary["warnings"])
    assert summary["misfit"]["by_run"][3]["value"] > 0.5 > abs(summary["misfit"]["by_run"][0]["value"])


def test_views_that_follow_the_run_are_told_from_random_ones():
    def share(**changes):
        made = simulation(shots=200, photons=100, **changes)
        settings = settings_for(made)
        split = Split(describe(made.shots(), settings))
        return share_by_run(
            Sample(Stream(Team(), made.shots()), split, split.about.s_max, settings), ShotTable()
        )

    assert share() < 0.01 and share(orientations="series") > 0.5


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
    shots = spoilt(made, lambda frames: rng.poisson(5, frames.shape))
    summary = summary_of(made, shots, **{"shots.background": background})
    assert summary["checks"][0]["value"] == pytest.approx(1, abs=0.1)
    assert summary["warnings"][0].startswith("The frames seem to hold only noise")
    assert summary["verdict"] == "unreliable"
    assert summary["resolution"] >= made.setup.size / 2
