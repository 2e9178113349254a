"""MRC 2014 and CCP4 maps.

mrcfile supplies the layout of the header, its modes and a new file's defaults. The values pass through
this module, because a rank reads only its own block, and a map is written as its sections arrive.
"""

import gzip
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import file_size, reading, sides
from speden_hpc.io.containers.limits import LARGEST_RATIO, MOST_PIXELS, check_held, check_limit
from speden_hpc.io.containers.text import open_unpacked
from speden_hpc.parallel.gather import collect_sections
from speden_hpc.parallel.team import Team
from speden_hpc.particle.density_map import RIGHT_ANGLES, DensityMap, unit_edges

HEADER_BYTES = 1024
LABEL_LENGTH = 80
IMOD_STAMP = 1146047817
IMOD_WORDS_OFFSET = 152
COUNTS = ("nx", "ny", "nz")
STARTS = ("nxstart", "nystart", "nzstart")
SAMPLING = ("mx", "my", "mz")
AXES = ("mapc", "mapr", "maps")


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
        with reading(str(self.path)), np.errstate(invalid="ignore"):
            values = self._inflated(stored) if self.compressed else self._mapped(stored)
            values = np.array(values.transpose(np.argsort(self.stored_axes)), np.float32, order="C")
        corner = np.array([span.start for span in spans]) * self.voxel @ unit_edges(self.angles)
        voxel = self.voxel * [span.step for span in spans]
        return DensityMap(values, voxel, self.origin + corner, self.angles)

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.stored_axes)

    def _mapped(self, spans: Sequence[range]) -> Array:
        whole = np.memmap(self.path, self.stored_type, "r", self.offset, self._stored_shape)
        return whole[tuple(slice(span.start, span.stop, span.step) for span in spans)]

    def _inflated(self, spans: Sequence[range]) -> Array:
        depth, *plane = self._stored_shape
        size = math.prod(plane) * self.stored_type.itemsize
        window = tuple(slice(span.start, span.stop, span.step) for span in spans[1:])
        sections = []
        with gzip.open(self.path) as file:
            file.seek(self.offset)
            for index in range(depth):
                content = file.read(size)
                if len(content) < size:
                    raise EOFError("it ends before its last section")
                if index in spans[0]:
                    sections.append(np.frombuffer(content, self.stored_type).reshape(plane)[window].copy())
            file.read(1)  # reaching the end is what makes gzip test its checksum
        return np.array(sections).reshape([len(span) for span in spans])


def _triple(header: Any, names: Sequence[str]) -> Array:
    return np.array([header[name] for name in names], int)


def _read_header(path: Path) -> tuple[Any, bool]:
    """The header in whichever byte order makes sense of it, or None; and whether the file is gzipped."""
    from mrcfile.dtypes import HEADER_DTYPE

    with reading(str(path)), open_unpacked(str(path)) as file:
        head = file.read(HEADER_BYTES)
        compressed = isinstance(file, gzip.GzipFile)
    for order in "<>" if len(head) == HEADER_BYTES else "":
        header = np.frombuffer(head, HEADER_DTYPE.newbyteorder(order))[0]
        if sorted(_triple(header, AXES)) == [1, 2, 3]:
            return header, compressed
    return None, compressed


def is_map(path: str | Path) -> bool:
    """Whether the content is that of an MRC or CCP4 map, gzipped or not."""
    return _read_header(Path(path))[0] is not None


def _stored_type(path: Path, header: Any) -> np.dtype:
    from mrcfile.utils import dtype_from_mode

    try:
        dtype = dtype_from_mode(header["mode"])
    except ValueError:
        dtype = None
    if dtype is None or dtype.kind == "c":
        raise InputError(
            f"{path} has MRC mode {header['mode']}, which does not hold real numbers.\nSave it in mode 2."
        )
    order = header.dtype["mode"].str[0]
    stamp, flags = np.frombuffer(header.tobytes(), f"{order}i4", 2, IMOD_WORDS_OFFSET)
    if dtype == np.int8 and stamp == IMOD_STAMP and not flags & 1:  # IMOD says whether its bytes have a sign
        return np.dtype(np.uint8)
    return dtype.newbyteorder(order)


