from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.observations.observations import Subset
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.split import Split
from speden_hpc.parallel.team import Team
from tests.support.direct import all_rows, my_rows
from tests.support.problems import observations_at

ABOUT = Provenance("made up", "none", 1000, "frames", "angstrom", True, 1.0, 10.0, 0.05, 0)
PIXELS = np.c_[(np.indices((101, 101)).reshape(2, -1).T - 50) / 5.01, np.zeros(101**2)]


def subsets_of(split, shots, pixels=PIXELS):
    patches, places = split.patches(pixels)
    return split.subsets(shots, places)[:, patches]


def test_every_shot_gives_patches_with_their_mates_to_both_sets_but_never_its_central_speckle():
    subsets, radii = subsets_of(Split(ABOUT), np.arange(200)), np.linalg.norm(PIXELS, axis=1)
    np.testing.assert_array_equal(subsets, subsets[:, ::-1])
    assert (subsets[:, radii < 2.2] < Subset.FREE).all()
    for held in (Subset.FREE, Subset.TUNING):
        assert (subsets[:, radii > 4.5] == held).mean(0) == pytest.approx(0.05, abs=0.011)
        assert (subsets == held).any(1).mean() > 0.95


def test_a_pixel_keeps_its_set_in_any_batch_and_at_any_resolution():
    whole, inner = subsets_of(Split(ABOUT), np.arange(40)), np.linalg.norm(PIXELS, axis=1) < 6
    np.testing.assert_array_equal(
        subsets_of(Split(ABOUT), np.arange(17, 40), PIXELS[inner]), whole[17:, inner]
    )


@pytest.mark.parametrize("period", [2, 3, 4, 10])
def test_no_rhythm_of_the_run_follows_the_halves(period):
    shots = np.arange(4000)
    halves, others = (Split(replace(ABOUT, seed=seed)).halves(shots) for seed in (0, 1))
    assert halves.sum() == 2000
    assert [halves[shots % period == k].mean() for k in range(period)] == pytest.approx(
        [0.5] * period, abs=0.08
    )
    assert np.mean(halves == others) == pytest.approx(0.5, abs=0.05)


def test_a_half_is_halved_again_and_keeps_its_held_out_patches():
    shots, split = np.arange(400), Split(ABOUT)
    whole, half = subsets_of(split, shots), subsets_of(split.of_half(1), shots)
    is_own = split.halves(shots) == 1
    assert (half[~is_own] == Subset.UNUSED).all()
    np.testing.assert_array_equal(half[is_own].clip(1), whole[is_own])
    assert np.bincount(split.of_half(1).halves(shots))[:2].tolist() == [100, 100]


@pytest.mark.mpi
@pytest.mark.parametrize(("depth", "size"), [(0, 30), (1, 30), (0, 6)])
def test_patches_of_a_pattern_or_volume_hold_their_mates_on_any_ranks(team, depth, size):
    about = replace(ABOUT, layout="volume", shots=1, size=size, s_max=1)
    vectors = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * [1, 1, depth]
    whole = observations_at(np.r_[vectors, -vectors])
    marked = Split(about).completed(Team(), whole, about, None)
    split = Split(about).completed(team, whole.each(lambda column: my_rows(team, column)), about, None)
    np.testing.assert_array_equal(all_rows(team, split.subset), marked.subset)
    np.testing.assert_array_equal(*marked.subset.reshape(2, -1))
    for held in (Subset.FREE, Subset.TUNING):
        assert 0.015 < np.mean(marked.subset == held) < (0.035 if size == 30 else 0.15)
    assert marked.radii[marked.is_held_out].min() > 2 / size
