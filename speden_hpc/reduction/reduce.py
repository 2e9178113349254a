"""The first stage: each rank reads its share of the shots, and merges them if they are many."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Batch, Shots
from speden_hpc.io.files.merged_h5 import is_merged, read_merged
from speden_hpc.io.open_shots import open_shots
from speden_hpc.observations.free_set import Holdout
from speden_hpc.observations.from_frames import observations_of, photon_value, usable_pixels
from speden_hpc.observations.merging import MergeGrid, cubes_within
from speden_hpc.observations.observations import Observations, joined
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.scales import LEAST_SPREAD, shrunk, spread_of
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.progress import Progress, log
from speden_hpc.settings.run import Settings

MERGE_ABOVE = 1.5
"""Readings to a cube."""
PROBED_SHOTS = 1000
"""So many tell whether the fluence varies. With more, one shot hardly moves the mean that it is scaled to."""
MOST_PASSES = 8
LARGER_THAN_MERGED = 1.5


@dataclass(frozen=True)
class Reading:
    about: Provenance
    observations: Observations
    """This rank's, in the data's own units, not yet with their owners."""
    scales: Array | None = None
    """Fitted to the shots while merging, and already applied."""


def open_inputs(team: Team, settings: Settings, need_orientations: bool = True) -> Shots | None:
    """None for a file of merged observations."""
    with team.together():
        merged = [name for name in settings.inputs if is_merged(name)]
        if merged and len(settings.inputs) > 1:
            raise InputError(
                f"{merged[0]} is already merged, and cannot join other files.\nMerge them in one go."
            )
        return None if merged else open_shots(settings.inputs, settings.data, need_orientations)


def describe(shots: Shots, settings: Settings) -> Provenance:
    if settings.size is None:
        raise InputError(
            f"the size of the particle in {shots.name} is not known.\n"
            "Give its largest diameter with --size; `speden inspect` suggests one."
        )
    limit = shots.reach if settings.resolution is None else min(shots.reach, 1 / settings.resolution)
    return Provenance(
        shots.name, shots.format, shots.count if shots.layout in ("frames", "pattern") else 1, shots.layout,
        shots.unit, shots.quantity == "counts", settings.size, limit, settings.validation.free_fraction,
        settings.seed,
    )  # fmt: skip


def holdout_of(about: Provenance) -> Holdout:
    return Holdout(about.shots, about.free_fraction, about.seed)


def count_readings(shots: Shots, limit: float) -> int:
    """Within `limit`, roughly: frames may differ in their masks, and a list's parts in their reach."""
    return shots.count * len(
        usable_pixels(shots.detector, limit if shots.layout in ("frames", "pattern") else np.inf)
    )


def will_merge(shots: Shots, about: Provenance, settings: Settings) -> bool:
    if settings.read.merge is not None:
        return settings.read.merge
    return count_readings(shots, about.limit) > MERGE_ABOVE * cubes_within(
        about.size, about.limit, about.flat
    )


def may_fit_scales(shots: Shots | None, settings: Settings) -> bool:
    if shots is None or shots.count == 1 or shots.layout not in ("frames", "pattern"):
        return False
    return not shots.has_scales if settings.read.fit_scales is None else settings.read.fit_scales


def read(
    team: Team, shots: Shots | None, settings: Settings, poll: Callable[[], None] = lambda: None
) -> Reading:
    """Collective. `poll` is called on all ranks between batches."""
    if shots is None:
        return _read_stored(team, settings)
    reading = _read_frames(team, shots, settings, poll)
    photon = team.on_root(lambda: photon_value(shots)) if settings.data.quantity is None else None
    if photon is None:
        return reading
    log.info("Judged by the zeros, one photon reads as %.3g, and the noise is taken from that.", photon)
    observations = replace(reading.observations, weight=reading.observations.weight / photon)
    return Reading(replace(reading.about, counts=True), observations, reading.scales)


def _read_frames(team: Team, shots: Shots, settings: Settings, poll: Callable[[], None]) -> Reading:
    about = describe(shots, settings)
    dtype = np.dtype(np.float32 if settings.model.precision == "single" else np.float64)
    stream = _Stream(team, shots, holdout_of(about), poll)
    if will_merge(shots, about, settings):
        return _merge(stream, about, may_fit_scales(shots, settings), dtype)
    none = np.zeros(0)
    background = None if shots.detector.background is None else none
    parts = [
        Observations(np.zeros((0, 3), dtype), none, none, none.astype("u1"), none.astype("i4"), background)
    ]
    for batch, subsets in stream.batches("Reading", Team()):
        parts += observations_of(batch, shots.quantity, about.limit, subsets, dtype)
    return Reading(about, joined(parts))


