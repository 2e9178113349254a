"""Dragonfly's sparse photons and detector, with a quaternion for each shot, written by one process."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.diffraction.shots import Detector, SparseFrames
from speden_hpc.io.sources.dragonfly.detector import BAD
from speden_hpc.io.sources.dragonfly.photons import HEADER_BYTES
from speden_hpc.parallel.files.hdf5_access import unlocked

HEADER_WORDS = HEADER_BYTES // 4
PHOTON_SECTIONS = 5


@dataclass(frozen=True)
class PackedPhotons:
    sections: tuple[bytes, ...]
    """This batch's part of each section of the photon file, and then of the orientations."""


def pack_photons(frames: SparseFrames, quaternions: Array) -> PackedPhotons:
    """No pixel may be listed twice in a frame, or with no photon."""
    single = frames.counts == 1
    ones = np.diff(np.append(0, np.cumsum(single))[frames.offsets])
    words = (
        ones,
        np.diff(frames.offsets) - ones,
        frames.pixels[single],
        frames.pixels[~single],
        frames.counts[~single],
    )
    lines = ("{:.10f} {:.10f} {:.10f} {:.10f}\n" * len(quaternions)).format(*quaternions.ravel().tolist())
    return PackedPhotons((*(part.astype("<i4").tobytes() for part in words), lines.encode()))


@dataclass(frozen=True)
class PhotonWriter:
    files: list[IO[bytes]]

    def add(self, packed: PackedPhotons) -> None:
        for file, content in zip(self.files, packed.sections[: len(self.files)], strict=True):
            file.write(content)


@contextmanager
def writing_photons(
    photons: Path, orientations: Path | None, shots: int, pixels: int
) -> Iterator[PhotonWriter]:
    """Each section of the file covers all shots, so all but the first wait in nameless files beside it."""
    with ExitStack() as stack:
        first, *text = (
            stack.enter_context(stack.enter_context(whole_file(path)).open("wb"))
            for path in (photons, orientations)
            if path is not None
        )
        later = [
            stack.enter_context(tempfile.TemporaryFile(dir=photons.parent))
            for _ in range(PHOTON_SECTIONS - 1)
        ]
        first.write(np.array([shots, pixels] + [0] * (HEADER_WORDS - 2), "<i4").tobytes())
        yield PhotonWriter([first, *later, *text])
        for section in later:
            section.seek(0)
            shutil.copyfileobj(section, first)
            section.close()
        first.flush()


def write_detector(path: Path, detector: Detector, wavelength: float, distance_pixels: float) -> None:
    with whole_file(path) as draft, unlocked(draft, "w") as file:
        file["detd"] = file["ewald_rad"] = distance_pixels
        for name, component in zip(("qx", "qy", "qz"), detector.vectors.T, strict=True):
            file[name] = component * (wavelength * distance_pixels)
        file["corr"] = detector.response
        file["mask"] = np.where(detector.good, 0, BAD).astype(np.uint8)
