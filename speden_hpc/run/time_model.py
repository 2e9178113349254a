"""A model of the time that each stage of a default job takes. docs/performance.md states it.

A stage's time is a sum over its kinds of work, each an amount times a cost. The amounts follow from the job.
The costs come from `benchmarks/plan_check.py --fit`, and `slowness` carries them to another processor.
"""

import math
import time
from dataclasses import replace

import numpy as np

from speden_hpc.phasing.batches import PAIR, group_count
from speden_hpc.reduction.for_search import FINE_OVERSAMPLING
from speden_hpc.run.resource_model import Footprint, Job
from speden_hpc.shots.ab_initio.schedule import SETTLING_SHOTS
from speden_hpc.shots.survey import shots_to_sample

COSTS = {
    "start": {"jobs": 1.2},
    "hits": {"runs": 0.21, "raw jobs": 0.48, "frame values": 5.2e-08},
    "sort": {
        "raw jobs": 0.39,
        "junk trials": 3.5,
        "dim shots": 0.00051,
        "class shots": 0.0011,
        "given bins": 1.9e-07,
    },
    "orient": {"jobs": 1.0, "junk trials": 1.3, "bins": 9.5e-08},
    "read": {"jobs": 0.053, "pixel values": 5.3e-08, "observations": 6.7e-07, "sampled values": 3.4e-08},
    "search": {
        "jobs": 0.41,
        "second searches": 2.4,
        "search passes": 1.0,
        "cycle passes": 98.0,
        "crystal passes": 1100.0,
    },
    "refine": {"jobs": 0.3, "passes": 250.0, "crystal passes": 800.0},
    "assess": {"jobs": 0.74, "passes": 440.0, "crystal passes": 160.0},
    "write": {"jobs": 0.026, "frames": 3.4e-06, "sites": 4e-06},
}
"""Seconds for each unit of work. A pass counts as its modelled time, so its cost is a number of passes."""
WORKING_ROUNDS = 2
"""The shots in memory are oriented so many times more than the rest."""
PROBES = 10_000
PROBE_SECONDS = 2.6e-05
"""What `slowness` times on the core to which `COSTS` apply: that of docs/performance.md, at its fastest."""


def amounts(job: Job, ranks: int) -> dict[str, dict[str, float]]:
    """By stage, the busiest rank's work of each kind."""
    work = {"start": {"jobs": 1.0}}
    if job.frames:
        work["hits"] = {
            "runs": math.ceil(job.runs / ranks),
            "raw jobs": job.orients,
            "frame values": job.frame_values / ranks,
        }
    if job.sorts:
        classes = job.maps * (job.maps > 1)
        work["sort"] = {
            "raw jobs": job.orients,
            "junk trials": job.has_stray_light,
            "dim shots": job.orients * job.working_shots / ranks,
            "class shots": classes * job.shots / ranks,
            "given bins": (not job.orients) * min(job.shots, SETTLING_SHOTS) * job.orienting_bins / ranks,
        }
    for stage, kinds in _of_one_map(job.of_one_map, ranks).items():
        work[stage] = {kind: job.maps * amount for kind, amount in kinds.items()}
    return work


def _of_one_map(job: Job, ranks: int) -> dict[str, dict[str, float]]:
    passes = Footprint(job, ranks).pass_seconds()
    pixel_values = job.pixel_values / ranks
    # The search merges its observations more coarsely, and a pair of starts runs side by side if it can.
    groups = group_count(ranks, job.lattice, PAIR, None)
    searched = replace(job, merged=False, pixel_values=job.filled(job.pixel_values, FINE_OVERSAMPLING))
    search_passes = Footprint(searched, ranks // groups).pass_seconds() / groups * bool(job.starts)
    searches = {"search passes": search_passes * job.search_iterations * (not job.is_crystal)}
    fits = {"passes": passes * (not job.is_crystal), "crystal passes": passes * job.is_crystal}
    sampled = min(job.shots, shots_to_sample(job.pixel_values / job.shots)) / job.shots * pixel_values
    work = {
        "orient": {
            "jobs": 1.0,
            "junk trials": job.has_stray_light,
            "bins": (WORKING_ROUNDS * job.working_shots + job.shots) * job.orienting_bins / ranks,
        },
        "read": {
            "jobs": 1.0,
            "pixel values": pixel_values * (1 + job.has_stray_light),
            "observations": job.stored / ranks,
            "sampled values": sampled * job.fits_shots,
        },
        "search": {
            "jobs": 1.0,
            "second searches": job.has_stray_light,
            **searches,
            "cycle passes": passes * (job.fits_shots and not job.merged),  # they fit the scales to the map
            "crystal passes": fits["crystal passes"],
        },
        "refine": {"jobs": 1.0, **fits},
        "assess": {"jobs": 1.0, **fits},
        "write": {
            "jobs": 1.0,
            "frames": max(job.frames, job.shots) * job.lists_shots,
            "sites": job.lattice.sites / ranks,
        },
    }
    return {stage: kinds for stage, kinds in work.items() if job.orients or stage != "orient"}


def seconds_by_stage(job: Job, ranks: int) -> dict[str, float]:
    """On the core to which `COSTS` apply."""
    return {
        stage: sum(COSTS[stage][kind] * amount for kind, amount in kinds.items())
        for stage, kinds in amounts(job, ranks).items()
    }


def slowness() -> float:
    """How many times as long this core takes as that one, for a transform and a gather from the cache."""
    plane = np.ones((64, 64), complex)  # so small that no new pages are mapped, whose time would vary
    places = np.random.default_rng(0).integers(plane.size, size=plane.size)
    started = time.perf_counter()
    for _ in range(PROBES):  # the mean counts, since a job too meets the moments when the core is shared
        np.fft.fft2(plane).take(places)
    return (time.perf_counter() - started) / PROBES / PROBE_SECONDS
