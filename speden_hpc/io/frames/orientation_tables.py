"""Orientations in a file of their own: quaternions, matrices, Euler angles or the angles of a series."""

import re
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import rotations
from speden_hpc.diffraction.shots import REJECTED_BELOW
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import sides, split_member
from speden_hpc.io.containers.limits import MOST_SHOTS
from speden_hpc.io.containers.open_array import container_of, open_array
from speden_hpc.io.containers.tables import Table, read_table
from speden_hpc.settings.data import DataSettings

ARRAY_NAMES = ("orientations", "orientation", "quaternions", "rotations", "angles", "angle")
QUATERNION_NAMES = [["q0", "q1", "q2", "q3"], ["q0", "qx", "qy", "qz"]]
COMPONENT = re.compile(r"(?<![a-z])q?([wxyz])(?![a-z])")
MATRIX_NAMES = [
    [f"{letter}{i}{j}" for i in indices for j in indices]
    for letter in "rm"
    for indices in ("012", "123", "xyz")
]
EULER_NAMES = [["phi", "theta", "psi"], ["alpha", "beta", "gamma"], ["rot", "tilt", "psi"]]
ANGLE_NAMES = [
    name + unit
    for name in ("angle", "angles", "theta", "omega", "phi", "tilt", "rotation")
    for unit in ("", "deg", "degrees", "rad", "radians")
]
ANGLE_UNIT = r"(?:deg(?:rees?)?|(?:m|milli)?rad(?:ians?)?)\b"
INDEX_NAMES = ("shot", "frame", "index")
SHOT_TABLE_NAMES = ("shot", "w", "x", "y", "z", "scale", "weight")
"""The first columns of the `shots.csv` that a run writes."""


@dataclass(frozen=True)
class Orientations:
    name: str
    quaternions: Array
    """(N, 4), unchecked; NaN for a matrix that is no rotation."""
    scales: Array | None = None
    usable: Array | None = None
    named: bool = False
    """Whether a header says which column is which."""
    follows_order: bool = False
    """Whether they were read as quaternions, in the order that `data.quaternion_order` gives."""
    notes: tuple[str, ...] = ()
    numbers: Array | None = None
    """(N,): the stored shot to which each row belongs, in a table that may leave shots out."""
    labels: Array | None = None
    """(N,): a column of shot numbers that rises with gaps. They may as well be a facility's event numbers."""

    def for_shots(self, count: int) -> "Orientations":
        """With a row for each of `count` stored shots, if the rows are numbered."""
        labels = self.labels
        if labels is not None and len(labels) < count and _are_shots(labels, count):
            note = f"The rows of {self.name} go to the shots that they name, counted from 0."
            placed = replace(self, numbers=labels.astype(int), labels=None, notes=(*self.notes, note))
            return placed.for_shots(count)
        if self.numbers is None:
            return self
        if self.numbers.max() >= count:
            raise InputError(
                f"{self.name} has a row for shot {self.numbers.max()}, but the inputs have shots 0 to "
                f"{count - 1}.\nGive the inputs of the run that wrote it."
            )
        rows = np.zeros(count, int)
        rows[self.numbers] = np.arange(len(self.numbers))
        usable = np.zeros(count, bool)
        usable[self.numbers] = True if self.usable is None else self.usable
        note = f"Left out {np.sum(~usable)} shots that {self.name} does not list, or rejects."
        return replace(
            self,
            quaternions=self.quaternions[rows],
            scales=None if self.scales is None else self.scales[rows],
            usable=usable,
            notes=self.notes if usable.all() else (*self.notes, note),
            numbers=None,
        )


def _are_shots(numbers: Array, count: int) -> bool:
    return bool(((numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers))).all())


def scalar_first(stored: Array, options: DataSettings) -> Array:
    """Quaternions as a file holds them, in the order w, x, y, z."""
    return np.roll(stored, 1, axis=1) if options.quaternion_order == "xyzw" else stored


def table_of(name: str, array: Array) -> Table:
    """An array of rotations as one row for each."""
    if array.shape == (3, 3) and rotations.are_rotations(rotations.quaternions_of(array[None]))[0]:
        array = array[None]
    with np.errstate(invalid="ignore"):
        return Table(name, array.reshape(len(array), -1).astype(float))


