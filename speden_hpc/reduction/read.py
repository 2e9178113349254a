"""From the inputs to observations in the data's own units, on the ranks that happened to read them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.files.merged_h5 import read_merged
from speden_hpc.model.values import obeys_friedel
from speden_hpc.observations.free_set import free_set_for_merged
from speden_hpc.observations.from_frames import observations_of
from speden_hpc.observations.observations import Observations, joined
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.shot_parameters import ShotParameters
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import describe, may_fit_scales, will_merge
from speden_hpc.reduction.merge_shots import merged_with_scales, new_grid
from speden_hpc.reduction.single_pattern import calibrated
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.progress import log
from speden_hpc.settings.run import Settings

LARGER_THAN_MERGED = 1.5
"""At this many times the size of the merge, a Shannon voxel is still over 2.5 merging voxels wide."""


@dataclass(frozen=True)
class RawData:
    about: Provenance
    observations: Observations
    scales: Array | None = None
    """Fitted to the shots while merging, and already applied."""
    photon: float = 1.0
    """What one photon reads as. The weights are already divided by it."""


def read(
    team: Team, shots: Shots | None, settings: Settings, poll: Callable[[], None] = lambda: None
) -> RawData:
    """`shots` is None for a merged file. Collective; `poll` is called on all ranks between batches."""
    if shots is None:
        return _read_stored(team, settings)
    shots, photon = calibrated(team, shots, settings)
    raw = _read_frames(Stream(team, shots, poll), settings)
    if photon is None:
        return raw
    observations = replace(raw.observations, weight=raw.observations.weight / photon)
    return RawData(replace(raw.about, counts=True), observations, raw.scales, photon)


def _read_frames(stream: Stream, settings: Settings) -> RawData:
    shots = stream.shots
    about = describe(shots, settings)
    dtype = settings.model.dtype
    if not will_merge(shots, about, settings):
        return RawData(about, read_placed(stream, about, ShotParameters(), dtype, merge=False))
    grid, scales = merged_with_scales(stream, about, may_fit_scales(shots, settings))
    observations = grid.observations(shots.detector.background is not None, dtype)
    if scales is None:
        return RawData(about, observations)
    spread = scales.std() / scales.mean()
    log.info("The fluence varies by %.0f %%, so each shot has a fitted scale.", 100 * spread)
    return RawData(about, observations.with_fluence(1 / scales.mean()), scales / scales.mean())


def read_placed(
    stream: Stream, about: Provenance, parameters: ShotParameters, dtype: np.dtype, merge: bool
) -> Observations:
    """One pass, which fits nothing. Collective."""
    shots = stream.shots
    has_background = shots.detector.background is not None or parameters.background is not None
    if merge:
        grid = new_grid(stream, about)
        for batch in stream.batches("Merging", grid.group):
            for placement, used in parameters.parts(batch, about):
                grid.add(batch, placement, used)
        return grid.observations(has_background, dtype)
    parts = [Observations.none(dtype, has_background)]
    for batch in stream.batches("Reading"):
        for placement, used in parameters.parts(batch, about):
            parts += observations_of(batch, shots.quantity, placement, used, dtype)
    return joined(parts)


def _read_stored(team: Team, settings: Settings) -> RawData:
    path = settings.inputs[0]
    observations, about, scales = read_merged(team, path)
    size = settings.size or about.size
    if size > LARGER_THAN_MERGED * about.size:
        raise InputError(
            f"{path} was merged for a size of {about.size:g}, too coarsely for {size:g}.\n"
            f"Merge the shots again with --size {size:g}."
        )
    if about.bragg_vector is not None and not settings.bragg:
        raise InputError(f"{path} was merged from a scan through a Bragg peak.\nAdd --bragg.")
    friedel = obeys_friedel(settings.density)
    if about.friedel and not friedel:
        raise InputError(
            f"{path} was merged with Friedel's law, which a complex density breaks.\n"
            "Merge the shots again with --density complex, or solve this file with --density real."
        )
    s_max = about.s_max if settings.resolution is None else min(about.s_max, 1 / settings.resolution)
    about = replace(about, size=size, s_max=s_max, friedel=friedel)
    about, observations = free_set_for_merged(
        about, observations, settings.validation.free_fraction, settings.seed
    )
    return RawData(about, observations.within(s_max), scales)
