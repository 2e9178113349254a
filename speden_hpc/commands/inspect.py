"""`speden inspect`: what a data set holds, judged from its first shots. It runs on one process."""

from dataclasses import dataclass, field, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.base.view import View
from speden_hpc.commands.crystal_size import suggested_crystal_size
from speden_hpc.commands.particle_size import suggested_size
from speden_hpc.diffraction.assembly import assembled
from speden_hpc.diffraction.shots import Shots
from speden_hpc.hits.account import run_notes
from speden_hpc.hits.find import first_hits, may_have_hits
from speden_hpc.hits.survey import FEWEST_FRAMES
from speden_hpc.io.files.merged_h5 import read_merged
from speden_hpc.io.frames.build_shots import NOT_COUNTS
from speden_hpc.model.values import obeys_friedel
from speden_hpc.observations.completeness import completeness_of, completeness_views
from speden_hpc.observations.from_frames import dense_values, parts_of, photon_value, usable_pixels
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.autocorrelation import pixel_step
from speden_hpc.reduction.geometry_check import check_geometry
from speden_hpc.reduction.inputs import has_frames, open_inputs
from speden_hpc.run.summary import UNIT_NAMES
from speden_hpc.settings.run import Settings
from speden_hpc.validation.causes.convention import convention_warnings
from speden_hpc.validation.causes.views import LEAST_COMPLETENESS

MOST_VALUES = 10_000_000
"""Pixel values to look at, which keeps the command to a few seconds."""
MOST_SHANNON_VOXELS = 1024
"""From the origin to the edge; beyond this the size cannot be meant, and the completeness is not drawn."""
ALLOWANCE = 1.2
"""The autocorrelation fades into the noise before its true end, and too large a size does less harm."""
LEAST_OVERSAMPLING = 1.5
"""Pixels to a Shannon pixel. Phasing needs twice as many data as unknowns, which is √2 on each axis."""
LAYOUTS = {"frames": "frames", "pattern": "a flat pattern", "volume": "a volume", "list": "a reflection list"}
QUANTITIES = {"counts": "photon counts", "intensity": "intensities", "amplitude": "amplitudes"}


@dataclass
class Inspection:
    name: str
    unit: str
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    views: list[View] = field(default_factory=list)


@dataclass(frozen=True)
class _Sample:
    count: int
    mean: Array
    """For each pixel; NaN where no frame has a value."""
    vectors: Array
    """Of the values within s_max, in the particle's frame."""

    def scope(self, shots: Shots) -> str:
        return f" in the first {self.count} shots" if self.count < shots.count else ""


def inspect(settings: Settings) -> Inspection:
    shots = open_inputs(Team(), settings, need_orientations=False)
    if shots is None:
        return _of_merged(settings)
    unit = UNIT_NAMES[shots.unit]
    s_max = shots.reach if settings.resolution is None else min(shots.reach, 1 / settings.resolution)
    sample = _sample(shots, s_max)
    found = Inspection(shots.name, shots.unit, _facts(shots, sample), list(shots.notes))
    suggestion, allowance = _size(found, shots, settings)
    advice = "" if suggestion is None else f"about {suggestion:.3g} {unit}"
    if allowance == 1:
        found.facts["Size from the hits"] = f"{advice}, which a solve takes unless it is given --size"
    else:
        advice += "not clear" if suggestion is None else f"; try --size {allowance * suggestion:.3g}"
        found.facts["Size from the autocorrelation"] = advice
    if (has_frames(shots) or settings.bragg) and (
        shots.detector.picture is not None or shots.layout == "frames"
    ):
        found.views.append(_picture(shots, "Mean frame", sample.mean))
        found.views.append(_picture(shots, "Mask", np.isfinite(sample.mean) * 1.0))
    try:
        found.warnings += check_geometry(shots, settings.size, refuse=False)
    except InputError as error:
        found.warnings.append(str(error))
    size = settings.size or suggestion
    if size is None or not 1 <= size * s_max <= MOST_SHANNON_VOXELS:
        found.notes.append(
            "Give the particle's diameter with --size to see the oversampling and the completeness."
        )
        return found
    _add_oversampling(found, shots, size)
    if shots.has_orientations or shots.count == 1:
        flat = shots.layout == "pattern"
        _add_completeness(found, sample.vectors, size, s_max, flat, obeys_friedel(settings.density))
        found.facts["Completeness"] += sample.scope(shots)
        data = settings.data
        found.warnings += convention_warnings(
            shots, size, s_max, data.quaternion_order, data.invert_rotations
        )
    return found


def _size(found: Inspection, shots: Shots, settings: Settings) -> tuple[float | None, float]:
    """With the factor by which to give more. What the hits show besides goes into the notes."""
    if settings.bragg:
        return suggested_crystal_size(shots), ALLOWANCE
    if shots.size is not None:
        return shots.size, 1
    hits = first_hits(shots, settings) if may_have_hits(shots, settings) else None
    if hits is not None:
        found.notes = [*(note for note in found.notes if note != NOT_COUNTS), *run_notes(hits)]
        if hits.size is not None and shots.count >= FEWEST_FRAMES:
            return hits.size, 1
    return suggested_size(shots), ALLOWANCE


