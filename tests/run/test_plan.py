import json
import math
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.hits import find
from speden_hpc.model.estimate import Estimate
from speden_hpc.parallel.team import Team
from speden_hpc.refinement.refine import Misfit
from speden_hpc.run import plan, time_model
from speden_hpc.run.plan import job_of
from speden_hpc.run.resource_model import Footprint
from speden_hpc.run.time_model import seconds_by_stage
from tests.support.commands import in_process, speden
from tests.support.counting import Counting
from tests.support.problems import reduced, settings_for, simulation


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("density", ["positive", "complex"])
def test_the_model_counts_the_messages_and_bytes_of_a_real_pass(team, density):
    made, team = simulation("chain:1000:1", shots=40), Team(Counting(team.comm))
    data, model = reduced(team, made, density=density)
    fit = Misfit(data, model, data.observations).term(Estimate(model.zeros(team), 0.0))
    team.comm.sent.clear()
    fit.evaluate(model.zeros(team), model.zeros(team))
    found = team.gather_array(np.array([len(team.comm.sent), sum(team.comm.sent)])).max(0)
    messages, sent = Footprint(job_of(settings_for(made, density=density), made.shots()), team.size).traffic()
    assert abs(found[0] - messages.max()) <= (2 if density == "complex" else 1)
    assert found[1] == pytest.approx(sent.max(), rel=0.15)


@pytest.mark.parametrize(("shots", "merged"), [(10, False), (100, True), (2000, True)])
def test_the_plan_has_the_grid_and_the_observations_of_the_run(shots, merged):
    made = simulation(shots=shots, photons=100)
    job = job_of(settings_for(made), made.shots())
    sites = math.ceil((made.setup.size + 2 * 4) / (0.44 * 4))  # the documented rule, at 4 Å
    assert (job.lattice.box, job.merged) == ((sites,) * 3, merged)
    data, _ = reduced(Team(), made)
    assert job.stored == pytest.approx(data.count, rel=0.15)


def test_a_job_can_be_planned_before_its_shots_exist():
    words = ("plan", "--size", "180nm", "--resolution", "4", "--shots", 10**7, "--json", "--ranks")
    few, many = (json.loads(speden(*words, ranks).stdout) for ranks in (64, 1024))
    assert few["cell"] == [2304] * 3
    assert 8 < few["bytes_per_rank"] / many["bytes_per_rank"] <= 16
    assert speden("plan", "--size", 50).returncode == 2


def planned(*words):
    return in_process("plan", "--size", "30nm", "--resolution", "2nm", *words)


def test_a_rank_is_planned_to_hold_its_share_of_the_shots_table():
    def growth(ranks):
        few, many = (
            json.loads(planned("--shots", n, "--ranks", ranks, "--json")) for n in (10**7, 2 * 10**7)
        )
        assert "orient" not in few["bytes_by_stage"]
        return many["bytes_per_rank"] - few["bytes_per_rank"]

    ten_parameters = 10**7 * 10 * 4
    assert ten_parameters / 2 < growth(1) - growth(2) < 10 * ten_parameters
    assert growth(16) < growth(1) / 2


def test_the_plan_of_raw_hits_has_their_orienting_and_says_what_it_assumes():
    one, four = (json.loads(planned("--orientations=find", "--ranks", n, "--json")) for n in (1, 4))
    frames = 10_000 * math.pi * (2.5 * 15) ** 2 * 4
    assert 0.75 * frames <= one["bytes_by_stage"]["orient"] - four["bytes_by_stage"]["orient"] < 2 * frames
    assert "taken to be dim" in planned("--orientations=find")


def test_bright_hits_are_planned_with_fewer_in_memory_and_a_shorter_orienting():
    def job(photons):
        made = simulation(shots=50, photons=photons)
        shots = replace(made.shots(), has_orientations=False)
        found = plan.surveyed_job(settings_for(made), shots)
        batch = next(shots.batches(0, 50))
        radii = np.linalg.norm(batch.detector.vectors, axis=1) * made.setup.size
        at_edge = batch.detector.good & (abs(radii - (found.orienting_radius - 0.5)) < 0.5)
        assert found.edge_photons == pytest.approx(batch.frames[:, at_edge].sum(1).mean(), rel=0.2)
        return replace(found, shots=10**5, pixel_values=2000 * found.pixel_values)

    dim, bright = job(200), job(1e5)
    assert bright.working_shots == 3000 < dim.working_shots / 2
    assert seconds_by_stage(bright, 1)["orient"] < seconds_by_stage(dim, 1)["orient"]


