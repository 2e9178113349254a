"""Start-up: the team of all ranks."""

from functools import cache

from speden_hpc.parallel.team import Team


@cache
def world() -> Team:
    """All ranks of this job, or a lone process where there is no MPI library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return Team()
    return Team(MPI.COMM_WORLD)
