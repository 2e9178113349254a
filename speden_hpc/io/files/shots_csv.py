"""`shots.csv`: a row for each shot. `--orientations` reads it back. docs/outputs.md has the columns."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file

ROWS_AT_ONCE = 1 << 14
NEUTRAL_AT_1 = ("w", "size", "background_level")


def write_shots_csv(
    path: Path, table: Mapping[str, Array], numbers: Array | None, stored: int | None
) -> None:
    """`table` has the shots with these `numbers` among all `stored` ones. Any other gets a weight of 0."""
    count = len(table["weight"])
    numbers = np.arange(count) if numbers is None else numbers
    rows = np.full(stored or count, -1)
    rows[numbers] = np.arange(count)
    line = "%d" + ",%.7g" * len(table) + "\n"
    with whole_file(path) as draft, draft.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(["shot", *table]) + "\n")
        for first in range(0, len(rows), ROWS_AT_ONCE):
            some = rows[first : first + ROWS_AT_ONCE]
            columns = [
                np.where(some >= 0, column[some], name in NEUTRAL_AT_1) for name, column in table.items()
            ]
            values = np.column_stack([first + np.arange(len(some)), *columns])
            file.write(line * len(some) % tuple(values.ravel().tolist()))
