"""The groups of shots by which the shares are given: the runs, and the values of a user's column."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.containers.open_array import open_array

MOST_VALUES, BINS = 24, 8
"""A column with more different values is cut into so many equal parts."""


@dataclass(frozen=True)
class Grouping:
    title: str
    names: list[str]
    groups: Array
    """Of each shot; -1 if it is in none."""
    values: Array | None = None
    """The mean of the column in each group."""


def groupings_of(shots: Shots, column: str | None) -> dict[str, Grouping]:
    numbers = np.arange(shots.count) if shots.numbers is None else shots.numbers
    found = {}
    if len(shots.origins) > 1:
        runs = np.searchsorted(np.cumsum([origin.count for origin in shots.origins]), numbers, "right")
        found["run"] = Grouping("run", [Path(origin.name).name for origin in shots.origins], runs)
    if column is not None:
        found["column"] = _by_value(Path(column).name, read_column(column, shots)[numbers])
    return found


def read_column(name: str, shots: Shots) -> Array:
    """NaN leaves a frame out."""
    stored, count = open_array(name), shots.stored_count or shots.count
    if [length for length in stored.shape if length != 1] != [count]:
        raise InputError(
            f"{name} holds {' × '.join(map(str, stored.shape))} values, for {count} frames.\n"
            "Give sorting.shares_by one column, with a number for each frame, blanks too."
        )
    return np.real(stored.read(0, stored.shape[0])).astype(float).ravel()


def _by_value(title: str, values: Array) -> Grouping:
    known = np.isfinite(values)
    lowest = np.unique(values[known])
    if len(lowest) > MOST_VALUES:
        lowest = np.unique(np.quantile(values[known], np.arange(BINS) / BINS, method="lower"))
    groups = np.where(known, np.searchsorted(lowest, values, "right") - 1, -1)
    members = [values[groups == k] for k in range(len(lowest))]
    names = [f"{each.min():.6g}" + f" to {each.max():.6g}" * bool(np.ptp(each)) for each in members]
    return Grouping(title, names, groups, np.array([each.mean() for each in members]))
