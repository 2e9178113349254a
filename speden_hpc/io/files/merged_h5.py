"""Merged observations as an HDF5 file. docs/outputs.md has the layout."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.parallel.files.checksums import crc32_of_slabs
from speden_hpc.parallel.files.hdf5_access import has_format, unlocked
from speden_hpc.parallel.files.slab_hdf5 import read_slab, write_slabs
from speden_hpc.parallel.team import Team

FORMAT = b"speden-merged"
VERSION = 2
"""Version 1 has no tuning set."""
COLUMNS = ("vectors", "intensity", "weight", "subset", "background")
STORED_NAMES = {"s_max": "limit"}
"""The keys of the provenance that the file spells otherwise than the code."""
NOT_IN_FIRST_RELEASE = {"friedel": True, "bragg_vector": None}
"""It always folded Friedel mates, and read no Bragg scans."""


def is_merged(path: str) -> bool:
    return has_format(path, FORMAT)


def write_merged(
    team: Team, path: Path, observations: Observations, about: Provenance, scales: Array | None
) -> None:
    checksums = np.array([zlib.crc32(_text(about)), *_checksums(team, observations)], np.uint32)

    def describe(file: h5py.File) -> None:
        file.attrs.update(format=np.bytes_(FORMAT), version=VERSION, crc32=checksums)
        file["provenance"] = np.frombuffer(_text(about), np.uint8)

    columns = {name: getattr(observations, name) for name in COLUMNS} | {"scales": scales}
    write_slabs(team, path, describe, {name: rows for name, rows in columns.items() if rows is not None})


def read_merged(team: Team, path: str) -> tuple[Observations, Provenance, Array | None]:
    """This rank's even share of the observations, and of the shots' fitted scales. Collective."""
    with team.together():
        found, about, scales, expected = _read(team, path)
    if _checksums(team, found) != expected[1:]:
        raise _damaged(path, "its checksums are wrong")
    return found, about, scales


def _checksums(team: Team, observations: Observations) -> list[int]:
    columns = (getattr(observations, name) for name in COLUMNS)
    return [crc32_of_slabs(team, rows) for rows in columns if rows is not None]


def _text(about: Provenance) -> bytes:
    stored = {STORED_NAMES.get(name, name): value for name, value in asdict(about).items()}
    return json.dumps(stored).encode()


def _damaged(path: str, cause: object) -> InputError:
    return InputError(f"{path} is damaged: {cause}.\nCopy it again, or run `speden merge` again.")


@contextmanager
def _opened(path: str) -> Iterator[h5py.File]:
    try:
        with unlocked(Path(path), "r") as file:
            if (version := int(file.attrs["version"])) > VERSION:
                raise InputError(
                    f"{path} is in merged format {version}, and this SPEDEN reads only up to {VERSION}.\n"
                    "Upgrade SPEDEN, or merge the shots again."
                )
            if sum(dataset.nbytes for dataset in file.values()) > Path(path).stat().st_size:
                raise ValueError("it claims more than it holds")
            yield file
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise _damaged(path, error) from error


def read_provenance(path: str) -> tuple[Provenance, int]:
    """With the number of observations."""
    with _opened(path) as file:
        text = file["provenance"][...].tobytes()
        if zlib.crc32(text) != file.attrs["crc32"][0]:
            raise ValueError("the checksum of its provenance is wrong")
        stored = NOT_IN_FIRST_RELEASE | json.loads(text)
        values = {
            field.name: stored[STORED_NAMES.get(field.name, field.name)] for field in fields(Provenance)
        }
        return Provenance(**values), len(file["weight"])


def _read(team: Team, path: str) -> tuple[Observations, Provenance, Array | None, list[int]]:
    about, count = read_provenance(path)
    with _opened(path) as file:
        present = [name for name in COLUMNS if name in file]
        if any(file[name].shape != ((count, 3) if name == "vectors" else (count,)) for name in present):
            raise ValueError("its columns differ in length")
        found = Observations(**{name: read_slab(team, file[name]) for name in present})
        scales = read_slab(team, file["scales"]) if "scales" in file else None
        return found, about, scales, file.attrs["crc32"].tolist()
