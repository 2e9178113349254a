"""Write the list in docs/settings.md from the settings' own types, defaults and docstrings."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from speden_hpc.base.schema import anchor, to_angstroms
from speden_hpc.cli.flags import FLAGS
from speden_hpc.settings.aliases import RENAMED
from speden_hpc.settings.catalogue import all_fields, table_of

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"
MARK = "<!-- `make settings-page` writes all that follows, from the docstrings in speden_hpc/settings/. -->"
HEADER = ["| Setting | Values | Default | Meaning |", "|---|---|---|---|"]
FLAG_OF = {key: flag for flag, (key, *_) in FLAGS.items()} | {"out": "--out", "bragg": "--bragg"}
PLAIN_TYPES = {bool: "`true`, `false`", int: "Integer", float: "Number", str: "Text"}
CHECKED_TYPES = {to_angstroms: "Length", anchor: "File"}
RELATIONS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
LARGEST_SHOWN = 1e5
"""Larger bounds only guard against overflow."""


def page() -> str:
    """The page as it should be: its opening text, then the generated list."""
    opening = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return opening + "\n".join([MARK, *_settings(), *_earlier_names()]) + "\n"


def _settings() -> Iterator[str]:
    yield from ["", "## The run", "", *HEADER]
    for key, field in all_fields():
        meaning = " ".join((field.description or "").split())
        if table_of(field) is not None:
            yield from ["", f"## `[{key}]`", "", meaning, "", *HEADER]
            continue
        name = f"`{key}`, `{FLAG_OF[key]}`" if key in FLAG_OF else f"`{key}`"
        cells = [name, _values(field.annotation, field.metadata), _default(field), meaning]
        yield "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _earlier_names() -> Iterator[str]:
    yield from ["", "## Earlier names", "", "These still work wherever a setting is given.", ""]
    yield from ["| Earlier name | Setting |", "|---|---|"]
    for old, new in sorted(RENAMED.items()):
        yield f"| `{old}` | `{new}` |"


def _values(kind: Any, rules: Sequence[Any] = ()) -> str:
    origin = get_origin(kind)
    parts = get_args(kind)
    if origin is Annotated:
        inner = [rule for part in parts[1:] for rule in getattr(part, "metadata", [part])]
        return _values(parts[0], [*rules, *inner])
    if origin in (Union, UnionType):
        first, *others = [_values(part, rules) for part in parts if part is not NoneType]
        return " or ".join([first, *(other[0].lower() + other[1:] for other in others)])
    if origin is Literal:
        return ", ".join(map(_spelt, parts))
    if origin in (tuple, list):
        return "List"
    for rule in rules:
        if name := CHECKED_TYPES.get(getattr(rule, "func", None)):
            return name
    return f"{PLAIN_TYPES.get(kind, 'Table')} {_bounds(rules)}".strip()


def _bounds(rules: Sequence[Any]) -> str:
    bounds = []
    for name, relation in RELATIONS.items():
        for bound in (getattr(rule, name) for rule in rules if hasattr(rule, name)):
            if 0 < bound < 1 / LARGEST_SHOWN:
                bounds.append("> 0")
            elif abs(bound) <= LARGEST_SHOWN:
                bounds.append(f"{relation} {bound:g}")
    return ", ".join(bounds)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "Required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, ()) else _spelt(value)


def _spelt(value: Any) -> str:
    if isinstance(value, float):
        return f"`{value:g}`"
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
