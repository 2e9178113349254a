"""`shots.csv`: a row for each shot. `--orientations` reads it back. docs/outputs.md has the columns."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.parallel.slabs import Slabs

ROWS_AT_ONCE = 1 << 14
NEUTRAL_AT_1 = ("w", "size", "background_level")


def write_shots_csv(
    owners: Slabs, path: Path, table: Mapping[str, Array], numbers: Array | None, stored: int | None
) -> None:
    """`table` has this rank's rows of the shots with these `numbers` among all `stored` ones. Any other gets
    a weight of 0. The first rank writes, a few rows at a time. Collective."""
    team, line = owners.team, "%d" + ",%.7g" * len(table) + "\n"
    order = None if numbers is None else np.argsort(numbers)
    with ExitStack() as stack:
        with team.together():
            if team.is_root:
                file = stack.enter_context(
                    stack.enter_context(whole_file(path)).open("w", encoding="ascii", newline="")
                )
                file.write(",".join(["shot", *table]) + "\n")
        for first in range(0, stored or owners.length, ROWS_AT_ONCE):
            shown = rows = places = np.arange(first, min(first + ROWS_AT_ONCE, stored or owners.length))
            if numbers is not None and order is not None:
                rows = np.sort(order[slice(*np.searchsorted(numbers, [first, shown[-1] + 1], sorter=order))])
                places = numbers[rows]
            values = np.c_[shown, np.tile([name in NEUTRAL_AT_1 for name in table], (len(shown), 1)) * 1.0]
            values[places - first, 1:] = np.column_stack(
                [owners.gathered(each, rows) for each in table.values()]
            )
            with team.together():
                if team.is_root:
                    file.write(line * len(shown) % tuple(values.ravel().tolist()))
        with team.together():
            stack.close()
