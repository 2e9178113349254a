import numpy as np
import pytest

from speden_hpc.parallel.team import Team
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.validation import half_maps
from speden_hpc.validation.verdict import phases_confirmed, resolution_of
from tests.support.problems import BRIEF, simulation, solved

S = (np.arange(8) + 0.5) / 32


def judged(half_fsc, agreement=0.9, prtf=None):
    prtf = np.ones(8) if prtf is None else prtf
    phases = Phases(None, np.ones(4), np.ones(4), np.ones(4, bool), np.full(8, agreement), prtf)
    passed = all(check.passed for check in phases_confirmed(phases, None, half_fsc))
    return passed, resolution_of(S, 0.25, prtf, half_fsc, None)[0]


def test_a_worse_half_set_fsc_never_improves_the_resolution_or_the_verdict():
    rng, changes = np.random.default_rng(0), np.zeros(2)
    for _ in range(3000):
        better = np.clip(np.linspace(1, rng.uniform(-0.5, 1), 8) + rng.normal(0, 0.15, 8), -1, 1)
        worse = better - rng.exponential(rng.uniform(0.01, 0.6), 8) * (rng.random(8) < rng.random())
        others = rng.uniform(0.65, 1), np.linspace(1, rng.uniform(0.3, 1), 8)
        (passed, resolution), (still_passed, coarser) = judged(better, *others), judged(worse, *others)
        assert passed >= still_passed
        assert coarser >= resolution
        changes += passed > still_passed, coarser > resolution
    assert changes.min() > 300


def test_halves_that_share_nothing_fail_the_map_and_leave_the_coarsest_shell():
    assert judged(np.ones(8)) == (True, 4)
    assert judged(np.zeros(8)) == (False, 1 / S[0])
    assert judged(np.array([1, 0.6, 0.1, 0, 0, 0, 0, 0]))[1] == pytest.approx(32 / (1.5 + 0.457 / 0.5))


def test_the_summary_states_the_resolution_at_which_the_half_maps_part(monkeypatch):
    def falling(data, *_):
        return half_maps.HalfSets(np.where(np.arange(data.shells) < 2, 1, -0.714), counts=True)

    monkeypatch.setattr("speden_hpc.run.reconstruct.half_sets", falling)
    summary = solved(Team(), simulation(), **{"search.starts": 2, "refine.iterations": 4}).summary
    assert summary["resolution"] == pytest.approx(2 / sum(summary["shells"]["s"][1:3]))
    assert summary["verdict"] == "unreliable"


@pytest.mark.parametrize("forced", [None, True])
def test_too_few_shots_for_the_half_set_fsc_to_count_are_named(forced):
    summary = solved(Team(), simulation(), **BRIEF | {"validation.halves": forced}).summary
    assert "10 shots are too few" in summary["half_set_note"]
    assert (summary["shells"]["fsc"] is not None) == bool(forced)
    assert "The half maps agree" not in [check["name"] for check in summary["checks"]]
