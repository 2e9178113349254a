import json

import numpy as np
import pytest

from speden_hpc.parallel.team import Team
from speden_hpc.reduction.dataset import pose
from speden_hpc.reduction.reduce import read
from speden_hpc.run.plan import job_of
from speden_hpc.run.resource_model import Footprint
from tests.support.commands import speden
from tests.support.counting import Counting
from tests.support.problems import settings_for, simulation


def posed(team, made):
    settings = settings_for(made)
    return pose(team, settings, read(team, made.shots(), settings), lambda _, work: work())


@pytest.mark.mpi(min_size=2)
def test_the_model_counts_the_messages_and_bytes_of_a_real_pass(team):
    made, team = simulation("chain:1000:1", shots=40), Team(Counting(team.comm))
    problem = posed(team, made)
    fit = problem.fit(problem.observations, problem.sampler(problem.observations), 0.0)
    team.comm.sent.clear()
    fit.evaluate(problem.zeros(), problem.zeros())
    found = team.gather_array(np.array([len(team.comm.sent), sum(team.comm.sent)])).max(0)
    messages, sent = Footprint(job_of(problem.settings, made.shots()), team.size).traffic()
    assert abs(found[0] - messages.max()) <= 1
    assert found[1] == pytest.approx(sent.max(), rel=0.15)


@pytest.mark.parametrize("shots", [10, 100, 2000])
def test_the_plan_has_the_grid_and_the_observations_of_the_run(shots):
    made = simulation(shots=shots, photons=100)
    problem = posed(Team(), made)
    job = job_of(problem.settings, made.shots())
    assert (job.lattice, job.merged) == (problem.lattice, problem.observations.shot is None)
    assert job.stored == pytest.approx(problem.count, rel=0.15)


def test_a_job_can_be_planned_before_its_shots_exist():
    words = ("plan", "--size", "180nm", "--resolution", "4", "--shots", 10**7, "--json", "--ranks")
    few, many = (json.loads(speden(*words, ranks).stdout) for ranks in (64, 1024))
    assert few["cell"] == [2304] * 3
    assert 8 < few["bytes_per_rank"] / many["bytes_per_rank"] <= 16
    assert speden("plan", "--size", 50).returncode == 2
