"""`shots.csv`: a row for each shot. `--orientations` reads it back. docs/outputs.md has the columns."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file

ROWS_AT_ONCE = 1 << 14


def write_shots_csv(path: Path, numbers: Array, columns: Mapping[str, Array]) -> None:
    row = "%d" + ",%.7g" * len(columns) + "\n"
    with whole_file(path) as draft, draft.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(["shot", *columns]) + "\n")
        for first in range(0, len(numbers), ROWS_AT_ONCE):
            table = np.stack(
                [column[first : first + ROWS_AT_ONCE] for column in (numbers, *columns.values())], 1
            )
            file.write(row * len(table) % tuple(table.ravel().tolist()))
