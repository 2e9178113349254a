"""Typed values as a checkpoint holds them: a tree for JSON, with the arrays set aside by name.

A value is a number, a string, an array, or a tuple, list or dataclass of such values. An array that is
declared as a `Slab` is split over the ranks; any other is the same on all of them.
"""

from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from speden_hpc.base.arrays import SPLIT
from speden_hpc.runtime.checkpoint import State

ARRAY = "array"
PLAIN = (NoneType, bool, int, float, str)


def encode(value: Any, kind: Any, name: str, state: State) -> Any:
    """The tree of `value`. Its arrays go into `state`, uncopied, under names that begin with `name`."""
    if type(value) in PLAIN:
        return value
    kind = _without_none(kind)
    if isinstance(value, np.ndarray):
        is_split = get_origin(kind) is Annotated and SPLIT in get_args(kind)[1:]
        (state.volumes if is_split else state.arrays)[name] = value
        return {ARRAY: name}
    if is_dataclass(value):
        own_kind: Any = type(value)
        return {
            field: encode(getattr(value, field), field_kind, f"{name}/{field}", state)
            for field, field_kind in _field_kinds(own_kind).items()
        }
    if isinstance(value, tuple | list):
        kind = _item_kind(kind)
        return [encode(item, kind, f"{name}/{index}", state) for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def decode(tree: Any, kind: Any, state: State) -> Any:
    """A field that the tree lacks takes its default, so a dataclass may gain fields between releases.

    It may lose one that was never set.
    """
    kind = _without_none(kind)
    if isinstance(tree, list):
        items = [decode(item, _item_kind(kind), state) for item in tree]
        return tuple(items) if get_origin(kind) is tuple else items
    if not isinstance(tree, dict):
        return tree
    if is_dataclass(kind) and isinstance(kind, type):
        kinds = _field_kinds(kind)
        kept = {field: branch for field, branch in tree.items() if field in kinds or branch is not None}
        return kind(**{field: decode(branch, kinds[field], state) for field, branch in kept.items()})
    if ARRAY in tree:
        name = tree[ARRAY]
        return state.volumes[name] if name in state.volumes else state.arrays[name]
    return tree


@cache
def _field_kinds(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in fields(kind)}


def _without_none(kind: Any) -> Any:
    if get_origin(kind) in (Union, UnionType):
        return next(option for option in get_args(kind) if option is not NoneType)
    return kind


def _item_kind(kind: Any) -> Any:
    return get_args(kind)[0] if get_origin(kind) in (tuple, list) else Any
