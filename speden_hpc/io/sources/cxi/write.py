"""A stack of shots as CXI 1.6, written in order by one process."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.diffraction.ewald import HC_JOULE_ANGSTROM
from speden_hpc.parallel.files.hdf5_access import unlocked

PIXEL_M = 1e-4
INVALID = 0x1
DETECTOR = "/entry_1/instrument_1/detector_1"
ORIENTATION = "/entry_1/sample_1/geometry_1/orientation"


@dataclass(frozen=True)
class CxiHeader:
    shots: int
    good: Array
    """(rows, columns) bool."""
    corner: tuple[float, float, float]
    """Of pixel [0, 0], in pixels from the particle. Rows run down y, and columns down x."""
    wavelength: float
    dtype: str
    is_pattern: bool = False
    """One 2D frame, with no orientation."""
    is_oriented: bool = True
    arm: Array | None = None
    """(3, 3): the rotation that takes the detector out of the beam, as to a Bragg peak."""
    run: int | None = None
    """If given, each frame gets an event identifier that starts with it."""


@dataclass(frozen=True)
class PackedFrames:
    first: int
    chunks: list[bytes]
    axes: Array
    """(F, 6): the particle's x and y axes in the laboratory."""


def pack_frames(header: CxiHeader, first: int, frames: Array, rotations: Array) -> PackedFrames:
    """Compress frames as HDF5 would, which any rank can do."""
    chunks = [zlib.compress(frame.tobytes(), 1) for frame in frames.astype(header.dtype)]
    return PackedFrames(first, chunks, np.hstack([rotations[:, :, 0], rotations[:, :, 1]]))


class CxiWriter:
    def __init__(self, file: h5py.File, header: CxiHeader) -> None:
        file["cxi_version"] = 160
        file["entry_1/instrument_1/source_1/energy"] = HC_JOULE_ANGSTROM / header.wavelength
        detector = file.create_group(DETECTOR)
        detector["x_pixel_size"] = detector["y_pixel_size"] = PIXEL_M
        arm = np.eye(3) if header.arm is None else header.arm
        detector["corner_position"] = arm @ header.corner * PIXEL_M
        if header.arm is not None:
            detector["basis_vectors"] = -arm.T[[1, 0]] * PIXEL_M
        detector["distance"] = header.corner[2] * PIXEL_M
        detector["mask"] = np.where(header.good, 0, INVALID).astype("<u4")
        stack = () if header.is_pattern else (header.shots,)
        self._data = detector.create_dataset(
            "data",
            (*stack, *header.good.shape),
            header.dtype,
            chunks=(*[1] * len(stack), *header.good.shape),
            compression="gzip",
        )
        first_axis = "orientation" if header.is_oriented else "experiment_identifier"
        self._data.attrs["axes"] = "y:x" if header.is_pattern else f"{first_axis}:y:x"
        self._is_pattern = header.is_pattern
        self._axes = None
        if header.is_oriented and not header.is_pattern:
            self._axes = file.create_dataset(ORIENTATION, (header.shots, 6), "<f8")
            detector["orientation"] = h5py.SoftLink(ORIENTATION)
        if header.run is not None:
            file["entry_1/experiment_identifier"] = np.char.add(
                b"%d:" % header.run, np.arange(header.shots).astype("S9")
            )
        file["entry_1/data_1"] = h5py.SoftLink(DETECTOR)

    def add(self, packed: PackedFrames) -> None:
        for shot, chunk in enumerate(packed.chunks, packed.first):
            self._data.id.write_direct_chunk((0, 0) if self._is_pattern else (shot, 0, 0), chunk)
        if self._axes is not None:
            self._axes[packed.first : packed.first + len(packed.axes)] = packed.axes


@contextmanager
def writing_cxi(path: Path, header: CxiHeader) -> Iterator[CxiWriter]:
    with whole_file(path) as draft, unlocked(draft, "w") as file:
        yield CxiWriter(file, header)