def _cell(path: Path, header: Any, shape: Array, skewed: bool) -> tuple[Array, tuple[float, float, float]]:
    """The voxel's edges, and the angles between them."""
    edges, stated, origin = (np.array(header[name].tolist()) for name in ("cella", "cellb", "origin"))
    damaged = InputError(f"{path} has an impossible cell or origin in its header.\nSave the map again.")
    if not np.isfinite([edges, stated, origin]).all() or min(*edges, *stated) < 0 or stated.max() >= 180:
        raise damaged
    sampling = _triple(header, SAMPLING)
    voxel = edges / np.where(sampling > 0, sampling, shape)
    voxel[voxel == 0] = voxel.max() or 1.0  # images state no thickness, and some maps no size at all
    alpha, beta, gamma = (90.0 if a == 0 or abs(a - 90) < 1e-3 else a for a in stated.tolist())
    angles = (alpha, beta, gamma)
    if unit_edges(angles)[2, 2] == 0:
        raise damaged
    if angles != RIGHT_ANGLES and not skewed:
        raise InputError(
            f"{path} has skewed axes ({alpha:g}°, {beta:g}°, {gamma:g}°), as a crystal's map may.\n"
            "Resample it on a grid with right angles."
        )
    return voxel, angles


def open_map(path: str | Path, *, skewed: bool = False) -> MapFile:
    """Check a map's header against its file. Axes at other than right angles need `skewed`."""
    path = Path(path)
    header, compressed = _read_header(path)
    if header is None:
        raise InputError(f"{path} has no whole MRC or CCP4 header.\nGive a map in one of those formats.")
    stored_type = _stored_type(path, header)
    counts = tuple(_triple(header, COUNTS).tolist())
    offset = HEADER_BYTES + int(header["nsymbt"])
    needed = offset + math.prod(counts) * stored_type.itemsize
    if min(counts) < 1 or offset < HEADER_BYTES:
        needed = -1
    held = file_size(str(path)) * (LARGEST_RATIO if compressed else 1)
    check_held(str(path), f"{sides(counts)} values", needed, held)
    check_limit(str(path), "values in a section", counts[0] * counts[1], MOST_PIXELS)
    axes = _triple(header, AXES) - 1
    shape = _triple(header, COUNTS)[np.argsort(axes)]
    voxel, angles = _cell(path, header, shape, skewed)
    origin = np.array(header["origin"].tolist())
    if not origin.any():  # crystallographic programs place a map by its first indices instead
        origin = _triple(header, STARTS)[np.argsort(axes)] * voxel @ unit_edges(angles)
    stored_axes = tuple(axes[::-1].tolist())
    return MapFile(
        path, tuple(shape.tolist()), voxel, origin, angles, stored_axes, stored_type, offset, compressed
    )


def read_map(path: str | Path, *, skewed: bool = False) -> DensityMap:
    """A whole map. `open_map(path).read(block)` reads part of one."""
    return open_map(path, skewed=skewed).read()


def _place(header: Any, shape: tuple[int, ...], voxel: Array, origin: Array) -> None:
    """State the position twice: ChimeraX reads ORIGIN, and gemmi the first indices, which are whole."""
    limit = np.iinfo(np.int32).max
    starts = np.clip(np.rint(origin / voxel), -limit, limit)
    for axis in range(3):
        header[COUNTS[axis]] = header[SAMPLING[axis]] = shape[axis]
        header[STARTS[axis]] = starts[axis]
    header["cella"] = tuple(voxel * shape)
    header["origin"] = tuple(origin)


def _write(path: Path, pieces: Iterable[Array | None], voxel: Array, origin: Array, label: str) -> None:
    """`pieces` are blocks of z sections, in order."""
    import mrcfile

    with mrcfile.new(path, overwrite=True) as new:
        header = new.header.copy()
    statistics = []
    with path.open("r+b") as file:
        file.seek(HEADER_BYTES)
        for piece in pieces:
            assert piece is not None
            for section in piece.T:
                rows = np.ascontiguousarray(section, np.float32)
                file.write(rows.data)
                statistics.append((rows.min(), rows.max(), rows.mean(dtype=float), rows.var(dtype=float)))
        lows, highs, means, variances = np.array(statistics).T
        _place(header, (*rows.shape[::-1], len(statistics)), voxel, origin)
        header.mode = 2
        header.dmin = lows.min()
        header.dmax = highs.max()
        header.dmean = means.mean()
        header.rms = np.sqrt(variances.mean() + means.var())
        text = "".join(c if " " <= c <= "~" else "?" for c in label.replace("Å", "A")).strip()
        header.label[0] = text[:LABEL_LENGTH]
        header.nlabl = bool(text)
        file.seek(0)
        file.write(header.tobytes())


def write_map(team: Team, path: str | Path, slab: Array, voxel: Array, origin: Array, label: str) -> None:
    """Write a volume of which `slab` is this rank's x rows, in rank order. Collective."""
    pieces = collect_sections(team, slab)
    failure: Exception | None = None
    if team.is_root:
        try:
            with whole_file(Path(path)) as draft:
                _write(draft, pieces, np.asarray(voxel, float), np.asarray(origin, float), label)
        except Exception as error:
            failure = error
    for _ in pieces:  # the first rank too, if it failed: the others are still sending
        pass
    with team.together():
        if failure is not None:
            raise failure
