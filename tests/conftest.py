from pathlib import Path

import pytest

from speden_hpc.parallel.threads import start_with_one_thread

start_with_one_thread()

pytest_plugins = ["tests.support.ranks"]


def pytest_addoption(parser):
    parser.addoption("--slurm", action="store_true", help="start a private SLURM and run the job templates")
    parser.addoption("--nodes", action="store_true", help="make nodes on a private network and run jobs")
    parser.addoption("--mpich", metavar="FOLDER", help="an environment with MPICH, to trade checkpoints with")


def pytest_configure(config):
    config.addinivalue_line("markers", "whole_jobs: starts solves under mpirun, and so runs alone")


@pytest.fixture
def team():
    """All ranks of this pytest run. Tests marked `mpi` run on 1, 2, 3 and 5 of them."""
    from speden_hpc.parallel.world import world

    return world()


@pytest.fixture
def shared_path(team, tmp_path_factory):
    """A new temporary folder, the same on every rank."""
    return Path(team.on_root(lambda: str(tmp_path_factory.mktemp("shared"))))


@pytest.fixture
def up_to_three_ranks(team):
    """For a whole run, which on more ranks than cores spends its time waiting."""
    if team.size > 3:
        pytest.skip("slow on so many ranks")
