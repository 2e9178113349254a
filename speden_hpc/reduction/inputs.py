"""Opening a run's inputs, and what can be said of them before any frame is read."""

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.files.merged_h5 import is_merged
from speden_hpc.io.frames.build_shots import Need
from speden_hpc.io.open_shots import open_shots
from speden_hpc.io.scan.open_scan import only_one, open_scans
from speden_hpc.model.values import obeys_friedel
from speden_hpc.observations.from_frames import usable_pixels
from speden_hpc.observations.merging import merging_voxels
from speden_hpc.observations.provenance import Provenance
from speden_hpc.parallel.team import Team
from speden_hpc.settings.run import Settings
from speden_hpc.settings.scan import CrystalSettings, ScanSettings

MERGE_ABOVE = 1.5
"""Pixel values to a merging voxel. With fewer, most voxels would hold one value, and nothing is saved."""
LARGER_THAN_BINNED = 2.0
"""At this many times the size, a Shannon pixel is still three bins wide."""


def open_inputs(team: Team, settings: Settings, need_orientations: Need = True) -> Shots | None:
    """None for a file of merged observations."""
    opened = open_all(team, settings, need_orientations)
    return only_one(opened) if opened else None


def open_all(team: Team, settings: Settings, need_orientations: Need = True) -> list[Shots]:
    """More than one only for several Bragg scans."""
    with team.together():
        merged = [name for name in settings.inputs if is_merged(name)]
        if merged and len(settings.inputs) > 1:
            raise InputError(
                f"{merged[0]} is already merged, and cannot join other files.\nMerge them in one go."
            )
        opened = [] if merged else _open(settings, need_orientations)
    count = sum(shots.count for shots in opened)
    if team.max(count) != team.min(count):
        raise InputError(
            f"{opened[0].name} grew while the ranks were opening it.\n"
            f"Choose the shots that are there, as in --set data.shots=0:{int(team.min(count))}."
        )
    return opened


def _open(settings: Settings, need_orientations: Need) -> list[Shots]:
    if settings.bragg:
        return open_scans(settings)
    if settings.scan != ScanSettings() or settings.crystal != CrystalSettings() or settings.series:
        raise InputError(
            "--series and the scan and crystal settings are for a Bragg scan.\n"
            "Add --bragg, or leave them out."
        )
    return [open_shots(settings.inputs, settings.data, need_orientations)]


def describe(shots: Shots, settings: Settings) -> Provenance:
    if (size := settings.size or shots.size) is None:
        raise InputError(
            f"the size of the particle in {shots.name} is not known.\n"
            "Give its largest diameter with --size; `speden inspect` suggests one."
        )
    if shots.binned_for is not None and size > LARGER_THAN_BINNED * shots.binned_for:
        raise InputError(
            f"the hits in {shots.name} were binned for a size of {shots.binned_for:g}, too coarsely for "
            f"{size:g}.\nFind them again with --size {size:g}."
        )
    return Provenance(
        name=shots.name,
        format=shots.format,
        shots=shots.count if has_frames(shots) else 1,
        layout=shots.layout,
        unit=shots.unit,
        counts=shots.quantity == "counts",
        size=size,
        s_max=shots.reach if settings.resolution is None else min(shots.reach, 1 / settings.resolution),
        free_fraction=settings.validation.free_fraction,
        seed=settings.seed,
        friedel=obeys_friedel(settings.density),
        bragg_vector=shots.bragg_vector,
    )


def has_frames(shots: Shots) -> bool:
    """Whether a detector recorded the data shot by shot, unlike a volume or a list."""
    return shots.layout in ("frames", "pattern")


def count_pixel_values(shots: Shots, s_max: float) -> int:
    """Within `s_max`, roughly: frames may differ in their masks, and a list's parts in their extent."""
    return shots.count * len(usable_pixels(shots.detector, s_max if has_frames(shots) else np.inf))


def will_merge(shots: Shots, about: Provenance, settings: Settings) -> bool:
    if settings.read.merge is not None:
        return settings.read.merge
    voxels = merging_voxels(about.size, about.s_max, about.flat, about.friedel)
    return count_pixel_values(shots, about.s_max) > MERGE_ABOVE * voxels


def may_fit_scales(shots: Shots | None, settings: Settings) -> bool:
    if shots is None or shots.count == 1 or not has_frames(shots):
        return False
    return not shots.has_scales if settings.read.fit_scales is None else settings.read.fit_scales
