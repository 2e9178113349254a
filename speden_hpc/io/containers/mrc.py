"""MRC 2014 and CCP4 maps."""

import gzip
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.base.errors import InputError
from speden_hpc.parallel.gather import collect_sections
from speden_hpc.parallel.team import Team
from speden_hpc.particle.density_map import RIGHT_ANGLES, DensityMap, unit_edges

__all__ = ["DensityMap", "MapFile", "is_map", "open_map", "read_map", "write_map"]

HEADER = np.dtype(
    [
        ("counts", "<i4", 3), ("mode", "<i4"), ("starts", "<i4", 3), ("sampling", "<i4", 3),
        ("cell", "<f4", 3), ("angles", "<f4", 3), ("axes", "<i4", 3),
        ("minimum", "<f4"), ("maximum", "<f4"), ("mean", "<f4"), ("space_group", "<i4"),
        ("extension", "<i4"), ("spare", "V12"), ("version", "<i4"), ("unused", "V84"),
        ("origin", "<f4", 3), ("magic", "S4"), ("stamp", "u1", 4), ("deviation", "<f4"),
        ("label_count", "<i4"), ("labels", "S80", 10),
    ]
)  # fmt: skip
REAL_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
GZIP_MAGIC = b"\x1f\x8b"
LARGEST_GZIP_RATIO = 1032
"""Deflate cannot pack tighter than this, which bounds what a small file can hold."""
READ_BYTES = 1 << 24


@dataclass(frozen=True)
class MapFile:
    """A map whose header has been checked. Shapes and indices are in x, y, z order."""

    path: Path
    shape: tuple[int, int, int]
    voxel: Array
    origin: Array
    angles: tuple[float, float, float]
    stored_axes: tuple[int, ...]
    """Which of x, y, z runs along the file's sections, rows and columns."""
    stored_type: np.dtype
    offset: int
    compressed: bool

    def read(self, block: Sequence[slice] = (slice(None),) * 3) -> DensityMap:
        """The map, or one block of it, in single precision. Only the block is kept in memory."""
        spans = [range(*cut.indices(length)) for cut, length in zip(block, self.shape, strict=True)]
        stored = [spans[axis] for axis in self.stored_axes]
        with _reading(self.path), np.errstate(invalid="ignore"):
            values = self._inflated(stored) if self.compressed else self._mapped(stored)
            values = np.array(values.transpose(np.argsort(self.stored_axes)), np.float32, order="C")
        corner = np.array([span.start for span in spans]) * self.voxel @ unit_edges(self.angles)
        return DensityMap(
            values, self.voxel * [span.step for span in spans], self.origin + corner, self.angles
        )

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.stored_axes)

    def _mapped(self, spans: Sequence[range]) -> Array:
        whole = np.memmap(self.path, self.stored_type, "r", self.offset, self._stored_shape)
        return whole[tuple(slice(span.start, span.stop, span.step) for span in spans)]

    def _inflated(self, spans: Sequence[range]) -> Array:
        depth, *plane = self._stored_shape
        window = tuple(slice(span.start, span.stop, span.step) for span in spans[1:])
        sections = []
        with gzip.open(self.path) as file:
            file.seek(self.offset)
            for index in range(depth):
                content = _read_exactly(file, math.prod(plane) * self.stored_type.itemsize)
                if index in spans[0]:
                    sections.append(np.frombuffer(content, self.stored_type).reshape(plane)[window].copy())
            file.read(1)  # reaching the end is what makes gzip test its checksum
        return np.array(sections).reshape([len(span) for span in spans])


def _read_exactly(file: BufferedIOBase, count: int) -> bytearray:
    """Grow with what the file gives, so that a false header allocates nothing."""
    content = bytearray()
    while len(content) < count:
        piece = file.read(min(READ_BYTES, count - len(content)))
        if not piece:
            raise EOFError("it ends before its last section")
        content += piece
    return content


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is cut short or damaged: {error}.\nCopy or download it again.") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.\nCheck the path.") from error


def _read_header(path: Path) -> tuple[np.void | None, bool]:
    """The header in whichever byte order makes sense of it, if any, and whether the file is gzipped."""
    with _reading(path):
        with path.open("rb") as plain:
            head = plain.read(HEADER.itemsize)
        # A plain map 35,615 columns wide starts as gzip does, but lacks the third byte.
        if compressed := head.startswith(GZIP_MAGIC + b"\x08"):
            with gzip.open(path) as packed:
                head = packed.read(HEADER.itemsize)
    if len(head) == HEADER.itemsize:
        for layout in (HEADER, HEADER.newbyteorder()):
            header = np.frombuffer(head, layout)[0]
            if sorted(header["axes"]) == [1, 2, 3]:
                return header, compressed
    return None, compressed


def is_map(path: str | Path) -> bool:
    """Whether the content is that of an MRC or CCP4 map, gzipped or not."""
    return _read_header(Path(path))[0] is not None


