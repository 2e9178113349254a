from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.parallel.team import Team
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.validation import half_maps
from speden_hpc.validation.resolution import (
    Signal,
    direction_warnings,
    estimated,
    expected_fsc,
    half_bit,
    in_the_worst_direction,
    outline_only,
    range_by_direction,
)
from speden_hpc.validation.verdict import one_body_wins, shows_detail, starts_agree
from tests.support.problems import simulation, solved

S = (np.arange(8) + 0.5) / 32
SOUND = Signal(S, 0.25, np.full(8, 1e12), np.ones(8), np.ones(8), np.ones(8))
SIZE = 32


def starts(curve):
    return Phases(None, np.ones(4), np.ones(4), np.ones(4, bool), curve, curve)


def test_the_half_bit_threshold_is_where_the_whole_has_half_a_bit_in_each_voxel():
    """A half's signal-to-noise ratio is then (√2 − 1) / 2."""
    ratio = (2**0.5 - 1) / 2
    assert half_bit(SOUND.voxels) == pytest.approx(ratio / (1 + ratio), abs=1e-4)
    assert half_bit(np.array([100.0])) > 0.3
    found = estimated(replace(SOUND, half_fsc=1 - 4 * S))
    assert 1 / found.length == pytest.approx((1 - ratio / (1 + ratio)) / 4, rel=1e-3)
    assert "half-bit" in found.criterion


def test_the_expected_fsc_is_that_of_the_mean_of_two_noisy_copies_with_their_original():
    truth, one, other = np.random.default_rng(0).standard_normal((3, 8, 200_000))
    one, other = (truth + noise * np.arange(1, 9)[:, None] / 2 for noise in (one, other))
    halves, true = (
        np.array([np.corrcoef(*rows)[0, 1] for rows in zip(*pair, strict=True)])
        for pair in ((one, other), (one + other, truth))
    )
    assert expected_fsc(replace(SOUND, half_fsc=halves)) == pytest.approx(true, abs=0.01)


def test_a_worse_half_set_fsc_never_improves_the_resolution():
    rng, changes = np.random.default_rng(0), 0
    for _ in range(3000):
        better = np.clip(np.linspace(1, rng.uniform(-0.5, 1), 8) + rng.normal(0, 0.15, 8), -1, 1)
        worse = better - rng.exponential(rng.uniform(0.01, 0.6), 8) * (rng.random(8) < rng.random())
        resolution, coarser = (estimated(replace(SOUND, half_fsc=each)).length for each in (better, worse))
        assert coarser >= resolution
        changes += coarser > resolution
    assert changes > 300


def test_halves_that_share_nothing_fail_the_map_and_leave_the_coarsest_shell():
    found = estimated(replace(SOUND, half_fsc=np.zeros(8)))
    assert found.length == 1 / S[0]
    assert not shows_detail(found, SIZE, 0.25, True).passed
    assert shows_detail(estimated(SOUND), SIZE, 0.25, True).passed


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("photons", {"photons": np.array([np.nan, 1e6, 1e6, 1, 0.25, 0, 0, 0])}),
        ("starts", {"starts_fsc": np.repeat([1.0, 0], 4)}),
        ("free set", {"free_correlation": np.array([np.nan, 1, 1, 0.5, 0, -0.5, 0.3, np.nan])}),
        ("map against halves", {"map_fsc": np.repeat([2 * 0.17157, 0], 4)}),
        ("orientations", {"blurred_beyond": 1 / 8}),
    ],
)
def test_halves_that_agree_claim_no_more_than_any_other_evidence_allows(name, change):
    found = estimated(replace(SOUND, **change))
    assert found.length == found.limits[name] == pytest.approx(8, rel=1e-3)
    assert found.limits["half maps"] == 4


def test_one_poor_shell_of_the_free_set_does_not_end_the_resolution():
    assert estimated(replace(SOUND, free_correlation=np.array([1, 1, 1, -0.2, 1, 1, 1, 1]))).length == 4


def test_without_half_maps_the_resolution_is_called_an_estimate():
    assert "estimate" in estimated(replace(SOUND, half_fsc=None)).criterion
    assert "estimate" not in estimated(SOUND).criterion


def test_the_starts_are_judged_within_the_resolution_and_more_is_asked_without_halves_of_the_shots():
    assert starts_agree(starts(np.full(8, 0.82)), 1, np.full(8, 0.8)).passed
    assert not starts_agree(starts(np.full(8, 0.82)), 1, None).passed
    assert starts_agree(starts(np.full(8, 0.86)), 1, None).passed
    assert starts_agree(starts(np.repeat([0.95, 0], 4)), 0.5, None).passed
    assert not starts_agree(starts(np.repeat([0.86, 0], 4)), 0.5, None).passed


def test_over_the_holes_of_a_few_shots_the_starts_must_agree_in_all_shells():
    fading = starts(np.repeat([1.0, 0.8], 4))
    assert starts_agree(fading, 0.5, None).passed
    assert not starts_agree(fading, 0.5, None, has_holes=True).passed
    assert starts_agree(starts(np.full(8, 0.96)), 0.5, None, has_holes=True).passed


def test_one_shell_of_the_half_maps_ends_the_resolution_only_if_it_is_low_beyond_its_noise():
    dipping = replace(SOUND, half_fsc=np.array([1, 1, 1, 1, 1, -0.1, 0.9, 0.9]))
    assert estimated(replace(dipping, voxels=np.full(8, 16))).length == 4
    assert 32 / 5.5 < estimated(replace(dipping, voxels=np.full(8, 1600))).length < 32 / 4.5


def test_a_rival_body_fails_the_map_only_if_its_outline_differs():
    assert one_body_wins(np.array([np.nan, 0.9, 0.7])).passed
    assert "ambiguous" in one_body_wins(np.array([np.nan, 0.9, -0.3])).warning


def test_a_shared_error_leaves_the_outline_and_never_refines_the_resolution():
    assert outline_only(estimated(SOUND), 40).length == 20
    assert outline_only(estimated(replace(SOUND, half_fsc=np.zeros(8))), 40).length == 64


def test_one_poor_cone_gives_the_range_and_a_warning_and_limits_found_orientations():
    cones = np.ones((13, 8))
    cones[:, :2] = np.nan
    assert not direction_warnings(range_by_direction(SOUND, cones))
    cones[5] = np.repeat([2 * 0.17157, 0], 4)
    assert range_by_direction(SOUND, cones) == pytest.approx((4, 8), rel=1e-3)
    assert "from 4 to 8" in direction_warnings((4, 8))[0]
    assert [in_the_worst_direction(estimated(SOUND), (4, worst)).length for worst in (5, 8)] == [4, 8]


def test_the_summary_states_the_resolution_at_which_the_half_maps_part(monkeypatch):
    def falling(*_):
        curve = np.repeat([1.0, 0], 7)
        return half_maps.HalfSets(half_maps.Halves("shots"), curve, curve)

    monkeypatch.setattr("speden_hpc.method.reconstruct.compared_halves", falling)
    summary = solved(Team(), simulation(), **{"search.starts": 2, "refine.iterations": 4}).summary
    shell = 7.5 - np.interp(1 / summary["resolution"], summary["shells"]["s"], summary["shells"]["half_bit"])
    assert summary["resolution"] == pytest.approx(14 * summary["data_resolution"] / shell, rel=0.01)
    assert "half maps" in summary["resolution_criterion"]
