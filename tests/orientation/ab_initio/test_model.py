from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.orientation.ab_initio.binning import BinnedShots
from speden_hpc.orientation.ab_initio.comparison import ShotComparison, no_tally
from speden_hpc.orientation.ab_initio.intensity import Cube
from speden_hpc.orientation.ab_initio.model import with_background, with_departures, with_mean
from speden_hpc.orientation.ab_initio.rings import Rings
from speden_hpc.orientation.ab_initio.views import ZONES, balanced, evenness, zone_shares
from speden_hpc.orientation.ab_initio.weights import weighted
from speden_hpc.orientation.ab_initio.working_set import read_working_set, survey
from speden_hpc.parallel.team import Team
from tests.support import unoriented as made

CAMERA = made.detector()


def surveyed(counts):
    source = BinnedShots(made.shots_of(CAMERA, counts), made.SIZE, made.S_MAX, 1.0)
    rings = Rings(source.bins, np.inf)
    working = read_working_set(Team(), source, len(counts), None)
    return working, rings, survey(Team(), working, rings, source.known_background())


def test_a_round_background_is_told_from_the_particle_by_the_spread_of_fluence():
    rng = np.random.default_rng(0)
    radii = np.linalg.norm(CAMERA.vectors, axis=1) * made.SIZE
    fluences = np.exp(0.6 * rng.normal(size=(1000, 1)))
    for level in (0.0, 1.0):
        working, rings, model = surveyed(rng.poisson(fluences * 300 * np.exp(-2 * radii) + level))
        model = replace(model, departures=np.zeros((1, 1, 1, 1)))
        for _ in range(4):
            tally = ShotComparison(weighted(working.frames, model, rings), model, rings).tally(np.ones(1000))
            model = with_background(with_mean(model, tally, rings), tally, rings, np.zeros(rings.count))
        np.testing.assert_allclose(model.background[rings.bin_radii > 3].mean(), level, rtol=0.15)


def test_half_sets_share_their_intensity_only_at_low_resolution():
    frames = made.expected_frames(made.atoms(), CAMERA, made.random_rotations(40), 1e4)
    _, rings, model = surveyed(frames)
    cube = Cube(4.0)
    cubes = np.full((2, 2, len(cube.inside)), 1000, np.float32)
    cubes[0, 0] = 0
    first, second = with_departures(
        Team(), model, replace(no_tally(rings, 0), cubes=cubes), cube, rings, 2.0
    ).departures
    inner = (cube.radii > 1) & (cube.radii < 1.5)
    outer = (cube.radii > 3) & (cube.radii < 4)
    np.testing.assert_allclose([first[inner], second[inner]], 0.5, atol=0.05)
    np.testing.assert_allclose(first[outer], 0, atol=0.05)
    np.testing.assert_allclose(second[outer], 1, atol=0.05)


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
    source = BinnedShots(made.shots_of(CAMERA, counts), made.SIZE, made.S_MAX, 1.0)
    halves = np.resize([0, 1, 1, 0, 2], len(counts))
    working, alone = (read_working_set(ranks, source, len(counts), halves) for ranks in (team, Team()))
    shots = working.frames.shots
    assert sorted(np.concatenate(team.gather_all(shots))) == list(range(len(counts)))
    assert team.sum(len(set(working.half_sets)) > 1) <= 1
    np.testing.assert_array_equal(working.frames.counts, alone.frames.counts[shots])
    np.testing.assert_array_equal(working.frames.exposures, alone.frames.exposures[shots])
    np.testing.assert_array_equal(working.places, alone.places[shots])