def open_map(path: str | Path, *, skewed: bool = False) -> MapFile:
    """Check a map's header against its file. Axes at other than right angles need `skewed`."""
    path = Path(path)
    header, compressed = _read_header(path)
    if header is None:
        raise InputError(f"{path} has no whole MRC or CCP4 header.\nGive a map in one of those formats.")
    if int(header["mode"]) not in REAL_MODES:
        raise InputError(
            f"{path} has MRC mode {header['mode']}, which does not hold real numbers.\nSave it in mode 2."
        )
    stored_type = np.dtype(header.dtype["mode"].str[0] + REAL_MODES[int(header["mode"])])
    offset = HEADER.itemsize + int(header["extension"])
    _check_size(path, header["counts"].tolist(), stored_type.itemsize, offset, compressed)
    order = np.argsort(header["axes"])
    nx, ny, nz = header["counts"][order].tolist()
    voxel, angles = _cell(path, header, skewed)
    origin = header["origin"].astype(float)
    if not origin.any():  # crystallographic programs place a map by its first indices instead
        origin = header["starts"][order] * voxel @ unit_edges(angles)
    stored_axes = tuple((header["axes"][::-1] - 1).tolist())
    return MapFile(path, (nx, ny, nz), voxel, origin, angles, stored_axes, stored_type, offset, compressed)


def _check_size(path: Path, counts: list[int], itemsize: int, offset: int, compressed: bool) -> None:
    needed, held = offset + math.prod(counts) * itemsize, path.stat().st_size
    if (
        min(counts) < 1
        or offset < HEADER.itemsize
        or needed > held * (LARGEST_GZIP_RATIO if compressed else 1)
    ):
        raise InputError(
            f"{path} is cut short or damaged: its header claims {' × '.join(map(str, counts))} values "
            f"({needed} bytes), but the file has {held} bytes.\nCopy or download it again."
        )


def _cell(path: Path, header: np.void, skewed: bool) -> tuple[Array, tuple[float, float, float]]:
    numbers = np.concatenate([header["cell"], header["angles"], header["origin"]])
    damaged = InputError(f"{path} has an impossible cell or origin in its header.\nSave the map again.")
    if not np.isfinite(numbers).all() or (numbers[:6] < 0).any() or (header["angles"] >= 180).any():
        raise damaged
    sampling = np.where(
        header["sampling"] > 0, header["sampling"], header["counts"][np.argsort(header["axes"])]
    )
    voxel = header["cell"].astype(float) / sampling
    voxel[voxel == 0] = voxel.max() or 1.0  # images state no thickness, and some maps no size at all
    alpha, beta, gamma = (90.0 if a == 0 or abs(a - 90) < 1e-3 else a for a in header["angles"].tolist())
    angles = (alpha, beta, gamma)
    if unit_edges(angles)[2, 2] == 0:
        raise damaged
    if angles != RIGHT_ANGLES and not skewed:
        raise InputError(
            f"{path} has skewed axes ({alpha:g}°, {beta:g}°, {gamma:g}°), as a crystal's map may.\n"
            "Resample it on a grid with right angles."
        )
    return voxel, angles


def read_map(path: str | Path, *, skewed: bool = False) -> DensityMap:
    """A whole map. `open_map(path).read(block)` reads part of one."""
    return open_map(path, skewed=skewed).read()


class _Writer:
    """Appends z sections to an open file and keeps the statistics for its header."""

    def __init__(self, file: BufferedIOBase) -> None:
        self.file = file
        self.header = np.zeros((), HEADER)
        self.sections: list[tuple[float, ...]] = []
        file.seek(HEADER.itemsize)

    def append(self, piece: Array) -> None:
        for section in piece.T:
            rows = np.ascontiguousarray(section, "<f4")
            self.file.write(rows.data)
            self.sections.append((rows.min(), rows.max(), rows.mean(dtype=float), rows.var(dtype=float)))
        self.header["counts"] = self.header["sampling"] = (*piece.shape[:2], len(self.sections))

    def finish(self, voxel: Array, origin: Array, label: str) -> None:
        lows, highs, means, variances = np.array(self.sections).T
        text = "".join(c if " " <= c <= "~" else "?" for c in label.replace("Å", "A")).strip()[:80]
        header = self.header
        header["mode"], header["axes"], header["space_group"], header["version"] = 2, (1, 2, 3), 1, 20141
        header["cell"], header["angles"], header["origin"] = header["counts"] * voxel, RIGHT_ANGLES, origin
        header["minimum"], header["maximum"], header["mean"] = lows.min(), highs.max(), means.mean()
        header["deviation"] = np.sqrt(variances.mean() + means.var())
        header["magic"], header["stamp"] = b"MAP ", (0x44, 0x44, 0, 0)
        header["label_count"], header["labels"][0] = bool(text), text.encode()
        self.file.seek(0)
        self.file.write(header.tobytes())


def write_map(team: Team, path: str | Path, slab: Array, voxel: Array, origin: Array, label: str) -> None:
    """Write a volume of which `slab` is this rank's x rows, in rank order. Collective."""
    pieces = collect_sections(team, slab)
    failure: Exception | None = None
    if team.is_root:
        try:
            with whole_file(Path(path)) as draft, draft.open("wb") as file:
                writer = _Writer(file)
                for piece in pieces:
                    assert piece is not None
                    writer.append(piece)
                writer.finish(np.asarray(voxel, float), np.asarray(origin, float), label)
        except Exception as error:
            failure = error
    for _ in pieces:  # the first rank too, if it failed: the others are still sending
        pass
    with team.together():
        if failure is not None:
            raise failure
