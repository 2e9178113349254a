from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.base.errors import InputError, StoppedError
from speden_hpc.diffraction.point_groups import point_group
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.store import Saver, Store
from speden_hpc.shots.ab_initio import find, prepare, schedule
from speden_hpc.shots.ab_initio.find import find_orientations
from tests.support import unoriented as made
from tests.support.direct import all_rows
from tests.support.unoriented import S_MAX, SIZE, errors_degrees

CAMERA = made.detector()


def oriented(frames, team=None, store=None, quantity="counts", **options):
    team = team or Team()
    shots = made.shots_of(CAMERA, frames, quantity)
    settings, split = made.settings_and_split(shots, **options)
    found = find_orientations(prepare.Search(Stream(team, shots), split, settings), store or Store(team))
    return replace(found, table=found.table.each(lambda column: all_rows(team, column)))


def exposed(count, photons, positions=None):
    """The true rotations and fluences, and the counts."""
    rng = np.random.default_rng(2)
    true = made.random_rotations(count)
    fluences = np.exp(0.5 * rng.normal(size=count))
    frames = made.expected_frames(made.atoms() if positions is None else positions, CAMERA, true, photons)
    return true, fluences, rng.poisson(frames * fluences[:, None])


@pytest.mark.mpi
def test_bright_shots_are_oriented_off_the_grid_in_one_frame_for_both_halves(team):
    true, fluences, counts = exposed(120, 3e4)
    found = oriented(counts, team)
    assert found.succeeded
    errors = errors_degrees(found.table.orientations, true)
    assert np.percentile(errors, 90) < 2.5  # the grid's step is 9°
    assert np.median(errors) / 4 < found.accuracy_degrees < 2 * np.median(errors)
    assert np.std(np.log(found.table.scales / fluences)) < 0.05
    assert (found.table.background, found.table.weights) == (None, None)
    assert found.convergence[-1] > found.convergence[0]


def test_junk_is_told_from_particles_and_a_streak_is_found():
    rng = np.random.default_rng(3)
    true, _, counts = exposed(300, 2000)
    x = 2 * np.pi * np.linalg.norm(CAMERA.vectors, axis=1) * rng.uniform(0.25, 0.5, (30, 1)) * SIZE
    droplets = ((np.sin(x) - x * np.cos(x)) / x**3) ** 2 * CAMERA.good
    counts[:30] = rng.poisson(3000 * droplets / droplets.sum(1, keepdims=True))
    streak = 25.0 * (np.abs(CAMERA.vectors[:, 0] * SIZE - 0.2) < 0.2) * CAMERA.good
    found = oriented(counts + rng.poisson(streak, counts.shape))
    assert found.succeeded
    assert np.median(errors_degrees(found.table.orientations[30:], true[30:])) < 3
    assert np.mean(found.table.weights[:30] < 0.5) > 0.9
    assert np.mean(found.table.weights[30:] < 0.5) < 0.03
    used = np.linalg.norm(CAMERA.vectors, axis=1) <= S_MAX
    assert np.abs(found.table.background - streak)[used].sum() < 0.3 * streak[used].sum()


def test_shots_beyond_the_working_set_are_oriented_too_and_intensities_need_no_photons(monkeypatch):
    monkeypatch.setattr(prepare, "SURVEYED_SHOTS", 128)
    monkeypatch.setattr(prepare, "MOST_VALUES", 1)
    true = made.random_rotations(300)
    found = oriented(made.expected_frames(made.atoms(), CAMERA, true, 1e-9), quantity="intensity")
    assert np.percentile(errors_degrees(found.table.orientations, true), 95) < 2.5


def test_a_point_group_orients_a_few_shots_in_its_standard_frame():
    group = point_group("T")
    tilt = made.random_rotations(1, seed=5)[0]
    true, _, counts = exposed(24, 1e4, made.atoms(3, group=group.matrices) @ tilt)
    found = oriented(counts, symmetry="T")
    assert found.succeeded
    assert np.median(errors_degrees(found.table.orientations, true, group.matrices)) < 2


def test_a_wrong_point_group_is_named(monkeypatch):
    monkeypatch.setattr(find, "MOST_ATTEMPTS", (1, 1))
    assert "contradict the symmetry O" in oriented(exposed(120, 3e4)[2], symmetry="O").failure


def test_shots_of_particles_that_all_differ_are_reported_as_not_oriented(monkeypatch):
    monkeypatch.setattr(find, "MOST_ATTEMPTS", (2, 2))
    monkeypatch.setattr(schedule, "SEARCH_WINDOWS", 5)
    same = np.eye(3)[None]
    frames = [made.expected_frames(made.atoms(seed=seed), CAMERA, same, 3000)[0] for seed in range(200)]
    found = oriented(np.random.default_rng(0).poisson(frames))
    assert not found.succeeded
    assert "were not found" in found.failure
    assert found.attempts == 2


def test_empty_frames_are_reported_as_not_oriented(monkeypatch):
    monkeypatch.setattr(find, "MOST_ATTEMPTS", (1, 1))
    found = oriented(np.zeros((20, len(CAMERA.good))))
    assert not found.succeeded
    assert np.isfinite(found.table.orientations).all() and np.isfinite(found.table.scales).all()


def test_a_stopped_search_carries_on_to_the_same_rotations():
    counts = exposed(120, 3e4)[2]
    saves = []

    def save(stopping):
        saves.append(stopping)
        if len(saves) == 4:
            raise StoppedError("stopped")

    stopped = Store(Team(), saver=Saver(save, seconds=0))
    with pytest.raises(StoppedError):
        oriented(counts, store=stopped)
    resumed = oriented(counts, store=stopped)
    after_resume = len(saves)
    whole = oriented(counts, store=Store(Team(), saver=Saver(save, seconds=0)))
    np.testing.assert_array_equal(resumed.table.orientations, whole.table.orientations)
    assert len(saves) == 2 * after_resume  # so no step was done twice


def test_too_few_shots_or_pixels_are_refused():
    with pytest.raises(InputError, match="has 5 shots"):
        oriented(np.ones((5, len(CAMERA.good))))
    with pytest.raises(InputError, match="too few good pixels"):
        oriented(np.ones((20, len(CAMERA.good))), resolution=SIZE)
