"""From the inputs to observations in the data's own units, on the ranks that happened to read them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.files.merged_h5 import read_merged
from speden_hpc.model.values import obeys_friedel
from speden_hpc.observations.from_frames import observations_of, usable_pixels
from speden_hpc.observations.merging import MergeGrid
from speden_hpc.observations.observations import Observations, joined
from speden_hpc.observations.placement import Placement
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import describe, will_merge
from speden_hpc.reduction.single_pattern import calibrated
from speden_hpc.reduction.stream import Stream
from speden_hpc.settings.run import Settings

LARGER_THAN_MERGED = 1.5
"""At this many times the size of the merge, a Shannon voxel is still over 2.5 merging voxels wide."""


@dataclass(frozen=True)
class RawData:
    about: Provenance
    observations: Observations
    table: ShotTable = field(default_factory=ShotTable)
    """It is already applied."""
    photon: float = 1.0
    """What one photon reads as. The weights are already divided by it."""


def read(
    team: Team,
    shots: Shots | None,
    settings: Settings,
    split: Split | None = None,
    table: ShotTable | None = None,
    poll: Callable[[], None] = lambda: None,
) -> RawData:
    """`shots` is None for a merged file. Collective; `poll` is called on all ranks between batches."""
    if shots is None:
        return _read_stored(team, settings)
    shots, photon = calibrated(team, shots, settings)
    about, table = describe(shots, settings), table or ShotTable()
    merge, stream = will_merge(shots, about, settings), Stream(team, shots, poll)
    observations = read_placed(stream, about, split or Split(about), table, settings.model.dtype, merge)
    if photon is None:
        return RawData(about, observations, table)
    return RawData(replace(about, counts=True), observations.with_weights_times(1 / photon), table, photon)


def read_placed(
    stream: Stream, about: Provenance, split: Split, table: ShotTable, dtype: np.dtype, merge: bool
) -> Observations:
    """One pass, which fits nothing. Collective."""
    shots = stream.shots
    has_background = shots.detector.background is not None or table.background is not None
    grid = MergeGrid(stream.team, shots.quantity, about, has_background) if merge else None
    parts = [Observations.none(dtype, has_background)]
    detector, fitted = shots.detector, table.background
    for batch, rows in stream.batches("Merging" if grid else "Reading", table, grid.group if grid else None):
        if batch.detector is not detector:
            detector, fitted = batch.detector, table.background_on(batch.detector, shots.detector)
        rows = replace(rows, background=fitted)
        placement = Placement.of(batch, usable_pixels(batch.detector, about.s_max), rows, split)
        if grid:
            grid.add(batch, placement)
        else:
            parts += observations_of(batch, shots.quantity, placement, dtype)
    return grid.observations(dtype) if grid else joined(parts)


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
    fraction = settings.validation.free_fraction
    if fraction and team.any(bool(observations.is_held_out.any())):  # what the merge held out stays so
        fraction = about.free_fraction
    about = replace(
        about, size=size, s_max=s_max, friedel=friedel, free_fraction=fraction, seed=settings.seed
    )
    return RawData(about, observations.within(s_max), ShotTable(scales))
