"""Quick forms of the paper's experiments, from the run files of `make paper`."""

import pytest

from benchmarks.paper import atoms, planes
from benchmarks.paper.molecules import molecule

QUICK = {"refine.iterations": 60}


@pytest.mark.mpi
@pytest.mark.parametrize("run_file", atoms.TARGETS.values())
def test_five_missing_atoms_come_back_with_either_target(team, shared_path, run_file):
    case = molecule(team, shared_path, 0)
    data = case.observed("data", atoms.fractional_vectors(3))
    assert not case.scored(run_file, data, 10, **{"refine.iterations": 0}).is_correct
    assert case.scored(run_file, data, 10, **QUICK).is_correct


@pytest.mark.mpi
def test_seven_atoms_come_back_from_four_patterns_but_not_from_one(team, shared_path):
    cases = [molecule(team, shared_path, 0)]
    assert atoms.from_patterns(cases, 4, **QUICK)[0].is_correct
    assert not atoms.from_patterns(cases, 1, **QUICK)[0].is_correct


def test_all_gold_balls_come_back_from_the_smeared_start(team, shared_path):
    case, maps = planes.gold(team, shared_path, 0, {"start": planes.UNREFINED, "solution": {}})
    assert planes.balls_in_place(maps["start"], case.atoms).in_place < 5
    assert planes.balls_in_place(maps["solution"], case.atoms).in_place == 37
