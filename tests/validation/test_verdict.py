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
    outline_only,
    range_by_direction,
)
from speden_hpc.validation.verdict import phases_confirmed
from tests.support.problems import BRIEF, simulation, solved

S = (np.arange(8) + 0.5) / 32
SOUND = Signal(S, 0.25, np.ones(8), np.ones(8), None, 1.0, None, np.ones(8))


def judged(half_fsc, agreement=1.0):
    starts = np.full(8, agreement)
    phases = Phases(None, np.ones(4), np.ones(4), np.ones(4, bool), starts, starts)
    passed = all(check.passed for check in phases_confirmed(phases, None, half_fsc))
    return passed, estimated(replace(SOUND, starts_fsc=starts, half_fsc=half_fsc)).length


def test_a_worse_half_set_fsc_never_improves_the_resolution_or_the_verdict():
    rng, changes = np.random.default_rng(0), np.zeros(2)
    for _ in range(3000):
        better = np.clip(np.linspace(1, rng.uniform(-0.5, 1), 8) + rng.normal(0, 0.15, 8), -1, 1)
        worse = better - rng.exponential(rng.uniform(0.01, 0.6), 8) * (rng.random(8) < rng.random())
        agreement = rng.uniform(0.65, 1)
        (passed, resolution), (still_passed, coarser) = judged(better, agreement), judged(worse, agreement)
        assert passed >= still_passed
        assert coarser >= resolution
        changes += passed > still_passed, coarser > resolution
    assert changes.min() > 300


def test_halves_that_share_nothing_fail_the_map_and_leave_the_coarsest_shell():
    assert judged(np.ones(8)) == (True, 4)
    assert judged(np.zeros(8)) == (False, 1 / S[0])
    assert judged(np.array([1, 1, 0, 0, 0, 0, 0, 0]))[1] == pytest.approx(32 / 2)


def test_starts_that_agree_beyond_the_last_photons_do_not_set_the_resolution():
    photons = np.array([np.nan, 1e6, 1e6, 1e6, 0, 0, 0, 0])
    assert estimated(replace(SOUND, half_fsc=None, photons=photons)).length == pytest.approx(32 / 4, 1e-4)


def test_without_halves_a_free_set_that_lacks_the_predicted_speckle_coarsens_the_resolution():
    signal = replace(SOUND, half_fsc=None, starts_fsc=np.linspace(1, 0.6, 8))
    assert estimated(signal).length == 4
    assert estimated(replace(signal, free_slope=0.3)).length > 4.5
    assert estimated(replace(signal, completeness=np.full(8, 0.4))).length > 6


def test_halves_that_agree_claim_no_more_than_the_free_shots_show():
    shown = np.array([np.nan, 1, 0.4, 1, 0.1, -0.5, 0.3, np.nan])
    assert 7 < estimated(replace(SOUND, free_correlation=shown)).length < 9
    one_poor_shell = np.array([1, 1, 1, -0.2, 1, 1, 1, 1])
    assert estimated(replace(SOUND, free_correlation=one_poor_shell)).length == 4


def test_without_halves_more_is_asked_of_the_starts():
    assert judged(np.full(8, 0.6), agreement=0.82)[0]
    assert not judged(None, agreement=0.82)[0]
    assert judged(None, agreement=0.86)[0]


def test_starts_on_one_pattern_count_for_less():
    signal = replace(SOUND, half_fsc=None, starts_fsc=np.linspace(1, 0.55, 8))
    assert estimated(signal).length == 4
    assert estimated(replace(signal, kind="pattern")).length > 4.5


def test_a_shared_error_leaves_the_outline_and_never_refines_the_resolution():
    assert outline_only(estimated(SOUND), 40).length == 20
    assert outline_only(estimated(replace(SOUND, half_fsc=np.zeros(8))), 40).length == 64


def test_one_poor_cone_gives_the_range_and_a_warning():
    cones = np.ones((13, 8))
    cones[:, :2] = np.nan
    assert not direction_warnings(range_by_direction(SOUND, cones))
    cones[5, 4:] = 0
    assert range_by_direction(SOUND, cones) == (4, 8)
    assert "from 4 to 8" in direction_warnings((4, 8))[0]


def test_the_summary_states_the_resolution_at_which_the_half_maps_part(monkeypatch):
    def falling(solved, *_):
        curve = np.where(np.arange(solved.data.shells) < 2, 1.0, 0.0)
        return half_maps.HalfSets(curve, counts=True, corrected=curve)

    monkeypatch.setattr("speden_hpc.method.reconstruct.compared_halves", falling)
    summary = solved(Team(), simulation(), **{"search.starts": 2, "refine.iterations": 4}).summary
    assert summary["resolution"] == pytest.approx(2 / sum(summary["shells"]["s"][1:3]), rel=0.01)
    assert "half maps" in summary["resolution_criterion"]


@pytest.mark.parametrize("forced", [None, True])
def test_too_few_shots_for_the_half_set_fsc_to_count_are_named(forced):
    summary = solved(Team(), simulation(), **BRIEF | {"validation.halves": forced}).summary
    assert "10 shots are too few" in summary["half_set_note"]
    assert (summary["shells"]["fsc"] is not None) == bool(forced)
    assert "The half maps agree" not in [check["name"] for check in summary["checks"]]