def test_the_plan_times_the_stages_of_a_run_and_shares_the_work_on_shots_among_the_ranks(monkeypatch):
    def seconds(ranks, slowness):
        monkeypatch.setattr(time_model, "slowness", lambda: slowness)
        found = json.loads(planned("--orientations=find", "--shots", 10**7, "--ranks", ranks, "--json"))
        assert found["seconds"] == pytest.approx(sum(found["seconds_by_stage"].values()))
        return found["seconds_by_stage"]

    one, eight = seconds(1, 1.0), seconds(8, 3.0)
    assert list(one) == ["start", "sort", "orient", "read", "search", "refine", "assess", "write"]
    assert eight["start"] == pytest.approx(3 * one["start"])
    assert eight["orient"] == pytest.approx(3 * one["orient"] / 8, rel=0.02)


def test_the_memory_check_refuses_shots_that_fit_but_cannot_be_oriented(monkeypatch):
    made = simulation(shots=50, photons=1)
    settings, shots = settings_for(made), replace(made.shots(), count=3 * 10**6)
    monkeypatch.setattr(plan, "node_bytes", lambda: 6e8)
    plan.check_memory(Team(), settings, shots, stages=("orient", "read"))
    with pytest.raises(InputError, match="fewer ranks on each"):
        plan.check_memory(Team(), settings, replace(shots, has_orientations=False), stages=("orient", "read"))


def test_bright_hits_are_not_refused_for_the_memory_that_dim_ones_need(monkeypatch):
    made = simulation(shots=50, photons=1e5)
    settings, shots = settings_for(made), replace(made.shots(), has_orientations=False, count=200_000)
    bright, dim = (job(settings, shots) for job in (plan.surveyed_job, job_of))
    needs = [max(Footprint(replace(job, starts=4), 1).bytes_by_stage().values()) for job in (bright, dim)]
    assert needs[0] < 0.8 * needs[1]
    monkeypatch.setattr(plan, "node_bytes", lambda: np.mean(needs) / plan.DOUBT)
    plan.check_memory(Team(), settings, shots)
    monkeypatch.setattr(plan, "node_bytes", lambda: 0.99 * needs[0] / plan.DOUBT)
    with pytest.raises(InputError, match="fewer ranks on each"):
        plan.check_memory(Team(), settings, shots)


def test_a_recorded_run_is_planned_by_its_hits_with_no_size_given(tmp_path):
    run = ("--shots", 4000, "--photons", 5000, "--blanks", 0.75, "--background", 0.1, "--gain", 30)
    in_process("simulate", "chain:150:1", *run, "--resolution", 6, "--unoriented", "--out", tmp_path)
    one, two = (
        json.loads(in_process("plan", tmp_path / "shots.cxi", "--ranks", 1, "--json", *words))
        for words in ((), ("--classes", 2))
    )
    assert one["shots"] == pytest.approx(4000 / 4, rel=0.15)
    assert list(one["seconds_by_stage"])[:4] == ["start", "hits", "sort", "orient"]
    assert (one["maps"], two["maps"]) == (1, 2)
    assert two["seconds_by_stage"]["hits"] / two["slowness"] == pytest.approx(
        one["seconds_by_stage"]["hits"] / one["slowness"]
    )
    assert two["seconds"] / two["slowness"] > 1.2 * one["seconds"] / one["slowness"]


def test_two_scans_are_planned_as_twice_the_work_of_one(tmp_path):
    for name in "ab":
        in_process("simulate", "crystal:1", "--bragg", "--resolution", 400, "--out", tmp_path / name)
    first, *common = shlex.split((tmp_path / "a/solve.args").read_text())
    one, two = (
        json.loads(in_process("plan", *scans, *common, "--ranks", 1, "--json"))
        for scans in ([first], [first, tmp_path / "b" / Path(first).name])
    )
    assert two["seconds_by_stage"]["refine"] / two["slowness"] == pytest.approx(
        2 * one["seconds_by_stage"]["refine"] / one["slowness"]
    )


def test_a_ranks_memory_for_ten_million_raw_hits_falls_with_the_ranks_to_under_a_gigabyte():
    words = ("--orientations=find", "--shots", 10**7, "--json", "--ranks")
    needs = [json.loads(planned(*words, ranks))["bytes_per_rank"] for ranks in (1, 16, 1024)]
    assert needs[0] > needs[1] > needs[2]
    assert needs[2] < 1e9


def test_a_run_that_begins_with_blanks_is_planned_from_more_of_its_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(find, "FIRST_FRAMES", (1, 1))
    monkeypatch.setattr(plan, "FIRST_VALUES", 0)
    run = ("--shots", 600, "--photons", 5000, "--blanks", 0.8, "--background", 0.1, "--gain", 30)
    in_process("simulate", "chain:150:1", *run, "--resolution", 6, "--unoriented", "--out", tmp_path)
    assert json.loads(in_process("plan", tmp_path / "shots.cxi", "--json"))["shots"] > 0
