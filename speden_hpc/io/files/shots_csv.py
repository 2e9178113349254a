"""`shots.csv`: a row for each stored frame, which `--orientations` reads back. See docs/outputs.md."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.diffraction.shots import REJECTED_BELOW, Origin, Reason, Shots
from speden_hpc.parallel.slabs import Slabs

ROWS_AT_ONCE = 1 << 14
NEUTRAL_AT_1 = ("w", "size", "background_level")
UNSAFE = re.compile(r"^[-=+@\s']|[\s']$|[,;|\"#%\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
"""What would end a cell or a line, or make a formula in a spreadsheet. It is spelt as in a URL."""


def write_shots_csv(owners: Slabs, path: Path, table: Mapping[str, Array], shots: Shots) -> None:
    """`table` has this rank's rows of the shots. Any other frame gets a weight of 0. The first rank writes,
    a few rows at a time. Collective."""
    team, first = owners.team, 0
    with ExitStack() as stack:
        with team.together():
            if team.is_root:
                draft = stack.enter_context(whole_file(path))
                file = stack.enter_context(draft.open("w", encoding="utf-8", newline=""))
                file.write(",".join(["shot", *table, "index", "file", "event", "reason"]) + "\n")
        for origin in origins_of(shots):
            for start in range(0, origin.count, ROWS_AT_ONCE):
                indices = np.arange(start, min(start + ROWS_AT_ONCE, origin.count))
                values = stored_rows(owners, table, shots, first + indices)
                with team.together():
                    if team.is_root:
                        file.write(_lines(values, shots, origin, first, indices))
            first += origin.count
        with team.together():
            stack.close()


def origins_of(shots: Shots) -> tuple[Origin, ...]:
    return shots.origins or (Origin(shots.name, shots.stored_count or shots.count),)


def stored_rows(owners: Slabs, table: Mapping[str, Array], shots: Shots, frames: Array) -> dict[str, Array]:
    """For these increasing stored frames, on every rank. Collective."""
    rows, is_shot = frames, np.ones(len(frames), bool)
    if shots.numbers is not None:
        rows = np.minimum(np.searchsorted(shots.numbers, frames), shots.count - 1)
        is_shot = shots.numbers[rows] == frames
    values = {name: np.full(len(frames), name in NEUTRAL_AT_1, np.float32) for name in table}
    for name, column in table.items():
        values[name][is_shot] = owners.gathered(column, rows[is_shot])
    if shots.photons is not None and "photons" in values:
        values["photons"] = shots.photons[frames]
    return values


def _lines(values: Mapping[str, Array], shots: Shots, origin: Origin, first: int, indices: Array) -> str:
    reasons = np.where(values["weight"] < REJECTED_BELOW, Reason.JUNK, Reason.USED)
    if shots.reasons is not None:
        reasons = np.where(shots.reasons[first + indices], shots.reasons[first + indices], reasons)
    events = origin.events(int(indices[0]), int(indices[-1]) + 1) if origin.events else [""] * len(indices)
    line, name, words = (
        "%d" + ",%.7g" * len(values) + ",%d,%s,%s,%s\n",
        _cell(origin.name),
        [k.words for k in Reason],
    )
    rows = np.column_stack([first + indices, *values.values(), indices]).tolist()
    return "".join(
        line % (*row, name, event and _cell(event), words[reason])
        for row, event, reason in zip(rows, events, reasons.tolist(), strict=True)
    )


def _cell(text: str) -> str:
    return UNSAFE.sub(lambda found: quote(found[0], "", errors="surrogateescape").replace("-", "%2D"), text)
