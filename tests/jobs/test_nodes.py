"""A recorded run of two classes, on nodes that reach each other over TCP. `make test-nodes` runs these."""

import shlex
import time

import pytest

from tests.support.jobs import SPEDEN, manifest, output, recorded_run, score, submit, summary
from tests.support.nodes import running_nodes
from tests.support.slurm import ENDED, NODES, wait_for

ONE_RANK = ("--nodes=1", "--nodelist=one", "--ntasks-per-node=1")
SIXTEEN_ON_ONE_NODE = ("--nodes=1", "--nodelist=one", "--ntasks-per-node=16")
FOUR_ON_TWO_NODES = ("--nodes=2", "--ntasks-per-node=2")
THREE_ON_TWO_NODES = ("--nodes=2", "--ntasks=3", "--ntasks-per-node=2")
OFTEN = ("--set", "checkpoint.seconds=0.2")
TOLERANCE = 0.005
JOB_SECONDS = 900
"""Enough for a node to compile every kernel while the ranks outnumber the cores."""
STOP_SECONDS = 90
"""The templates' `srun --wait=60` is the last resort."""

pytestmark = [
    pytest.mark.skipif("not config.option.nodes", reason="needs --nodes"),
    pytest.mark.timeout(3 * JOB_SECONDS),
]


@pytest.fixture(scope="module")
def nodes():
    with running_nodes() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    return recorded_run(tmp_path_factory.mktemp("shots"))


@pytest.fixture(scope="module")
def one_rank(nodes, shots, tmp_path_factory):
    """The score to match."""
    here = tmp_path_factory.mktemp("one-rank")
    finish(nodes, start(nodes, here, shots, ONE_RANK), here)
    fsc = score(here / "result", shots)
    assert fsc > 0.9
    return fsc


@pytest.fixture
def here(tmp_path, nodes):
    """The folder that jobs are submitted from, which all nodes share."""
    yield tmp_path
    nodes.cancel_all()


def start(nodes, here, shots, layout, *settings, launcher="srun"):
    words = [*shlex.split((shots / "solve.args").read_text()), *settings, "--out", "result"]
    return submit(nodes, here, "many_nodes.sbatch", layout, words, launcher)


def has_ended(nodes, job):
    time.sleep(0.2)  # asking starts a process, which takes time from the ranks
    return nodes.job(job)["JobState"] in ENDED


def finish(nodes, job, here):
    wait_for(lambda: has_ended(nodes, job), f"job {job} to end", JOB_SECONDS)
    assert nodes.job(job)["JobState"] == "COMPLETED", output(here)


def saved_steps(here):
    return manifest(here / "result")["record"]


def is_orienting(here):
    return any("orient/" in name for name in saved_steps(here))


def is_phasing(here):
    return any("/search" in name for name in manifest(here / "result")["volumes"])


def kill_one_node(nodes, job, here, node, when):
    """Kill that node's ranks once the job is so far, and see that all the others stop."""
    wait_for(lambda: when(here) or has_ended(nodes, job), "a checkpoint", JOB_SECONDS)
    assert [len(nodes.ranks_on(name)) for name in NODES] == [2, 2], output(here)
    nodes.kill_ranks_on(node)
    killed = time.monotonic()
    wait_for(lambda: has_ended(nodes, job), "the other ranks to stop", STOP_SECONDS)
    wait_for(lambda: not any(map(nodes.ranks_on, NODES)), "the other ranks to be gone", STOP_SECONDS)
    print(f"the other ranks stopped within {time.monotonic() - killed:.1f} s")
    assert nodes.job(job)["JobState"] != "COMPLETED"
    assert not (here / "result/summary.json").exists()


def assert_matches(one_rank, here, shots, ranks):
    fsc = score(here / "result", shots)
    print(f"mean FSC {fsc:.4f} on {ranks} ranks, and {one_rank:.4f} on one")
    assert summary(here / "result")["ranks"] == ranks
    assert fsc == pytest.approx(one_rank, abs=TOLERANCE)


def test_each_node_has_its_own_name_temporary_folder_and_kernel_cache(nodes, here):
    mark_and_list = 'cd "$0" && touch "mark-$(hostname)" && echo "$SLURMD_NODENAME" mark-*'
    for folder in (nodes.temporary, nodes.kernels, "/dev/shm"):
        listed = nodes.run("srun", "--nodes=2", "--mpi=none", "bash", "-c", mark_and_list, folder)
        assert sorted(listed.splitlines()) == ["one mark-one", "two mark-two"]


def test_doctor_sees_two_nodes_and_writes_from_both_through_mpi_io(nodes, here):
    said = nodes.run("srun", *FOUR_ON_TWO_NODES, SPEDEN, "doctor", here)
    assert "4 ranks on 2 nodes" in said
    assert "can be written through MPI-IO" in said


def test_a_folder_on_the_nodes_own_disks_is_refused(nodes, here, shots):
    arguments = shlex.split((shots / "solve.args").read_text())
    words = [*arguments, "--out", nodes.temporary / "result"]
    job = submit(nodes, here, "many_nodes.sbatch", FOUR_ON_TWO_NODES, words)
    assert nodes.wait_for_state(job)["ExitCode"] == "2:0"
    assert output(here).count("not every rank can see the folder") == 1


def test_four_ranks_on_two_nodes_score_as_one_rank(nodes, here, shots, one_rank):
    before = nodes.hosts["two"].bytes_sent()
    finish(nodes, start(nodes, here, shots, FOUR_ON_TWO_NODES), here)
    megabytes = (nodes.hosts["two"].bytes_sent() - before) / 1e6
    print(f"the second node sent {megabytes:.0f} MB")
    assert megabytes > 10  # far more than SLURM's own messages
    assert_matches(one_rank, here, shots, ranks=4)


def test_sixteen_ranks_on_one_node_score_as_one_rank(nodes, here, shots, one_rank):
    finish(nodes, start(nodes, here, shots, SIXTEEN_ON_ONE_NODE), here)
    assert_matches(one_rank, here, shots, ranks=16)


def test_with_one_nodes_ranks_killed_the_rest_stop_and_the_job_resumes(nodes, here, shots, one_rank):
    job = start(nodes, here, shots, FOUR_ON_TWO_NODES, *OFTEN)
    kill_one_node(nodes, job, here, "two", when=is_phasing)
    finish(nodes, start(nodes, here, shots, FOUR_ON_TWO_NODES), here)
    assert "resuming" in output(here)
    assert_matches(one_rank, here, shots, ranks=4)


def test_a_run_killed_while_orienting_resumes_on_another_number_of_ranks(nodes, here, shots, one_rank):
    job = start(nodes, here, shots, FOUR_ON_TWO_NODES, *OFTEN, launcher="mpirun")
    kill_one_node(nodes, job, here, "one", when=is_orienting)
    assert is_orienting(here)
    finish(nodes, start(nodes, here, shots, THREE_ON_TWO_NODES), here)
    assert "resuming" in output(here)
    assert_matches(one_rank, here, shots, ranks=3)


def test_no_host_has_a_way_out_or_has_looked_for_one(nodes):
    """This comes last, so that the kernel's counts cover all the jobs above."""
    for host in nodes.hosts.values():
        assert [route.split()[0] for route in host.run("ip", "route").splitlines()] == ["10.0.0.0/24"]
        assert host.counter("Ip", "OutNoRoutes") == 0
        assert host.counter("Udp", "OutDatagrams") == 0  # as a query to a name server would be
