"""`speden inspect`: what a data set holds, judged from its first shots. It runs on one process."""

from dataclasses import dataclass, field

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.commands.particle_size import pixel_step, suggested_size
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.files.merged_h5 import read_merged
from speden_hpc.observations.completeness import completeness_of, completeness_views
from speden_hpc.observations.from_frames import dense_values, parts_of, photon_value, usable_pixels
from speden_hpc.orientation.convention_check import convention_warnings
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.run.summary import UNIT_NAMES
from speden_hpc.settings.run import Settings
from speden_hpc.validation.verdict import LEAST_COMPLETENESS

MOST_READINGS = 10_000_000
MOST_SPECKLES = 1024
"""From the origin to the edge; beyond this the size cannot be meant, and coverage is not drawn."""
ALLOWANCE = 1.2
"""The autocorrelation fades into the noise before its true end, and too large a size does less harm."""
LEAST_OVERSAMPLING = 1.5


@dataclass
class Inspection:
    name: str
    unit: str
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    views: list[View] = field(default_factory=list)


def inspect(settings: Settings) -> Inspection:
    shots = open_inputs(Team(), settings, need_orientations=False)
    if shots is None:
        return _of_merged(settings)
    unit, found = UNIT_NAMES[shots.unit], Inspection(shots.name, shots.unit, notes=list(shots.notes))
    limit = shots.reach if settings.resolution is None else min(shots.reach, 1 / settings.resolution)
    framed = shots.layout in ("frames", "pattern")
    sampled = min(shots.count, max(1, MOST_READINGS // len(shots.detector.good))) if framed else shots.count
    mean, vectors, oriented = _sample(shots, sampled, limit)
    found.facts |= _basics(shots, mean, sampled)
    suggestion, step = suggested_size(shots), pixel_step(shots)
    found.facts["Size from the autocorrelation"] = (
        "not clear"
        if suggestion is None
        else f"about {suggestion:.3g} {unit}; try --size {ALLOWANCE * suggestion:.3g}"
    )
    if framed and shots.detector.picture is not None:
        found.views += [_picture(shots, "Mean frame", mean), _picture(shots, "Mask", shots.detector.good)]
    size = settings.size or suggestion
    if size is None or not 1 <= size * limit <= MOST_SPECKLES:
        found.notes.append(
            "Give the particle's diameter with --size to see the oversampling and the coverage."
        )
        return found
    if step is not None:
        found.facts["Oversampling"] = (
            f"{1 / (step * size):.2f} pixels a speckle, for a size of {size:.3g} {unit}"
        )
        if step * size * LEAST_OVERSAMPLING > 1:
            found.warnings.append(
                "The speckles are hardly wider than the pixels, so phasing is likely to fail."
            )
    if oriented or shots.layout != "frames" or shots.count == 1:
        _add_coverage(found, vectors, size, limit, shots.layout == "pattern")
        found.facts["Coverage"] += f", from the first {sampled} shots" * (sampled < shots.count)
        data = settings.data
        found.warnings += convention_warnings(
            shots, size, limit, data.quaternion_order, data.invert_rotations
        )
    return found


def _sample(shots: Shots, count: int, limit: float) -> tuple[Array, Array, bool]:
    """The mean frame, the vectors that were read, and whether any shot is turned."""
    total, seen = np.zeros((2, len(shots.detector.good)))
    vectors, oriented = [np.zeros((0, 3), np.float32)], False
    for batch in shots.batches(0, count):
        pixels = usable_pixels(batch.detector, np.inf)
        inside = np.isin(pixels, usable_pixels(batch.detector, limit))
        oriented |= not np.allclose(batch.rotations, np.eye(3))
        for frames in parts_of(batch, len(batch.detector.good)):
            values = dense_values(batch, pixels, frames)
            turned = (batch.detector.vectors[pixels] @ batch.rotations[frames]).astype(np.float32)
            vectors.append(turned[np.isfinite(values) & inside])
            if len(batch.detector.good) == len(total):
                total[pixels] += np.nansum(values, 0)
                seen[pixels] += np.isfinite(values).sum(0)
    return (
        np.divide(total, seen, out=np.full(len(total), np.nan), where=seen > 0),
        np.concatenate(vectors),
        oriented,
    )


def _basics(shots: Shots, mean: Array, sampled: int) -> dict[str, str]:
    detector, unit = shots.detector, UNIT_NAMES[shots.unit]
    kinds = {
        "frames": "frames",
        "pattern": "a flat pattern",
        "volume": "a volume",
        "list": "a reflection list",
    }
    quantity = {"counts": "photon counts", "intensity": "intensities", "amplitude": "amplitudes"}[
        shots.quantity
    ]
    facts = {"Format": f"{shots.format}: {kinds[shots.layout]} of {quantity}{' with σ' * shots.has_sigmas}"}
    if shots.layout in ("frames", "pattern"):
        facts["Shots"] = f"{shots.count:,}{', with known scales' * shots.has_scales}"
        shape = "" if detector.picture is None else " × ".join(map(str, detector.picture.max(0) + 1)) + ", "
        facts["Pixels"] = f"{shape}{np.isfinite(mean).sum():,} of {len(mean):,} usable"
        photon = 1.0 if shots.quantity == "counts" else photon_value(shots)
        over = f" in the first {sampled}" * (sampled < shots.count)
        if photon is None:
            facts["Signal"] = f"{np.nansum(mean):.4g} a shot{over}"
        else:
            facts["Photons"] = f"{np.nansum(mean) / photon:.4g} a shot{over}" + f", at {photon:.3g} each" * (
                photon != 1
            )
    if detector.wavelength is not None:
        facts["Wavelength"] = f"{detector.wavelength:.5g} Å"
    facts["Resolution at the edge"] = f"{1 / shots.reach:.4g} {unit}" if shots.reach else "none"
    return facts


def _picture(shots: Shots, title: str, values: Array) -> View:
    places = shots.detector.picture
    assert places is not None
    image = np.full(places.max(0) + 1, np.nan)
    image[places[:, 0], places[:, 1]] = values
    return View(title, image, 1.0, ("column", "row"))


def _add_coverage(found: Inspection, vectors: Array, size: float, limit: float, flat: bool) -> None:
    share = completeness_of(Team(), vectors, size, limit, 1, flat).overall
    found.facts["Coverage"] = (
        f"{100 * share:.0f} % of the speckles to {1 / limit:.4g} {UNIT_NAMES[found.unit]}"
    )
    found.views += completeness_views(Team(), vectors, size, limit, flat)
    if share < LEAST_COMPLETENESS:
        found.warnings.append("Few of the speckles are measured.\nAdd shots, or give a coarser --resolution.")


def _of_merged(settings: Settings) -> Inspection:
    observations, about, scales = read_merged(Team(), settings.inputs[0])
    found = Inspection(settings.inputs[0], about.unit)
    found.facts = {
        "Format": f"observations merged by SPEDEN from {about.name} ({about.format})",
        "Shots": f"{about.shots:,}{', with fitted scales' * (scales is not None)}",
        "Observations": f"{len(observations):,}",
        "Size": f"{about.size:g} {UNIT_NAMES[about.unit]}",
    }
    if about.counts:
        found.facts["Photons"] = (
            f"{np.sum(observations.weight * observations.intensity) / about.shots:.4g} a shot"
        )
    _add_coverage(found, observations.vectors, about.size, about.s_max, about.flat)
    return found
