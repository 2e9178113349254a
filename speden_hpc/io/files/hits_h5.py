"""The hits of some runs as an HDF5 file. docs/outputs.md has the layout."""

import io
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.parallel.files.hdf5_access import has_format, unlocked

FORMAT = b"speden-hits"
VERSION = 1
CHUNK_BYTES = 1 << 16
FEWEST_ROWS = 256
"""A chunk has the rows that are first added, within these bounds."""
ESCAPE = "surrogateescape"


@dataclass(frozen=True)
class About:
    name: str
    format: str
    unit: Literal["angstrom", "pixel"]
    origins: list[tuple[str, int]]
    """Each file's name, and how many frames it stores."""
    runs: list[dict[str, Any]]
    """What was found of each: its `name`, `hits`, `wavelength`, `gain`, `threshold` and `beam_offset`."""
    size: float | None
    binned_for: float | None
    """The size for which pixels were added up, if they were."""
    account: str
    notes: list[str]
    key: str
    """A digest of the inputs and the settings."""
    by_solve: bool


@dataclass(frozen=True)
class HitsFile:
    """On disk, or else in memory for a run with no folder."""

    name: str
    content: bytes | None = None

    @contextmanager
    def opened(self) -> Iterator[h5py.File]:
        try:
            with (
                unlocked(Path(self.name), "r")
                if self.content is None
                else h5py.File(io.BytesIO(self.content))
            ) as file:
                if (version := int(file.attrs["version"])) > VERSION:
                    raise InputError(
                        f"{self.name} is in hits format {version}, and this SPEDEN reads only up to "
                        f"{VERSION}.\nUpgrade SPEDEN, or find the hits again."
                    )
                yield file
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"{self.name} is damaged: {error}.\nCopy it again, or run `speden hits` again."
            ) from error

    def about(self) -> About:
        with self.opened() as file:
            text = whole(file["about"]).tobytes()
            if zlib.crc32(text) != file.attrs["crc32"]:
                raise ValueError("the checksum of its description is wrong")
            return About(**json.loads(text))


def is_hits(path: str) -> bool:
    return has_format(path, FORMAT)


def whole(dataset: h5py.Dataset) -> Array:
    if dataset.nbytes > dataset.file.id.get_filesize():
        raise ValueError("it claims more than it holds")
    return np.asarray(dataset[...])


def append(file: h5py.File, columns: Mapping[str, Array | None]) -> None:
    """Add rows to these datasets. Every chunk has a checksum."""
    for name, rows in columns.items():
        if rows is None:
            continue
        if name not in file:
            row = rows.shape[1:]
            length = max(1, CHUNK_BYTES // (rows.itemsize * max(int(np.prod(row)), 1)))
            chunks = (min(length, max(len(rows), FEWEST_ROWS)), *(max(side, 1) for side in row))
            file.create_dataset(
                name, (0, *row), rows.dtype, maxshape=(None,) * rows.ndim, chunks=chunks, fletcher32=True
            )
        dataset = file[name]
        dataset.resize(len(dataset) + len(rows), 0)
        if rows.size:
            dataset[-len(rows) :] = rows


def append_events(file: h5py.File, events: list[str]) -> None:
    """As one text, with where each ends."""
    texts = [event.encode(errors=ESCAPE) for event in events]
    ends = len(file.get("frames/event_text", ())) + np.cumsum([len(text) for text in texts], dtype=np.int64)
    append(file, {"frames/event_text": np.frombuffer(b"".join(texts), np.uint8), "frames/event_ends": ends})


def read_events(source: HitsFile, first: int, start: int, stop: int) -> list[str]:
    """Of frames `start` to `stop`, counted from the `first`."""
    start, stop = first + start, first + stop
    with source.opened() as file:
        ends = file["frames/event_ends"][max(start - 1, 0) : stop].tolist()
        ends = ends if start else [0, *ends]
        text = file["frames/event_text"][ends[0] : ends[-1]].tobytes()
    return [text[a - ends[0] : b - ends[0]].decode(errors=ESCAPE) for a, b in pairwise(ends)]


def describe(file: h5py.File, about: About) -> None:
    text = json.dumps(asdict(about)).encode()
    file["about"] = np.frombuffer(text, np.uint8)
    file.attrs.update(format=np.bytes_(FORMAT), version=VERSION, crc32=zlib.crc32(text))