def open_table(name: str) -> Table:
    path, _ = split_member(name)
    if container_of(path) is None:
        return read_table(path)
    array = open_array(name, ARRAY_NAMES).real()
    table = table_of(name, array.whole())
    holder, member = split_member(array.name)
    if member is None or container_of(holder) != "HDF5":
        return table
    with hdf5.open_hdf5(holder) as file:
        node = hdf5.find(file, member)
        return table if node is None else replace(table, unit=hdf5.unit_of(node))


def _counts_rows(column: Array) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _in_shot_order(table: Table, values: Array) -> Array:
    """Rows whose shot numbers rise are taken as they stand. Others are sorted, and none may be missing."""
    index = table.find(*INDEX_NAMES)
    if index is None or index in table.faults or (np.diff(table.values[:, index]) > 0).all():
        return values
    order = np.argsort(table.values[:, index])
    if not _counts_rows(table.values[order, index]):
        raise InputError(
            f"the column {table.names[index]!r} of {table.name} is out of order, and has gaps or repeats.\n"
            "Give one row for each shot."
        )
    return values[order]


def _labels(table: Table) -> Array | None:
    """The column of shot numbers, if it rises but does not simply count the rows."""
    index = table.find(*INDEX_NAMES)
    if index is None or index in table.faults:
        return None
    column = table.values[:, index]
    steps = np.diff(column)
    counts = column[0] in (0, 1) and (steps == 1).all()
    return column if (steps > 0).all() and not counts else None


def _stated_unit(table: Table, columns: list[int]) -> str | None:
    """Of the angles in these columns. A unit that follows the name of another column is that column's."""
    if re.fullmatch(f"{ANGLE_UNIT}|°", table.unit):
        return table.unit
    header = table.header
    for column, name in enumerate(table.names):
        suffix = re.search(f"{ANGLE_UNIT}$", name)
        if column in columns and suffix and name in ANGLE_NAMES:
            return suffix[0]
        if column not in columns and (stem := name[: suffix.start()] if suffix else name):
            spelt = "[ _.-]?".join(stem)
            header = re.sub(rf"(?<![a-z0-9]){spelt} ?[_(\[](?:{ANGLE_UNIT}|°)", "", header)
    stated = re.search(f"(?<![a-z]){ANGLE_UNIT}|°", header)
    return None if stated is None else stated[0]


def _radians(
    table: Table, columns: list[int], angles: Array, options: DataSettings, rocking: bool
) -> tuple[Array, tuple[str, ...]]:
    """With notes. A `rocking` curve spans about a degree, so the size of its angles tells nothing."""
    unit = options.angle_unit or _stated_unit(table, columns)
    if unit is not None and "rad" in unit:
        return angles / 1000 if unit.startswith("m") else angles, ()
    largest = np.abs(angles[np.isfinite(angles)]).max(initial=0)
    if unit is None and not rocking and 0 < largest <= 2 * np.pi + 0.01:
        raise InputError(
            f"no angle in {table.name} exceeds {largest:.3g}, so they may be radians or degrees.\n"
            "Say which: --set data.angle_unit=radians or --set data.angle_unit=degrees."
        )
    note = (
        f"{table.name} is in {table.unit!r}, which is no known unit of an angle; "
        "it is taken to be in degrees (data.angle_unit)."
    )
    return np.radians(angles), (note,) if unit is None and table.unit else ()


def series_of(table: Table, options: DataSettings, rocking: bool = False) -> Orientations:
    """`rocking` is true for a Bragg scan, whose angles are degrees unless a unit is stated."""
    named = table.find(*ANGLE_NAMES)
    if named is not None:
        columns = [named]
    elif (table.width == 1 or len(table.values) == 1) and table.find(*INDEX_NAMES) is None:
        columns = list(range(table.width))
    elif table.width == 2 and _counts_rows(table.values[:, 0]):
        columns = [1]
    else:
        raise InputError(
            f"{table.name} has {table.width} columns, and none is named 'angle'.\nGive one angle a line."
        )
    angles = _in_shot_order(table, table.columns(columns).ravel())
    radians, notes = _radians(table, columns, angles, options, rocking)
    axis = ", ".join(f"{part:g}" for part in options.axis)
    note = f"The particle rotates right-handedly about ({axis}), with y up and z along the beam (data.axis)."
    quaternions = rotations.about_axis(np.array(options.axis), radians)
    return Orientations(table.name, quaternions, notes=(note, *notes), labels=_labels(table))


