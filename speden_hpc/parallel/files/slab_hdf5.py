"""One HDF5 file from the slabs of all ranks.

The first rank lays the file out and reserves its space, so that a full disk shows before any
collective call. All ranks then fill it through parallel HDF5 and read their bytes back, because
some MPI-IO drivers lose write errors. Where that cannot be done, they fill it in turn.
"""

import glob
import logging
import math
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import publish, write_error
from speden_hpc.base.errors import SpedenError
from speden_hpc.parallel import team as limits
from speden_hpc.parallel.files.hdf5_access import FORMATS, reserve, unlocked
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team

log = logging.getLogger("speden")

LONGEST_MPI_PATH = 220
"""Open MPI copies the path, with a suffix, into 256 bytes, and crashes if it does not fit."""

COPY_BYTES = 1 << 24
"""The most that is copied at once to check a write or to pack a strided array."""

Block = tuple[slice, ...]


@dataclass(frozen=True)
class _Slab:
    """This rank's `rows` of the dataset `name`, starting at row `first` of `shape`."""

    name: str
    shape: tuple[int, ...]
    first: int
    rows: Array


def write_slabs(
    team: Team, path: Path, describe: Callable[[h5py.File], None], slabs: Mapping[str, Array]
) -> bool:
    """Write `path` whole or not at all, and say whether that went through MPI-IO. Collective.

    Each entry of `slabs` becomes a dataset of all ranks' rows in rank order. `describe` then adds
    the small things, on the first rank alone.
    """
    # A name of its own each time: Open MPI names a semaphore after it, which a killed job may leave locked.
    draft = path.with_name(f".{path.name}.{team.broadcast(secrets.token_hex(4))}.part")
    placed = _place(team, slabs)
    offsets: list[int] = []
    try:
        with _writing(team, path):
            if team.is_root:
                _remove_drafts(path)
                offsets = _lay_out(draft, placed)
        offsets = team.broadcast(offsets)
        if team.any(not draft.exists()):
            raise SpedenError(
                f"not every rank can see the folder {path.parent}.\n"
                "Write to a file system that all nodes share."
            )
        collective = _fill_collectively(team, draft, placed, offsets)
        if not collective:
            for turn in range(team.size):
                with _writing(team, path):
                    if team.rank == turn:
                        _fill_alone(draft, placed, offsets)
        with _writing(team, path):
            if team.is_root:
                with unlocked(draft, "r+") as file:
                    describe(file)
                publish(draft, path)
    finally:
        if team.is_root:
            _remove_drafts(path)
    return collective


def read_slab(team: Team, dataset: h5py.Dataset) -> Array:
    """This rank's rows of `dataset`, split evenly. It does not communicate."""
    mine = Slabs(team, dataset.shape[0]).mine
    rows = np.empty((len(mine), *dataset.shape[1:]), dataset.dtype)
    for block in _blocks(rows.shape, rows.itemsize, limits.PIECE_BYTES):
        dataset.read_direct(rows, _shifted(block, mine.start), block)
    return rows


@contextmanager
def _writing(team: Team, path: Path) -> Iterator[None]:
    with team.together():
        try:
            yield
        except OSError as error:
            raise write_error(path, error) from error


def _remove_drafts(path: Path) -> None:
    """Remove the drafts of `path`, and the lock files that MPI-IO puts beside them."""
    with suppress(OSError):
        for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.part*"):
            draft.unlink(missing_ok=True)


def _place(team: Team, slabs: Mapping[str, Array]) -> list[_Slab]:
    """Find each slab's place. A rank without rows need not know their shape or type."""
    layouts = team.gather_all({name: (rows.shape, rows.dtype) for name, rows in slabs.items()})
    if any(layout.keys() != slabs.keys() for layout in layouts):
        raise ValueError("the ranks name different datasets")
    placed = []
    for name in layouts[0]:
        parts = [layout[name] for layout in layouts]
        kinds = {(shape[1:], dtype) for shape, dtype in [part for part in parts if part[0][0]] or parts[:1]}
        if len(kinds) > 1:
            raise ValueError(f"the ranks' rows of {name} differ in shape or type: {kinds}")
        row, dtype = kinds.pop()
        counts = [shape[0] for shape, _ in parts]
        rows = slabs[name] if counts[team.rank] else np.empty((0, *row), dtype)
        placed.append(_Slab(name, (sum(counts), *row), sum(counts[: team.rank]), rows))
    return placed


