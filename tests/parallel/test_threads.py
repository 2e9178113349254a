import math
import os

import pytest
from threadpoolctl import threadpool_info

from speden_hpc.parallel.threads import allotted_threads, cpu_quota, fair_share, threads, threads_asked

NODE = frozenset(range(8))
SOCKETS = [frozenset(range(4)), frozenset(range(4, 8))]


@pytest.mark.parametrize(
    ("neighbours", "quota", "share"),
    [
        pytest.param(4 * [NODE], math.inf, 2, id="unbound"),
        pytest.param(SOCKETS, math.inf, 4, id="a socket each"),
        pytest.param([SOCKETS[0], *SOCKETS], math.inf, 2, id="two on one socket"),
        pytest.param(16 * [NODE], math.inf, 0.5, id="oversubscribed"),
        pytest.param(2 * [NODE], 3, 1.5, id="in a container"),
    ],
)
def test_a_nodes_cpus_are_divided_among_its_ranks(neighbours, quota, share):
    assert fair_share(neighbours[0], neighbours, quota) == share


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 1),
        ({"SLURM_CPUS_PER_TASK": "4"}, 4),
        ({"SLURM_CPUS_PER_TASK": "4", "OMP_NUM_THREADS": "2,1"}, 2),
        ({"OMP_NUM_THREADS": "many"}, 1),
        ({"OMP_NUM_THREADS": "0"}, 1),
    ],
)
def test_a_rank_has_one_thread_unless_the_job_asks_for_more(variables, count):
    assert threads_asked(variables) == count


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}),
        ("3:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "250000", "cpu/job/cpu.cfs_period_us": "100000"}),
    ],
)
def test_the_quota_is_read_from_both_versions_of_control_groups(tmp_path, groups, files):
    for name, text in (files | {"groups": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path / "groups", tmp_path) == 2.5


@pytest.mark.mpi
def test_ranks_that_ask_for_too_many_threads_do_not_oversubscribe_the_node(team, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4096")
    with allotted_threads(team) as count:
        assert threads() == count
        assert all(pool["num_threads"] <= count for pool in threadpool_info())
    assert team.sum(count) <= max(team.size, os.cpu_count())
    assert threads() == 1
