"""A private SLURM whose controller and two nodes are separate hosts, which reach each other over TCP."""

import os
import shutil
from contextlib import ExitStack, contextmanager
from unittest import mock

from speden_hpc.base.jit.cache import SUFFIX, cache_folders
from tests.support.hosts import LOCAL, private_network
from tests.support.slurm import NODES, Cluster, configured_folder, daemon

HEAD = "head"
ON_HOSTS = """
SlurmctldHost=head
SlurmdSpoolDir={local}/spool
TmpFS={local}/tmp
NodeName=one,two CPUs=16
SlurmctldDebug=error
SlurmdDebug=error
""".replace("{local}", "{folder}/" + LOCAL)
OPEN_MPI = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader,tcp",  # shared memory within a node, and TCP between nodes
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",  # containers forbid reading another process
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}


class Nodes(Cluster):
    """SLURM's commands run on the head host."""

    def __init__(self, folder, hosts):
        self.hosts = hosts
        self.temporary = folder / LOCAL / "tmp"
        self.kernels = folder / LOCAL / "kernels"
        own_folders = {"TMPDIR": str(self.temporary), "NUMBA_CACHE_DIR": str(self.kernels)}
        super().__init__(folder, OPEN_MPI | own_folders)

    def run(self, *words, cwd="/", **options):
        return super().run(*self.hosts[HEAD].command(*words, cwd=cwd), **options)

    def ranks_on(self, node):
        """Their process ids on that node, which sees no process but its own."""
        return self.hosts[node].run("pgrep", "--exact", "speden", check=False).split()

    def kill_ranks_on(self, node):
        self.hosts[node].run("kill", "-KILL", *self.ranks_on(node))


def _fill_disk(disk):
    """Give a host its folders, and copies of the kernels that this installation has compiled already."""
    for name in ("tmp", "spool"):
        (disk / name).mkdir()
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(disk / "kernels")):
        (cache,) = cache_folders()
    cache.mkdir(parents=True)
    for folder in cache_folders():
        for kernel in folder.glob(f"*{SUFFIX}"):
            shutil.copy(kernel, cache)


@contextmanager
def running_nodes():
    with ExitStack() as stack:
        folder = stack.enter_context(configured_folder(ON_HOSTS))
        daemons = stack.enter_context(ExitStack())  # they end with their hosts, and are collected after
        hosts = stack.enter_context(private_network((HEAD, *NODES), folder))
        cluster = Nodes(folder, hosts)
        for name, host in hosts.items():
            _fill_disk(folder / name)
            command = host.command("slurmctld" if name == HEAD else "slurmd", "-D")
            daemons.enter_context(daemon(cluster, folder / f"{name}.log", *command))
        cluster.wait_until_idle()
        yield cluster
