"""Threads per rank: one, unless the job asks for more and has the CPUs for them."""

import math
import os
import socket
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team

BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
ROUNDING = 1e-9
"""A share of CPUs is a sum of fractions, and may fall this far short of a whole number."""

_allotted = [1]


def threads() -> int:
    """How many threads this rank may use, as for the `workers` of `scipy.fft`. Not collective."""
    return _allotted[-1]


def start_with_one_thread() -> None:
    """Call before NumPy loads, or the BLAS of every rank starts a thread for every core of the node."""
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))


@contextmanager
def allotted_threads(team: "Team") -> Iterator[int]:
    """Hold `threads()`, BLAS and OpenMP to this rank's allotment. Entering is collective."""
    from threadpoolctl import threadpool_limits

    count = min(threads_asked(), cpus_per_rank(team))
    before = {name: os.environ.get(name) for name in BLAS_VARIABLES}
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, str(count)))  # for libraries that load later
    _allotted.append(count)
    try:
        with threadpool_limits(count):
            yield count
    finally:
        _allotted.pop()
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def threads_asked(environment: Mapping[str, str] = os.environ) -> int:
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        value = environment.get(name, "").partition(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return 1


def cpus_per_rank(team: "Team") -> int:
    """The whole CPUs that fall to the worst-off rank, and at least one. Collective."""
    return max(1, math.floor(cpu_share(team) + ROUNDING))


def cpu_share(team: "Team") -> float:
    """The CPUs that fall to the worst-off rank: under one if ranks outnumber them. Collective."""
    host = socket.gethostname()
    mine = _affinity()
    neighbours = [cpus for name, cpus in team.gather_all((host, mine)) if name == host]
    return team.min(fair_share(mine, neighbours, cpu_quota()))


def fair_share(mine: frozenset[int], neighbours: Sequence[frozenset[int]], quota: float) -> float:
    """Divide each CPU among the node's ranks that may run on it, and the quota among them all."""
    users = Counter(cpu for cpus in neighbours for cpu in cpus)
    return min(sum(1 / users[cpu] for cpu in mine), quota / len(neighbours))


def cpu_quota(groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """The CPUs' worth of time that this process's control groups allow, as in a container."""
    quota = math.inf
    with suppress(OSError, ValueError):
        for line in groups.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such group, or the word "max"
                    text = " ".join((root / controllers / level / file).read_text() for file in files)
                    allowed, period = map(int, text.split())
                    quota = min(quota, allowed / period) if allowed > 0 else quota
    return quota


def _affinity() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))
