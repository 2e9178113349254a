"""What `result.cxi` holds beside the map, for a deposit: the intensity, the geometry and the events."""

from dataclasses import dataclass

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.ewald import HC_JOULE_ANGSTROM, METRES_PER_ANGSTROM
from speden_hpc.diffraction.shots import REJECTED_BELOW, Shots
from speden_hpc.io.files.shots_csv import ROWS_AT_ONCE, origins_of
from speden_hpc.observations.from_frames import usable_pixels
from speden_hpc.observations.intensity_slabs import IntensitySlabs
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team

INTENSITY = "entry_1/image_2"
EVENTS = "entry_1/events"
INSTRUMENT = "entry_1/instrument_1"
INVALID = 0x1


@dataclass(frozen=True)
class Deposit:
    intensity: IntensitySlabs
    unit: str
    shots: Shots | None
    """None for a merged file."""
    columns: dict[str, Array]
    """This rank's rows of `shots.csv`; empty unless the data are shots."""

    def slabs(self, team: Team) -> dict[str, Array]:
        """Collective."""
        values = self.intensity.values
        slabs = {
            f"{INTENSITY}/data": np.where(np.isnan(values), 0, values),
            f"{INTENSITY}/mask": np.isnan(values) * np.uint32(INVALID),
        }
        if self.shots is None or not self.columns:
            return slabs
        return slabs | {f"{EVENTS}/{k}": each for k, each in _events(team, self.shots, self.columns).items()}

    def describe(self, file: h5py.File) -> None:
        """On the first rank, once the slabs are written."""
        group, per_unit = file[INTENSITY], 1 / METRES_PER_ANGSTROM if self.unit == "angstrom" else 1.0
        shape = np.array(group["data"].shape[::-1])
        group["data"].attrs["axes"] = text("z:y:x")
        group["data_space"], group["data_type"] = text("diffraction"), text("intensity")
        group["dimensionality"], group["is_fft_shifted"] = int(np.sum(shape > 1)), 0
        group["image_size"], group["image_center"] = shape * self.intensity.step * per_unit, shape / 2
        group["image_size"].attrs["units"] = text("1/m" if self.unit == "angstrom" else "1/pixel")
        if (shots := self.shots) is None:
            return
        if self.columns:
            file[f"{EVENTS}/files"] = np.array([text(origin.name) for origin in origins_of(shots)])
        if shots.detector.wavelength is not None:
            file[f"{INSTRUMENT}/source_1/energy"] = HC_JOULE_ANGSTROM / shots.detector.wavelength
            group["source_1"] = h5py.SoftLink(f"/{INSTRUMENT}/source_1")
        if shots.layout in ("frames", "pattern"):
            edge = shape[0] // 2 * self.intensity.step
            pixels, detector = (
                usable_pixels(shots.detector, edge),
                file.create_group(f"{INSTRUMENT}/detector_1"),
            )
            detector["scattering_vectors"] = (shots.detector.vectors[pixels] * per_unit).astype(np.float32)
            detector["scattering_vectors"].attrs["units"] = group["image_size"].attrs["units"]
            detector["response"] = shots.detector.response[pixels].astype(np.float32)
            if shots.detector.picture is not None:
                detector["row_and_column"] = shots.detector.picture[pixels].astype(np.int32)
            group["detector_1"] = h5py.SoftLink(detector.name)


def text(words: str) -> np.bytes_:
    return np.bytes_(words.encode(errors="replace"))


def _events(team: Team, shots: Shots, columns: dict[str, Array]) -> dict[str, Array]:
    """This rank's rows, for the shots that went into the map. Collective."""
    used = np.flatnonzero(columns["weight"] >= REJECTED_BELOW)
    stored = Slabs(team, shots.count).mine.start + used
    stored = stored if shots.numbers is None else shots.numbers[stored]
    firsts = np.cumsum([0, *(origin.count for origin in origins_of(shots))])
    files = np.searchsorted(firsts, stored, "right") - 1
    events = {
        "file": files.astype(np.int32),
        "index": (stored - firsts[files]).astype(np.int64),
        "quaternion": np.column_stack([columns[name][used] for name in "wxyz"]).astype(np.float32),
        "scale": columns["scale"][used].astype(np.float32),
    }
    if not any(origin.events for origin in shots.origins):
        return events
    parts = [np.zeros(0, "S1")]
    with team.together():
        blocks = files * (stored.max(initial=0) + 1) + events["index"] // ROWS_AT_ONCE
        for rows in np.split(np.arange(len(used)), np.flatnonzero(np.diff(blocks)) + 1) if len(used) else ():
            indices, read = events["index"][rows], shots.origins[files[rows[0]]].events
            names = read(int(indices[0]), int(indices[-1]) + 1) if read else None
            parts.append(np.array([text(names[k - indices[0]] if names else "") for k in indices]))
    identifiers = np.concatenate(parts)
    return events | {"experiment_identifier": identifiers.astype(f"S{int(team.max(identifiers.itemsize))}")}
