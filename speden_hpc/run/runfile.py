"""Settings from a TOML run file and from flags, and back to TOML."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.text import check_depth, read_toml, text_head
from speden_hpc.settings.aliases import RENAMED, present_key
from speden_hpc.settings.catalogue import known_keys
from speden_hpc.settings.run import Settings

VERSION = 1
LONGEST_QUOTE = 200
VERSION_KEY = "format_version"
AUTOMATIC = "auto"
"""Stands for a setting that is left to the program."""
RAW_BYTES = {0xDC00 + byte: 0xF700 + byte for byte in range(128, 256)}
"""TOML is UTF-8, so a byte of a file's name that is not has a character for private use in its place."""
STAND_INS = {character: byte for byte, character in RAW_BYTES.items()}


def is_run_file(name: str) -> bool:
    if name.lower().endswith(".toml"):
        return True
    head = text_head(name) if Path(name).is_file() else None
    return head is not None and re.search(r"^\s*inputs\s*=", head, re.MULTILINE | re.IGNORECASE) is not None


def load_settings(inputs: Sequence[str], overrides: Mapping[str, Any]) -> Settings:
    """`inputs` are data files, a run file, or both. `overrides` has dotted keys, and wins over the file."""
    run_files = [name for name in inputs if is_run_file(name)]
    if len(run_files) > 1:
        raise InputError(f"{run_files[0]} and {run_files[1]} are both run files.\nGive one.")
    tree: dict[str, Any] = {}
    for name in run_files:
        tree = _read(name)
    given = dict(overrides)
    if data_files := [name for name in inputs if name not in run_files]:
        given["inputs"] = data_files
    for key, value in given.items():
        _set(tree, key, value)
    return _validated(tree, "the settings" if not run_files else f"{run_files[0]} and the flags", Path.cwd())


def parse_assignment(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text} has no KEY=VALUE.\nWrite it as in --set refine.iterations=200.")
    check_depth("--set", text)
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        return key.strip(), value.strip()


def flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def as_keys(settings: Settings) -> dict[str, Any]:
    """Every setting by its dotted key, as JSON would give it back."""
    return dict(flattened(json.loads(json.dumps(settings.model_dump()))))


def with_values(settings: Settings, values: Mapping[str, Any]) -> Settings:
    tree = settings.model_dump()
    for key, value in values.items():
        _set(tree, key, value)
    return _validated(tree, "the settings", Path.cwd())


def to_toml(settings: Settings) -> str:
    def spelt(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: spelt(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [spelt(item) for item in value]
        return AUTOMATIC if value is None else value

    text = tomli_w.dumps({VERSION_KEY: VERSION, **spelt(settings.model_dump())})
    return text.translate(RAW_BYTES).encode(errors="replace").decode()


def _read(name: str) -> dict[str, Any]:
    tree = _with_raw_bytes(read_toml(name))
    version = tree.pop(VERSION_KEY, VERSION)
    if not isinstance(version, int) or version > VERSION:
        raise InputError(
            f"{name} is in run file format {version}, and this SPEDEN reads only up to {VERSION}.\n"
            "Upgrade SPEDEN."
        )
    # Checked on its own first, which also makes its paths absolute from its own folder.
    return _validated(tree, name, Path(name).absolute().parent).model_dump(exclude_unset=True)


def _with_raw_bytes(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _with_raw_bytes(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_with_raw_bytes(item) for item in tree]
    return tree.translate(STAND_INS) if isinstance(tree, str) else tree


def _set(tree: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = present_key(key).split(".")
    for table in tables:
        if not isinstance(tree.get(table), dict):
            tree[table] = {}
        tree = tree[table]
    tree[last] = value


def _table_holding(tree: dict[str, Any], key: str) -> dict[str, Any] | None:
    *tables, last = key.split(".")
    for table in tables:
        if not isinstance(tree.get(table), dict):
            return None
        tree = tree[table]
    return tree if last in tree else None


def _rename_aliases(tree: dict[str, Any], source: str) -> None:
    for old, new in RENAMED.items():
        if (table := _table_holding(tree, old)) is None:
            continue
        if _table_holding(tree, new) is not None:
            raise InputError(f"{old} and {new} in {source} are two names for one setting.\nKeep only {new}.")
        _set(tree, new, table.pop(old.rpartition(".")[2]))


def _without_automatic(tree: Any) -> Any:
    if isinstance(tree, list | tuple):
        return [_without_automatic(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    left = {key: value for key, value in tree.items() if not (isinstance(value, str) and value == AUTOMATIC)}
    return {key: _without_automatic(value) for key, value in left.items()}


def _validated(tree: dict[str, Any], source: str, folder: Path) -> Settings:
    tree = _without_automatic(tree)
    _rename_aliases(tree, source)
    if isinstance(tree.get("inputs"), str):
        tree["inputs"] = [tree["inputs"]]
    try:
        return Settings.model_validate(tree, context={"folder": folder})
    except ValidationError as error:
        fault = error.errors()[0]
    names = [part for part in fault["loc"] if isinstance(part, str) and re.fullmatch(r"[^\[\]()]+", part)]
    key, value = ".".join(names)[:LONGEST_QUOTE], fault["input"]
    if fault["type"] == "extra_forbidden":
        if isinstance(value, dict) and value:
            key = next(flattened(value, f"{key}."), (key,))[0][:LONGEST_QUOTE]
        raise InputError(
            f"{key} in {source} is not a setting.\nThe nearest is {_nearest(key)}; see docs/settings.md."
        )
    reason = fault["msg"].removeprefix("Value error, ")
    raise InputError(
        f"{key} = {value!r:.{LONGEST_QUOTE}} in {source} cannot be used.\n{reason[0].upper()}{reason[1:]}."
    )


def _nearest(key: str) -> str:
    def likeness(known: str) -> float:
        pairs = ((key, known), (key.rpartition(".")[2], known.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, one.lower(), other).ratio() for one, other in pairs)

    return max(known_keys(), key=likeness)
