"""The array in an HDF5 file of no known layout: one dataset, or a dataset for each shot."""

import re
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.choice import Shape, Wanted, choose
from speden_hpc.io.containers.hdf5_sources import DEEPEST
from speden_hpc.io.containers.lazy_array import Stored, joined, sides
from speden_hpc.io.containers.numbering import NUMBER, families, numbers_in, pattern_of

SHORTEST_SERIES = 3
"""Two numbered datasets may as well be two detectors."""


def _catalogue(file: Any) -> dict[str, Shape]:
    """The shape of each dataset of numbers, under its first name. Links to other files are followed."""
    import h5py

    shapes: dict[str, Shape] = {}
    seen = set()

    def visit(group: Any, holder: str, prefix: str, depth: int) -> None:
        for name in group:
            if isinstance(name, bytes) or name.startswith("#"):  # MATLAB keeps its own records under #
                continue
            if (node := hdf5.follow(group, name)) is None:
                continue
            own = holder if node.id.fileno == group.id.fileno else node.file.filename
            if (identity := (own, h5py.h5o.get_info(node.id).addr)) in seen:
                continue
            seen.add(identity)
            if isinstance(node, h5py.Group) and depth < DEEPEST:
                visit(node, own, f"{prefix}{name}/", depth + 1)
            elif isinstance(node, h5py.Dataset) and node.shape is not None and node.dtype.kind in "biufc":
                shapes[prefix + name] = node.shape

    visit(file, file.filename, "", 0)
    return shapes


def _series(path: str, file: Any, pattern: str, shapes: dict[str, Shape]) -> Stored:
    """Datasets in the order of their numbers, or else of their names: each is a shot, or a stack of shots."""
    members = sorted(shapes, key=numbers_in if len(families(shapes)) == 1 else None)
    name = f"{path}:/{pattern}"
    parts = [hdf5.stored(file[member]) for member in members]
    shape = shapes[members[0]]
    if len(shape) > 2:
        return joined(name, parts)
    for member in members:
        if shapes[member] != shape:
            raise InputError(
                f"{path}:/{member} is {sides(shapes[member])}, but /{members[0]} is {sides(shape)}.\n"
                "Give shots of one size."
            )
    whole = joined(name, [part.as_one_frame() for part in parts])

    def read(start: int, stop: int) -> Array:
        with hdf5.open_hdf5(path) as opened:  # once for the batch, and not once for each shot
            return np.array([opened[member][()] for member in members[start:stop]], whole.dtype)

    return whole.viewed((len(members), *shape), read)


def open_dataset(path: str, member: str | None, wanted: Wanted) -> Stored:
    """A * in `member` stands for the number of a shot, and a % for any whole name."""
    with hdf5.open_hdf5(path) as file:
        if member is not None and (not re.search(r"[*%]", member) or member in file):
            return hdf5.stored(hdf5.require(file, member, f"{member}/data"))
        shapes = _catalogue(file)
        if member is not None:
            pattern = member.strip("/")
            numbered = re.compile(
                re.escape(pattern).replace(r"\*", f"(?:{NUMBER.pattern})").replace("%", "[^/]+")
            )
            if found := {name: shape for name, shape in shapes.items() if numbered.fullmatch(name)}:
                return _series(path, file, pattern, found)
        series = {}
        for family in families(shapes):
            if len(family) >= SHORTEST_SERIES and all(len(shapes[name]) <= 2 for name in family):
                pattern = pattern_of(family)
                series[pattern] = {name: shapes.pop(name) for name in family}
                shapes[pattern] = (len(family), *series[pattern][family[0]])
        chosen, notes = choose(path, shapes, member, wanted)
        array = _series(path, file, chosen, series[chosen]) if chosen in series else hdf5.stored(file[chosen])
        return array.noting(*notes)