@dataclass(frozen=True)
class _Stream:
    team: Team
    shots: Shots
    holdout: Holdout
    poll: Callable[[], None]

    def batches(self, title: str, group: Team, most: int | None = None) -> Iterator[tuple[Batch, Array]]:
        """Each rank reads its share, or the first of it; all ranks of a `group` then see the same batches."""
        team, total = self.team, min(self.shots.count, most or self.shots.count)
        first = share(self.shots.count, team.size, team.rank).start
        count = len(share(total, team.size, team.rank))
        mine = iter(self.shots.batches(first, first + count) if count else ())
        with Progress(team, title, total) as progress:
            while True:
                with team.together():
                    batch = next(mine, None)
                done = int(team.sum(0 if batch is None else len(batch)))
                if not done:
                    return
                self.poll()
                for shared in group.gather_all(batch):
                    if shared is not None:
                        yield shared, self.holdout.subsets(shared.first, len(shared))
                progress.advance(done)


def _merge(stream: _Stream, about: Provenance, fit_scales: bool, dtype: np.dtype) -> Reading:
    team, shots = stream.team, stream.shots

    def new_grid() -> MergeGrid:
        return MergeGrid(team, shots.quantity, about.size, about.limit, about.flat)

    grid, scales = new_grid(), None
    for batch, subsets in stream.batches("Merging", grid.group):
        grid.add(batch, subsets, np.ones(len(batch)))
    for _ in range((1 if shots.count > PROBED_SHOTS else MOST_PASSES) if fit_scales else 0):
        table = grid.table()
        spread = _probe(stream, grid, table)
        if spread < LEAST_SPREAD and scales is None:
            break
        grid, found = new_grid(), np.zeros(shots.count)
        for batch, subsets in stream.batches("Scaling", grid.group):
            observed, expected, background = grid.totals(batch, table)
            fluence = shrunk(observed, expected, _variance(shots, observed, background), spread)
            grid.add(batch, subsets, fluence)
            found[batch.first : batch.first + len(batch)] = fluence * grid.group.is_root
        found, before = team.sum_array(found), scales
        scales = found
        if before is not None and np.std(found / before) < 0.005:
            break
    observations = grid.observations(shots.detector.background is not None, dtype)
    if scales is None:
        return Reading(about, observations)
    log.info(
        "The fluence varies by %.0f %%, so each shot has a fitted scale.", 100 * scales.std() / scales.mean()
    )
    return Reading(about, observations.with_fluence(1 / scales.mean()), scales / scales.mean())


def _variance(shots: Shots, observed: Array, background: Array) -> Array:
    return (observed + background) * (shots.quantity == "counts")


def _probe(stream: _Stream, grid: MergeGrid, table: Array) -> float:
    """The spread of the fluence among some of the shots."""
    totals = [
        grid.totals(batch, table) for batch, _ in stream.batches("Comparing shots", grid.group, PROBED_SHOTS)
    ]
    gathered = stream.team.gather_all(totals if grid.group.is_root else [])
    observed, expected, background = np.concatenate([part for parts in gathered for part in parts], axis=1)
    return spread_of(observed, expected, _variance(stream.shots, observed, background))


def _read_stored(team: Team, settings: Settings) -> Reading:
    path = settings.inputs[0]
    observations, about, scales = read_merged(team, path)
    size = settings.size or about.size
    if size > LARGER_THAN_MERGED * about.size:
        raise InputError(
            f"{path} was merged for a size of {about.size:g}, too coarsely for {size:g}.\n"
            f"Merge the shots again with --size {size:g}."
        )
    limit = about.limit if settings.resolution is None else min(about.limit, 1 / settings.resolution)
    about = replace(about, size=size, limit=limit)
    if not holdout_of(about).free_shots or not settings.validation.free_fraction:
        about = replace(about, free_fraction=settings.validation.free_fraction, seed=settings.seed)
        about = replace(about, free_fraction=0.0) if holdout_of(about).free_shots else about
        observations = replace(observations, subset=observations.subset % 2)
    return Reading(about, observations.where(observations.radii <= limit * (1 + 1e-6)), scales)
