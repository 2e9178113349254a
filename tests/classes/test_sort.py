from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.classes.sort import sorted_shots
from speden_hpc.diffraction.some_shots import shots_of_class
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.prepare import Search
from tests.support import unoriented as made
from tests.support.mixtures import CAMERA, CLOSED, OPEN, OTHER, mixture


def shots_of(counts, rotations=None):
    arrays = {"vectors": CAMERA.vectors, "mask": ~CAMERA.good, "response": CAMERA.response}
    return shots_from_arrays(counts, orientations=rotations, need_orientations="or find", **arrays)


def sorted_(team, counts, rotations=None, wanted=None):
    shots, store = shots_of(counts, rotations), Store(team)
    settings, split = made.settings_and_split(shots)
    found = sorted_shots(Search(Stream(team, shots), split, settings), wanted, store.child("orient"), store)
    if found is None:
        return None, None
    return found, np.concatenate(team.gather_all((found.chances.argmax(1) + 1) * (found.weights > 0.5)))


def test_two_states_with_no_orientations_are_found_and_sorted():
    counts, truth, _ = mixture([OPEN, CLOSED], [0.65, 0.35], 600)
    found, labels = sorted_(Team(), counts)
    assert np.mean(labels == truth) > 0.97
    assert found.shares.values == pytest.approx([0.65, 0.35], abs=0.06)
    assert all(pair.separates for pair in found.separation.pairs)


@pytest.mark.mpi
@pytest.mark.usefixtures("up_to_three_ranks")
def test_three_particles_with_given_orientations_are_numbered_by_falling_share(team):
    counts, truth, rotations = mixture([OPEN, CLOSED, OTHER], [0.5, 0.32, 0.18], 700)
    assert np.mean(sorted_(team, counts, rotations)[1] == truth) > 0.97


def test_size_and_junk_make_no_class():
    counts, _, rotations = mixture([OPEN], [1], 500, sizes=0.06)
    rng, radii = np.random.default_rng(3), np.linalg.norm(CAMERA.vectors, axis=1)
    x = 2 * np.pi * radii * rng.uniform(3, 9, (150, 1))
    droplets = ((np.sin(x) - x * np.cos(x)) / x**3) ** 2
    counts[:150] = rng.poisson(1e4 * droplets / droplets[:, CAMERA.good].sum(1, keepdims=True))
    assert sorted_(Team(), counts, rotations)[0] is None


def test_a_continuous_change_gives_classes_in_order_that_do_not_separate():
    steps = np.linspace(0, 1, 12)
    states = [np.r_[OPEN[:7], OPEN[7:] + step * np.array([3.5, 0, 0])] for step in steps]
    counts, truth, rotations = mixture(states, np.full(12, 1 / 12), 900)
    found, labels = sorted_(Team(), counts, rotations, wanted=3)
    along = np.diff([truth[labels == k + 1].mean() for k in found.separation.order])
    assert (np.abs(along) > 2).all()
    assert along[0] * along[1] > 0
    assert not any(pair.separates for pair in found.separation.pairs)


def test_a_shot_keeps_its_frame_its_half_and_its_held_out_patches_in_its_class():
    counts, truth, rotations = mixture([OPEN, CLOSED], [0.5, 0.5], 60)
    shots, chosen = shots_of(counts, rotations), np.flatnonzero(truth == 2)
    own, split = shots_of_class(shots, truth, 2), made.settings_and_split(shots)[1]
    batches = list(own.batches(3, own.count))
    np.testing.assert_allclose(
        np.concatenate([each.rotations for each in batches]), rotations[chosen[3:]], atol=1e-6
    )
    np.testing.assert_array_equal(batches[0].frames[0][CAMERA.good], counts[chosen[3]][CAMERA.good])
    places = split.patches(CAMERA.vectors)[1]
    np.testing.assert_array_equal(
        replace(split, numbers=own.among).subsets(np.arange(own.count), places), split.subsets(chosen, places)
    )
