"""What a job will need, worked out before anything large is allocated."""

import math
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from speden_hpc.base.errors import InputError
from speden_hpc.classes.asked import FEWEST_TO_TRY, classes_asked
from speden_hpc.diffraction.shots import Shots
from speden_hpc.hits.blocks import frame_values
from speden_hpc.hits.find import FIRST_FRAMES, FIRST_VALUES, first_frames, s_max_of
from speden_hpc.hits.runs import runs_of
from speden_hpc.io.files.merged_h5 import read_provenance
from speden_hpc.model.values import obeys_friedel
from speden_hpc.observations.from_frames import no_pixel_error
from speden_hpc.observations.merging import merging_voxels
from speden_hpc.observations.split import Split
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.batches import BATCH, SITES_PER_RANK
from speden_hpc.reduction.choose_model import lattice_for
from speden_hpc.reduction.inputs import MERGE_ABOVE, count_pixel_values, describe, will_merge
from speden_hpc.run.hits_stage import HitsJob, needs_hits
from speden_hpc.run.resource_model import IDLE_BYTES, Footprint, Job
from speden_hpc.settings.run import Settings
from speden_hpc.shots.ab_initio.find import edge_photons
from speden_hpc.shots.ab_initio.prepare import FEWEST_SHOTS

LEAST_EFFICIENCY = 0.6
DETECTOR_OVERSAMPLING = 2.5
"""Assumed of shots that do not exist yet."""
DOUBT = 1.3
"""A job is refused only if it needs this many times the memory: the model is not exact."""


def job_of(settings: Settings, shots: Shots | None) -> Job:
    """`shots` is None for a file of merged observations."""
    if shots is None:
        about, stored = read_provenance(settings.inputs[0])
        size, s_max = settings.size or about.size, min(about.s_max, s_max_of(settings))
        job = _job(settings, size, s_max, about.flat, about.shots, 0, merged=False)
        kept = (s_max / about.s_max) ** len(job.lattice.axes)
        return replace(job, pixel_values=stored * kept, lists_shots=False)
    about = describe(shots, settings)
    if not about.s_max > 0:
        raise InputError(
            f"{about.name} has no usable pixel away from the beam.\nCheck the mask and geometry."
        )
    pixel_values, merged = count_pixel_values(shots, about.s_max), will_merge(shots, about, settings)
    if not pixel_values:
        raise no_pixel_error(about.name, about.s_max)
    job = _job(settings, about.size, about.s_max, about.flat, about.shots, pixel_values, merged)
    if shots.layout != "frames":
        return job
    job = replace(
        job, orients=not shots.has_orientations, has_stray_light=shots.detector.background is not None
    )
    return _of_shots(settings, job)


def surveyed_job(settings: Settings, shots: Shots | None) -> Job:
    """With the brightness of raw hits, which takes reading some of them."""
    job = job_of(settings, shots)
    if shots is None or not job.orients:
        return job
    return replace(job, edge_photons=edge_photons(shots, Split(describe(shots, settings))))