def _lay_out(draft: Path, placed: list[_Slab]) -> list[int]:
    """Create the datasets, contiguous and unfilled; return where each starts in the file."""
    offsets = []
    with unlocked(draft, "w") as file:
        for slab in placed:
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(slab.name, slab.shape, slab.rows.dtype, dcpl=creation)
            offsets.append(dataset.id.get_offset() if dataset.size else 0)
    reserve(draft)
    return offsets


def _blocks(shape: tuple[int, ...], itemsize: int, most: int) -> Iterator[Block]:
    """Cut an array, in storage order, into blocks of at most `most` bytes, inside a row if need be."""
    if 0 in shape:
        return
    row_bytes = math.prod(shape[1:]) * itemsize
    if row_bytes > most and len(shape) > 1:
        for row in range(shape[0]):
            for rest in _blocks(shape[1:], itemsize, most):
                yield (slice(row, row + 1), *rest)
        return
    step = max(1, most // row_bytes)
    for row in range(0, shape[0], step):
        yield (slice(row, min(row + step, shape[0])), *(slice(0, length) for length in shape[1:]))


def _shifted(block: Block, rows: int) -> Block:
    return (slice(block[0].start + rows, block[0].stop + rows), *block[1:])


def _stretches(placed: list[_Slab], offsets: list[int]) -> Iterator[tuple[int, Array]]:
    """This rank's bytes in short runs, each with its position in the file."""
    for slab, offset in zip(placed, offsets, strict=True):
        position = offset + slab.first * math.prod(slab.shape[1:]) * slab.rows.itemsize
        for block in _blocks(slab.rows.shape, slab.rows.itemsize, min(COPY_BYTES, limits.PIECE_BYTES)):
            stretch = np.ascontiguousarray(slab.rows[block]).reshape(-1).view(np.uint8)
            yield position, stretch
            position += stretch.size


def _fill_alone(draft: Path, placed: list[_Slab], offsets: list[int]) -> None:
    with draft.open("r+b") as file:
        for position, stretch in _stretches(placed, offsets):
            file.seek(position)
            file.write(stretch.data)
        file.flush()
        os.fsync(file.fileno())


def _has_arrived(draft: Path, placed: list[_Slab], offsets: list[int]) -> bool:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
        for position, stretch in _stretches(placed, offsets):
            file.seek(position)
            if file.read(stretch.size) != stretch.tobytes():
                return False
    return True


def has_mpi_io() -> bool:
    """Whether h5py was built against parallel HDF5."""
    return bool(h5py.get_config().mpi)


def _fill_collectively(team: Team, draft: Path, placed: list[_Slab], offsets: list[int]) -> bool:
    """Try to fill the draft through MPI-IO; say whether every rank's bytes are in it."""
    if team.size == 1 or team.any(not has_mpi_io() or len(os.fsencode(draft)) > LONGEST_MPI_PATH):
        return False
    try:
        with team.together():
            file = h5py.File(draft, "r+", driver="mpio", comm=team.comm, libver=FORMATS)
        with file:
            for slab in placed:
                _write_collectively(team, file[slab.name], slab)
    except (OSError, RuntimeError, ValueError) as error:
        log.debug("MPI-IO refused %s, so the ranks take turns: %s", draft, error)
        arrived = False
    else:
        arrived = True
    if team.any(not arrived):
        return False
    try:
        arrived = _has_arrived(draft, placed, offsets)
    except OSError:
        arrived = False
    return not team.any(not arrived)


def _write_collectively(team: Team, dataset: h5py.Dataset, slab: _Slab) -> None:
    """Make the same number of calls on every rank: h5py's own indexing skips an empty one and hangs."""
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    most = limits.PIECE_BYTES if slab.rows.flags.c_contiguous else min(COPY_BYTES, limits.PIECE_BYTES)
    blocks = list(_blocks(slab.rows.shape, slab.rows.itemsize, most))
    for call in range(int(team.max(len(blocks)))):
        place = dataset.id.get_space()
        if call < len(blocks):
            piece = np.ascontiguousarray(slab.rows[blocks[call]])
            memory = h5py.h5s.create_simple(piece.shape)
            corner = tuple(side.start for side in _shifted(blocks[call], slab.first))
            place.select_hyperslab(corner, piece.shape)
        else:
            piece = np.zeros(1, slab.rows.dtype)
            memory = h5py.h5s.create_simple(piece.shape)
            memory.select_none()
            place.select_none()
        with team.together():
            dataset.id.write(memory, place, piece, dxpl=transfer)
