"""A private SLURM of two nodes, both of them this machine, that listens on loopback only."""

import getpass
import os
import pty
import re
import select
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.support.commands import environment

NODES = ("one", "two")
PROMPT = "ready-for-a-command:"
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")
COMMON_CONFIGURATION = """
ClusterName=speden
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
LaunchParameters=use_interactive_step
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
PartitionName=test Nodes=one,two Default=YES State=UP
"""
ON_LOOPBACK = """
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmdSpoolDir={folder}/%n
TmpFS={folder}/%n
NodeName=one NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=2
NodeName=two NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=2
"""
OPEN_MPI = {
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl": "self,tcp",  # two nodes on one machine would share the names of shared memory
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return result


class Cluster:
    def __init__(self, folder, variables):
        outside = {
            name: value for name, value in environment().items() if not re.match("S(LURM|BATCH)_", name)
        }
        self.environment = outside | variables | {"SLURM_CONF": str(folder / "slurm.conf")}

    def run(self, *words, cwd=None, check=True, **extra):
        result = subprocess.run(
            list(map(str, words)),
            capture_output=True,
            text=True,
            timeout=120,
            cwd=cwd,
            env=self.environment | extra,
        )
        assert result.returncode == 0 or not check, result.stderr
        return result.stdout.strip()

    def type_into(self, opening, lines, cwd, seconds=600):
        """Run `opening` on a terminal, type a line at each prompt of its shell, and return the screen."""
        (cwd / ".bashrc").write_text(f"PS1={PROMPT}\n")
        keyboard, terminal = pty.openpty()
        shell = subprocess.Popen(
            ["setsid", "--ctty", *opening],
            stdin=terminal,
            stdout=terminal,
            stderr=terminal,
            cwd=cwd,
            env=self.environment | {"SHELL": "/bin/bash", "HOME": str(cwd)},
        )
        os.close(terminal)
        waiting = list(lines)
        screen = ""
        prompts = 0
        try:
            with suppress(OSError):  # the terminal closes with the shell
                while select.select([keyboard], [], [], seconds)[0] and (shown := os.read(keyboard, 4096)):
                    screen += shown.decode(errors="replace")
                    if waiting and screen.count(PROMPT) > prompts:
                        prompts = screen.count(PROMPT)
                        os.write(keyboard, f"{waiting.pop(0)}\n".encode())
            assert not waiting, f"the shell did not come back:\n{screen}"
            shell.wait(60)
        finally:
            shell.kill()
            os.close(keyboard)
        return screen

    def job(self, job):
        """The fields of `scontrol show job`."""
        return dict(re.findall(r"(\w+)=(\S*)", self.run("scontrol", "show", "job", job)))

    def wait_for_state(self, job, states=ENDED):
        return wait_for(
            lambda: (fields := self.job(job))["JobState"] in states and fields, f"job {job}: {states}"
        )

    def steps_of(self, job):
        """Each has a socket in its node's folder for as long as it lives."""
        return list(Path(self.environment["SLURM_CONF"]).parent.glob(f"*/*_{job}.*"))

    def wait_until_idle(self):
        states = ("sinfo", "--noheader", "--Node", "--format=%T")
        wait_for(lambda: self.run(*states, check=False).split() == ["idle", "idle"], "idle nodes", 60)

    def cancel_all(self):
        self.run("scancel", "--partition=test", check=False)
        wait_for(lambda: not self.run("squeue", "--noheader", check=False), "an empty queue", 90)


def _free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


@contextmanager
def daemon(cluster, log, *command):
    with log.open("w") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, env=cluster.environment, cwd=log.parent
        )
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
        print(f"{log.name} ends:", *log.read_text().splitlines()[-30:], sep="\n")


@contextmanager
def configured_folder(nodes, **values):
    """A temporary folder with SLURM's settings. `nodes` is the part that says where the daemons are."""
    # Not pytest's folder: the path of a socket must be short.
    with tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True) as path:
        folder = Path(path)
        for name in ("state", *NODES):
            (folder / name).mkdir()
        settings = (nodes + COMMON_CONFIGURATION).format(user=getpass.getuser(), folder=folder, **values)
        (folder / "slurm.conf").write_text(settings)
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        yield folder


@contextmanager
def running_cluster():
    with ExitStack() as stack:
        host = socket.gethostname().partition(".")[0]
        folder = stack.enter_context(configured_folder(ON_LOOPBACK, host=host, ports=_free_ports(3)))
        cluster = Cluster(folder, OPEN_MPI)
        stack.enter_context(daemon(cluster, folder / "slurmctld.log", "slurmctld", "-D"))
        for node in NODES:
            stack.enter_context(daemon(cluster, folder / f"{node}.log", "slurmd", "-D", "-N", node))
        cluster.wait_until_idle()
        stack.callback(cluster.cancel_all)
        yield cluster