def _sample(shots: Shots, s_max: float) -> _Sample:
    count = shots.count
    if has_frames(shots):
        count = min(count, max(1, MOST_VALUES // len(shots.detector.good)))
    total, seen = np.zeros((2, len(shots.detector.good)))
    vectors = [np.zeros((0, 3), np.float32)]
    for batch in shots.batches(0, count):
        pixels = usable_pixels(batch.detector, np.inf)
        inside = np.isin(pixels, usable_pixels(batch.detector, s_max))
        for frames in parts_of(batch, len(batch.detector.good)):
            values = dense_values(batch, pixels, frames)
            if shots.has_orientations or shots.count == 1:
                rotated = (batch.detector.vectors[pixels] @ batch.rotations[frames]).astype(np.float32)
                vectors.append(rotated[np.isfinite(values) & inside])
            if len(batch.detector.good) == len(total):
                total[pixels] += np.nansum(values, 0, float)
                seen[pixels] += np.isfinite(values).sum(0)
    mean = np.divide(total, seen, out=np.full(len(total), np.nan), where=seen > 0)
    return _Sample(count, mean, np.concatenate(vectors))


def _frame_facts(shots: Shots, sample: _Sample) -> dict[str, str]:
    picture = shots.detector.picture
    shape = "" if picture is None else " × ".join(map(str, picture.max(0) + 1)) + ", "
    facts = {
        "Shots": f"{shots.count:,}" + (", with known scales" if shots.has_scales else ""),
        "Pixels": f"{shape}{np.isfinite(sample.mean).sum():,} of {len(sample.mean):,} usable",
    }
    left_out = {
        "pixel": int(np.isnan(sample.mean).sum()),
        "shot": (shots.stored_count or shots.count) - shots.count,
    }
    if any(left_out.values()):
        facts["Left out"] = " and ".join(f"{n:,} {what}{'s' * (n > 1)}" for what, n in left_out.items() if n)
    photon = 1.0 if shots.quantity == "counts" else photon_value(shots)
    signal = np.nansum(sample.mean)
    if photon is None:
        facts["Signal"] = f"{signal:.4g} of the file's units a shot{sample.scope(shots)}"
    else:
        each = "" if photon == 1 else f", at {photon:.3g} each"
        facts["Photons"] = f"{signal / photon:.4g} a shot{sample.scope(shots)}{each}"
    return facts


def _facts(shots: Shots, sample: _Sample) -> dict[str, str]:
    errors = " with σ" if shots.has_sigmas else ""
    facts = {"Format": f"{shots.format}: {LAYOUTS[shots.layout]} of {QUANTITIES[shots.quantity]}{errors}"}
    if has_frames(shots):
        facts |= _frame_facts(shots, sample)
    if shots.detector.wavelength is not None:
        facts["Wavelength"] = f"{shots.detector.wavelength:.5g} Å"
    facts["Resolution at the edge"] = f"{1 / shots.reach:.4g} {UNIT_NAMES[shots.unit]}"
    return facts


def _picture(shots: Shots, title: str, values: Array) -> View:
    detector, places = shots.detector, shots.detector.picture
    segments = shots.segments()[:1] if shots.layout == "frames" else []
    is_tiled = any((panels := each.panels()) is not None and panels[:, 0].any() for each in segments)
    if places is None or is_tiled:
        every = replace(detector, good=detector.good | (detector.vectors.any(1) & (detector.response > 0)))
        return View(title, assembled(every, values, pixel_step(shots) or 1)[0], 1.0, ("x", "y"))
    image = np.full(places.max(0) + 1, np.nan)
    image[places[:, 0], places[:, 1]] = values
    return View(title, image, 1.0, ("column", "row"))


def _add_oversampling(found: Inspection, shots: Shots, size: float) -> None:
    if (step := pixel_step(shots)) is None:
        return
    oversampling = 1 / (step * size)
    found.facts["Oversampling"] = (
        f"{oversampling:.2f} pixels to a Shannon pixel, for a size of {size:.3g} {UNIT_NAMES[shots.unit]}"
    )
    if oversampling < LEAST_OVERSAMPLING:
        found.warnings.append("The speckles are hardly wider than the pixels, so phasing is likely to fail.")


def _add_completeness(
    found: Inspection, vectors: Array, size: float, s_max: float, flat: bool, friedel: bool
) -> None:
    share = completeness_of(Team(), vectors, size, s_max, 1, flat, friedel).overall
    found.facts["Completeness"] = (
        f"{100 * share:.0f} % of the Shannon voxels to {1 / s_max:.4g} {UNIT_NAMES[found.unit]}"
    )
    found.views += completeness_views(Team(), vectors, size, s_max, flat, friedel)
    if share < LEAST_COMPLETENESS:
        found.warnings.append("The data are far from complete.\nAdd shots, or give a coarser --resolution.")


def _of_merged(settings: Settings) -> Inspection:
    observations, about, scales = read_merged(Team(), settings.inputs[0])
    found = Inspection(settings.inputs[0], about.unit)
    found.facts = {
        "Format": f"observations merged by SPEDEN from {about.name} ({about.format})",
        "Shots": f"{about.shots:,}" + ("" if scales is None else ", with fitted scales"),
        "Observations": f"{len(observations):,}",
        "Size": f"{about.size:g} {UNIT_NAMES[about.unit]}",
    }
    if about.counts:
        photons = np.sum(observations.weight * observations.intensity)
        found.facts["Photons"] = f"{photons / about.shots:.4g} a shot"
    _add_completeness(found, observations.vectors, about.size, about.s_max, about.flat, about.friedel)
    return found