def _check_unnamed(table: Table, options: DataSettings) -> None:
    """Refuse a heading that speaks of w, x, y and z in another order, but does not fit the columns."""
    letters = "".join(COMPONENT.findall(table.header))
    if "w" in letters and len(letters) == len(set(letters)) > 2 and letters != options.quaternion_order:
        raise InputError(
            f"the heading of {table.name} names {', '.join(letters)}, but its {table.width} columns cannot "
            "be matched with w, x, y and z.\nGive each column one name, separated as the numbers are."
        )


def _columns(table: Table, options: DataSettings) -> tuple[list[int], bool]:
    """Which columns hold the rotation, and whether their names fix the order of a quaternion."""
    stems = [name[:-1] for name in table.names if name.endswith("w")]  # as in qw, or orientation.w
    quaternions = [[stem + letter for letter in "wxyz"] for stem in sorted(stems, key=len)]
    for names in (*quaternions, *QUATERNION_NAMES, *MATRIX_NAMES, *EULER_NAMES):
        if (found := table.find_all(names)) is not None:
            return found, len(found) == 4
    _check_unnamed(table, options)
    columns = list(range(table.width))
    if (index := table.find(*INDEX_NAMES)) is not None:
        columns.remove(index)
    elif table.width in ((4,) if options.euler else (5, 7, 10)) and _counts_rows(table.values[:, 0]):
        columns.remove(0)
    return columns[:4] if len(columns) == 5 else columns, False  # Dragonfly's fifth is a weight


def _from_shot_table(table: Table, columns: list[int]) -> Orientations:
    """A run's `shots.csv`. A shot with a low weight was rejected, and may have no orientation."""
    shot, *quaternion, scale, weight = columns
    numbers, weights = table.columns([shot, weight]).T
    if not _are_shots(numbers, MOST_SHOTS) or len(np.unique(numbers)) < len(numbers):
        raise InputError(
            f"the column 'shot' of {table.name} has a repeat, or what is not a shot's number.\n"
            "Give each shot one row, numbered from 0."
        )
    usable = weights >= REJECTED_BELOW
    if np.isnan(table.values[usable][:, [*quaternion, scale]]).any():
        table.columns([*quaternion, scale])  # names the line of a cell that is not a number
    return Orientations(
        table.name,
        table.values[:, quaternion],
        table.values[:, scale],
        usable,
        named=True,
        numbers=numbers.astype(int),
    )


def orientations_of(table: Table, options: DataSettings, rocking: bool = False) -> Orientations:
    """`rocking` is as for `series_of`."""
    if (columns := table.find_all(SHOT_TABLE_NAMES)) is not None:
        return _from_shot_table(table, columns)
    columns, named = _columns(table, options)
    values = _in_shot_order(table, table.columns(columns))
    if len(columns) == 3 and options.euler is None:
        raise InputError(
            f"{table.name} has three numbers a shot, as Euler angles do, but their axes are not known.\n"
            "Name them: --set data.euler=ZYZ if they move with the particle, or zyz if they are fixed."
        )
    notes: tuple[str, ...] = ()
    follows_order = len(columns) == 4 and not named
    if follows_order:
        values = scalar_first(values, options)
    elif len(columns) == 3 and options.euler is not None:
        radians, notes = _radians(table, columns, values, options, rocking)
        values = rotations.from_euler(options.euler, radians)
    elif len(columns) == 6:
        values = rotations.from_direction_cosines(values)
    elif len(columns) == 9:
        values = rotations.quaternions_of(values.reshape(-1, 3, 3))
    elif len(columns) != 4:
        raise InputError(
            f"{table.name} has {sides(values.shape)} numbers; an orientation is a row of 4 (a quaternion), "
            "9 (a matrix), 6 (CXI's two axes) or 3 (Euler angles).\nGive the angles of a series as "
            "--set data.angles=FILE, and the table for Dragonfly's indices as --set data.rotation_table=FILE."
        )
    return Orientations(
        table.name, values, named=named, follows_order=follows_order, notes=notes, labels=_labels(table)
    )
