"""The rotations that leave a symmetric particle unchanged: Cn, Dn, T, O and I.

Each group is given in a standard frame. Cn and Dn have their n-fold axis along z, and Dn has a twofold
axis along x. T and I have twofold axes along x, y and z, and O has fourfold axes there. A shot with the
rotation R looks the same with R @ g, for every g of the group.
"""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.rotations import about_axis, matrices_of

NAME = re.compile(r"[CD][1-9]\d{0,2}|[TOI]")
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class PointGroup:
    name: str
    matrices: Array
    """(G, 3, 3) in the standard frame, with the identity first."""

    @property
    def order(self) -> int:
        return len(self.matrices)


@cache
def point_group(name: str) -> PointGroup:
    """The group with this Schoenflies symbol, in capitals or not."""
    symbol = name.strip().upper()
    if not NAME.fullmatch(symbol):
        raise InputError(f"{name!r} is not a point group.\nGive Cn or Dn, such as C3 or D7, or T, O or I.")
    matrices = _closure([_rotation(axis, fold) for axis, fold in _generators(symbol)])
    matrices.setflags(write=False)
    return PointGroup(symbol, matrices)


def _generators(symbol: str) -> list[tuple[tuple[float, float, float], int]]:
    """Axes, each with its fold, whose rotations generate the group."""
    if symbol[0] == "C":
        return [((0, 0, 1), int(symbol[1:]))]
    if symbol[0] == "D":
        return [((0, 0, 1), int(symbol[1:])), ((1, 0, 0), 2)]
    cubic = [((0.0, 0.0, 1.0), 4 if symbol == "O" else 2), ((1.0, 1.0, 1.0), 3)]
    return [*cubic, ((0, 1, GOLDEN_RATIO), 5)] if symbol == "I" else cubic


def _rotation(axis: tuple[float, float, float], fold: int) -> Array:
    return matrices_of(about_axis(np.array(axis, float), np.array([2 * np.pi / fold])))[0]


def _closure(generators: list[Array]) -> Array:
    members = np.eye(3)[None]
    done = 0
    while done < len(members):
        for generator in generators:
            product = members[done] @ generator
            if np.abs(members - product).max((1, 2)).min() > 1e-6:
                members = np.concatenate([members, product[None]])
        done += 1
    return members
