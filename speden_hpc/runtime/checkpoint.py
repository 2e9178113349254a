"""The state of a run on disk, for any number of ranks. docs/checkpoint.md has the format."""

import json
import logging
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import draft_of, write_error
from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.parallel.files.checksums import crc32, crc32_of_slabs
from speden_hpc.parallel.files.hdf5_access import unlocked
from speden_hpc.parallel.files.slab_hdf5 import read_slab, write_slabs
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.folder_lock import check_claim

log = logging.getLogger("speden")

FORMAT = b"speden checkpoint"
VERSION = 4
NEWEST = "checkpoint.h5"
PREVIOUS = "checkpoint.previous.h5"


@dataclass(frozen=True)
class State:
    """All that a run needs to carry on."""

    record: dict[str, Any]
    """Anything that JSON can hold, NaN and infinities too. The first rank's is stored."""
    volumes: dict[str, Array] = field(default_factory=dict)
    """This rank's rows of arrays that are split on their first axis by `Slabs`."""
    arrays: dict[str, Array] = field(default_factory=dict)
    """Arrays that are the same on every rank."""
    version: int = VERSION
    """Of the file that it was read from. The formats differ in their names, not in their layout."""

    def take(self, name: str) -> "State":
        """Remove and return all that has this name, or a name that goes on from it after a slash."""
        taken = State({})
        for here, there in zip(self._parts(), taken._parts(), strict=True):
            for key in [key for key in here if key == name or key.startswith(f"{name}/")]:
                there[key] = here.pop(key)
        return taken

    def add(self, other: "State") -> None:
        for here, there in zip(self._parts(), other._parts(), strict=True):
            here.update(there)

    def _parts(self) -> tuple[dict[str, Any], ...]:
        return self.record, self.volumes, self.arrays


class _DamageError(SpedenError):
    """A file that is not what was written."""


def save_checkpoint(team: Team, folder: Path, state: State) -> None:
    """Make `state` the newest checkpoint in `folder`, and keep the one before. Collective."""
    team.on_root(lambda: check_claim(folder))
    checksums = {name: crc32_of_slabs(team, state.volumes[name]) for name in sorted(state.volumes)}

    def describe(file: h5py.File) -> None:
        arrays = {}
        for name, values in state.arrays.items():
            arrays[name] = _entry(file.create_dataset(_path("arrays", name), data=values), crc32(values))
        volumes = {name: _entry(file[_path("volumes", name)], checksums[name]) for name in state.volumes}
        manifest = {"record": state.record, "volumes": volumes, "arrays": arrays}
        text = json.dumps(manifest, default=_plain).encode()
        file["manifest"] = np.frombuffer(text, np.uint8)
        # No strings of variable length: HDF5 keeps them in a heap that has no checksum.
        file.attrs.update(format=np.bytes_(FORMAT), version=VERSION, crc32=np.uint32(zlib.crc32(text)))

    fresh = draft_of(folder / NEWEST)
    slabs = {_path("volumes", name): rows for name, rows in state.volumes.items()}
    try:
        write_slabs(team, fresh, describe, slabs)
    except SpedenError as error:
        message = str(error).replace(str(fresh), str(folder / NEWEST))
        if (folder / NEWEST).exists():
            message += "\nThe last checkpoint is kept; --resume carries on from it."
        raise SpedenError(message) from error
    team.on_root(lambda: _promote(fresh, folder))


def load_checkpoint(team: Team, folder: Path) -> State | None:
    """The newest good checkpoint in `folder`, or None if there has never been one. Collective."""
    present = team.on_root(lambda: [name for name in (NEWEST, PREVIOUS) if (folder / name).exists()])
    if not present:
        return None
    faults = [] if NEWEST in present else [f"{folder / NEWEST} is missing."]
    for name in present:
        try:
            state = _read(team, folder / name)
        except _DamageError as damage:
            faults.append(f"{folder / name} is damaged: {damage}.")
            continue
        if faults and team.is_root:
            log.warning("%s Using the one before, %s.", faults[0], name)
        return state
    raise InputError(
        "\n".join([*faults, "Restore a good copy, or delete the checkpoint files to start the run afresh."])
    )


def remove_checkpoints(team: Team, folder: Path) -> None:
    """Forget an earlier run, so that none of it can be taken for part of the next. Collective."""

    def remove() -> None:
        for name in (PREVIOUS, NEWEST):
            (folder / name).unlink(missing_ok=True)

    team.on_root(remove)


def _path(kind: str, name: str) -> str:
    return f"{kind}/{quote(name, safe='')}"


def _entry(dataset: h5py.Dataset, checksum: int) -> dict[str, Any]:
    return {"shape": list(dataset.shape), "dtype": dataset.dtype.str, "crc32": checksum}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a checkpoint's record cannot hold a {type(value).__name__}")


def _promote(fresh: Path, folder: Path) -> None:
    """Replace the previous checkpoint last: it may be the only good one until `fresh` has its name."""
    newest, previous = folder / NEWEST, folder / PREVIOUS
    kept = draft_of(previous)
    try:
        kept.unlink(missing_ok=True)
        if newest.exists():
            try:
                kept.hardlink_to(newest)
            except OSError:
                newest.replace(kept if previous.exists() else previous)
        fresh.replace(newest)
        if kept.exists():
            kept.replace(previous)
    except OSError as error:
        raise write_error(newest, error, "Then carry on with --resume.") from error
    with suppress(OSError):  # not every file system can flush a folder
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _read(team: Team, path: Path) -> State:
    with team.together(), _as_damage(), unlocked(path, "r") as file:
        manifest = _manifest(file, path)
        version = int(file.attrs["version"])
        volumes, arrays = {}, {}
        for name, entry in manifest["volumes"].items():
            volumes[name] = read_slab(team, _dataset(file, _path("volumes", name), entry))
        for name, entry in manifest["arrays"].items():
            arrays[name] = _dataset(file, _path("arrays", name), entry)[...]
            if crc32(arrays[name]) != entry["crc32"]:
                raise _DamageError(f"the checksum of {name} is wrong")
    for name, entry in manifest["volumes"].items():
        if crc32_of_slabs(team, volumes[name]) != entry["crc32"]:
            raise _DamageError(f"the checksum of {name} is wrong")
    return State(manifest["record"], volumes, arrays, version)


@contextmanager
def _as_damage() -> Iterator[None]:
    """h5py reports a broken file as any of several built-in errors."""
    try:
        yield
    except PermissionError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.\nMake it readable.") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError) as error:
        raise _DamageError(" ".join(str(error).strip("'\"").split())) from error


def _manifest(file: h5py.File, path: Path) -> dict[str, Any]:
    if file.attrs.get("format") != FORMAT:
        raise _DamageError("it is not a SPEDEN checkpoint")
    version = int(file.attrs["version"])
    if version > VERSION:
        raise InputError(
            f"{path} is in checkpoint format {version}, and this SPEDEN reads only up to {VERSION}.\n"
            "Upgrade SPEDEN, or start afresh in another folder."
        )
    text = file["manifest"][...].tobytes()
    if version < 1 or zlib.crc32(text) != file.attrs["crc32"]:
        raise _DamageError("the checksum of its manifest is wrong")
    return json.loads(text)


def _dataset(file: h5py.File, path: str, entry: dict[str, Any]) -> h5py.Dataset:
    if _entry(file[path], entry["crc32"]) != entry:
        raise _DamageError(f"{path} has changed its shape or type")
    return file[path]
