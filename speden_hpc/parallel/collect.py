"""Bringing a volume that is split along x to the first rank, a few z sections at a time."""

from collections.abc import Iterator

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.team import Team

BATCH_VALUES = 1 << 22


def collect_sections(team: Team, slab: Array, batch_values: int = BATCH_VALUES) -> Iterator[Array | None]:
    """Yield (nx, ny, few) float32 pieces in z order on the first rank, and None as often on the others."""
    rows = team.gather_array(np.array([len(slab)]))[:, 0]
    height, depth = slab.shape[1:]
    step = max(1, batch_values // max(1, int(rows.sum()) * height))
    for first in range(0, depth, step):
        part = np.ascontiguousarray(slab[:, :, first : first + step], np.float32)
        if team.size == 1:
            yield part
        elif team.is_root:
            whole = np.empty((rows.sum(), *part.shape[1:]), np.float32)
            team.comm.Gatherv(part, (whole, (rows * height * part.shape[2]).tolist()))
            yield whole
        else:
            team.comm.Gatherv(part, None)
            yield None
