"""Write more than 2 GiB from each rank through MPI-IO, read it back and check it.

    mpirun -n 2 python benchmarks/big_write.py [FOLDER]

Each rank needs about 3 GB of memory, and 2.3 GB of disk in FOLDER until the end.
"""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import SpedenError
from speden_hpc.parallel.team import Team
from speden_hpc.parallel.world import run_on_all_ranks

PLANE = (1024, 1024)
PLANES_PER_RANK = 531
"""Of 32-bit numbers: 2.07 GiB, which no 32-bit count of bytes can hold."""


def plane(index: int) -> Array:
    """Each element holds its own position, so a misplaced piece shows."""
    size = PLANE[0] * PLANE[1]
    return (np.arange(size, dtype=np.uint64) + index * size).astype(np.uint32).reshape(PLANE)


def write_and_check(team: Team, folder: Path) -> None:
    import h5py

    from speden_hpc.parallel.files.slab_hdf5 import has_mpi_io, read_slab, write_slabs

    if team.size == 1 or not has_mpi_io():
        raise SpedenError("MPI-IO needs several ranks and a parallel h5py.\nRun `make big-write`.")
    mine = range(team.rank * PLANES_PER_RANK, (team.rank + 1) * PLANES_PER_RANK)
    rows = np.empty((len(mine), *PLANE), np.uint32)
    for row, index in enumerate(mine):
        rows[row] = plane(index)
    gibibytes = rows.nbytes / 2**30

    with ExitStack() as stack:
        path = Path(
            team.on_root(lambda: stack.enter_context(tempfile.TemporaryDirectory(dir=folder))), "big.h5"
        )
        started = time.perf_counter()
        collective = write_slabs(team, path, lambda file: None, {"volume": rows})
        seconds = team.max(time.perf_counter() - started)
        del rows
        with h5py.File(path, locking=False) as file:
            rows = read_slab(team, file["volume"])
        wrong = team.sum(sum(np.count_nonzero(rows[row] != plane(index)) for row, index in enumerate(mine)))

    if team.is_root:
        total = team.size * gibibytes
        print(
            f"{team.size} ranks × {gibibytes:.2f} GiB written, flushed and verified in {seconds:.1f} s",
            end="",
        )
        print(f" ({total / seconds:.2f} GiB/s); {wrong:.0f} wrong values on reading back.")
    if wrong or not collective:
        raise SpedenError(
            "values were lost." if wrong else "MPI-IO refused the file, so the ranks took turns."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), metavar="FOLDER")
    chosen = parser.parse_args().folder
    sys.exit(run_on_all_ranks(lambda team: write_and_check(team, chosen)))
