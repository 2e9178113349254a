from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.stream import Stream
from speden_hpc.shots import background
from speden_hpc.shots.ab_initio.stage import Plan, Problem, Stage, StageState
from speden_hpc.shots.ab_initio.working_set import first_look, read_working_set
from speden_hpc.shots.fitter import Fitter
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.rotations.views import ZONES, balanced, evenness, zone_shares
from tests.support import unoriented as made

CAMERA = made.detector()


def working_set(team, counts):
    source = made.binned(CAMERA, counts)
    split = made.settings_and_split(source.shots)[1]
    return source, read_working_set(Stream(team, source.shots), source, split, len(counts))


def looked_at(counts):
    source, working = working_set(Team(), counts)
    return source.bins, working, *first_look(Team(), working.frames, source.bins, source.background(), None)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_round_background_is_told_from_the_particle_by_the_spread_of_fluence(level):
    rng = np.random.default_rng(0)
    radii = np.linalg.norm(CAMERA.vectors, axis=1) * made.SIZE
    fluences = np.exp(0.6 * rng.normal(size=(1000, 1)))
    bins, working, intensity, pattern = looked_at(rng.poisson(fluences * 3000 * np.exp(-2.5 * radii) + level))
    for _ in range(4):
        parts = Fitter(bins, intensity, pattern, Flaws(), 1.0, 0).compared(working.frames, ShotTable())
        sums = sum(background.sums_of(shots, np.ones(len(rows)), Flaws()) for rows, shots in parts)
        found = background.correction(sums, pattern, bins, intensity, has_speckle=True)
        pattern, intensity = found.pattern, found.intensity
    assert pattern[bins.radii > 3].mean() == pytest.approx(level, abs=0.15)


def test_half_sets_share_their_intensity_only_at_low_resolution():
    frames = made.expected_frames(made.atoms(), CAMERA, made.random_rotations(80), 1e4)
    bins, working, intensity, pattern = looked_at(frames)
    plan = Plan(4.0, 4.0, 0.9, minibatches=2, window=1, key=0, half_sets=2, joint_radius=2.5)
    stage = Stage(Problem(Team(), bins, working, made.NO_SYMMETRY, pattern, False), plan)
    state = stage.start(StageState(intensity, pattern, np.zeros(ZONES)))
    found = stage.step(replace(state, intensity=state.intensity.widened(4.0, 2))).intensity
    radii = found.cube.radii
    first, second = found.departures[:, found.cube.side // 2 :]
    inner, outer = ((radii > low) & (radii < low + 0.5) for low in (1, 3.3))
    assert np.std((first - second)[inner]) < 0.1 * np.std(first[inner])
    assert np.std((first - second)[outer]) > 0.4 * np.std(first[outer])


def test_crowded_views_are_noticed_and_made_less_likely():
    views = made.random_rotations(2000)[:, 2]
    assert evenness(zone_shares(views).sum(0), 1) > 0.98
    crowded = zone_shares(views[np.abs(views[:, 0]) > 0.9]).sum(0)
    assert evenness(crowded, 1) < 0.3
    along_x, along_y = zone_shares(np.eye(3)[:2]) @ balanced(np.zeros(ZONES), crowded, 8.0)
    assert along_x < along_y - 1


@pytest.mark.mpi
@pytest.mark.parametrize("has_holes", [False, True])
def test_at_most_one_rank_holds_shots_of_both_half_sets(team, has_holes):
    counts = np.random.default_rng(0).poisson(3, (41, len(CAMERA.good))).astype(float)
    if has_holes:
        counts[37, ::3] = np.nan
    working, alone = (working_set(ranks, counts)[1] for ranks in (team, Team()))
    frames, expected = working.frames, alone.frames[working.frames.shots]
    assert sorted(np.concatenate(team.gather_all(frames.shots))) == list(range(len(counts)))
    assert team.sum(len(set(frames.halves)) > 1) <= 1
    np.testing.assert_array_equal(frames.counts, expected.counts)
    np.testing.assert_array_equal(*np.broadcast_arrays(frames.exposures, expected.exposures))
    np.testing.assert_array_equal(working.places, alone.places[frames.shots])