def recorded_job(settings: Settings, opened: Sequence[Shots]) -> Job:
    """For the inputs as `solve` opens them. Several scans are solved on the finest one's lattice."""
    shots = max(opened, key=lambda each: each.reach, default=None)
    if shots is None or settings.bragg:
        return replace(job_of(settings, shots), maps=max(len(opened), 1))
    if not needs_hits(shots, settings) or not (runs := runs_of(shots.segments(), s_max_of(settings))):
        return surveyed_job(settings, shots)
    values = sum(run.count * frame_values(run) for run in runs)
    # Rare hits show only among many frames, and small or sparse ones are soon read.
    times = min(max(FIRST_VALUES * shots.count // values // FIRST_FRAMES[1], 1), 16)
    job = _job_of_hits(settings, shots, times)
    return replace(job, frames=shots.count, frame_values=values, runs=len(runs))


def _job_of_hits(settings: Settings, shots: Shots, times: int) -> Job:
    """The first frames stand for all. More are read if they show no hit or no size."""
    first = first_frames(shots, times)
    try:
        if (hits := HitsJob(Team(), first, settings, None, [], by_solve=True).run()) is None:
            return surveyed_job(settings, shots)
        job = job_of(settings, replace(hits, count=round(hits.count * shots.count / first.count)))
    except InputError:
        if first.count == shots.count:
            raise
        return _job_of_hits(settings, shots, 8 * times)
    if hits.count < FEWEST_SHOTS:
        return job
    return replace(job, edge_photons=surveyed_job(settings, hits).edge_photons)


def imagined_job(settings: Settings, shots: int) -> Job:
    if settings.size is None or settings.resolution is None:
        raise InputError("with no data, a plan needs --size and --resolution.\nGive both, or name the data.")
    size, s_max = settings.size, 1 / settings.resolution
    pixel_values = shots * math.pi * (DETECTOR_OVERSAMPLING * size * s_max) ** 2
    merged = pixel_values > MERGE_ABOVE * merging_voxels(size, s_max, False, obeys_friedel(settings.density))
    merged = merged if settings.read.merge is None else settings.read.merge
    job = _job(settings, size, s_max, False, shots, pixel_values, merged)
    return _of_shots(settings, replace(job, orients=settings.data.orientations == "find"))


def _of_shots(settings: Settings, job: Job) -> Job:
    classes = classes_asked(settings)
    sorts = job.shots >= FEWEST_TO_TRY if classes is None else classes > 1
    return replace(job, fits_shots=settings.shots.cycles > 0, sorts=sorts, maps=classes or 1)


def _job(
    settings: Settings, size: float, s_max: float, flat: bool, shots: int, pixel_values: float, merged: bool
) -> Job:
    lattice, real_bytes = (
        lattice_for(settings.model, size, 1 / s_max, flat),
        4 if settings.model.precision == "single" else 8,
    )
    starts = 0 if settings.start else settings.search.starts
    return Job(
        lattice,
        size,
        s_max,
        shots,
        pixel_values,
        merged,
        real_bytes,
        starts,
        settings.output.oversampling,
        obeys_friedel(settings.density),
        search_iterations=settings.search.iterations,
        is_crystal=settings.bragg,
    )


def rank_bytes(job: Job, ranks: int) -> float:
    return IDLE_BYTES + max(Footprint(job, ranks).bytes_by_stage().values())


def sensible_ranks(job: Job) -> int:
    """The largest power of two at which a pass is still efficient; for a small volume, one for each start."""
    alone, ranks = Footprint(job, 1).pass_seconds(), 1
    while (
        2 * ranks <= job.lattice.box[0]
        and alone / Footprint(job, 2 * ranks).pass_seconds() >= LEAST_EFFICIENCY * 2 * ranks
    ):
        ranks *= 2
    return max(ranks, min(BATCH, job.starts)) if job.lattice.sites < SITES_PER_RANK else ranks


def check_memory(team: Team, settings: Settings, shots: Shots | None, stages: Sequence[str] = ()) -> None:
    """Refuse a job that cannot fit on these ranks' nodes, in any stage or in those named. Collective."""
    neighbours = ranks_on_node(team)

    def needed_by(job: Job) -> float:
        peaks = Footprint(replace(job, starts=min(job.starts, BATCH)), team.size).bytes_by_stage()
        return neighbours * max(peaks.get(name, 0) for name in stages or peaks)

    with team.together():
        job, held = job_of(settings, shots), node_bytes()
        needed = needed_by(job)
        if needed > DOUBT * held >= needed_by(replace(job, orients=False)):
            needed = needed_by(surveyed_job(settings, shots))  # bright raw hits need less than dim ones
        if needed > DOUBT * held:
            raise InputError(
                f"{settings.inputs[0] if shots is None else shots.name}, in a box of "
                f"{' × '.join(map(str, job.lattice.box))} sites, needs about {needed / 1e9:,.1f} GB of "
                f"memory on this node, which has {held / 1e9:,.1f} GB.\n"
                "Use more nodes, fewer ranks on each, or a coarser --resolution; `speden plan` gives the "
                "figures."
            )


def ranks_on_node(team: Team) -> int:
    """Collective."""
    return team.gather_all(socket.gethostname()).count(socket.gethostname())


def node_bytes() -> float:
    """The machine's memory, or a container's limit if that is lower."""
    held = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        held = min(held, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return held
