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
    "start": {"jobs": 1.4},
    "hits": {"jobs": 1.0, "runs": 1.0, "frame values": 1e-8, "frames": 1e-5},
    "sort": {
        "raw jobs": 1.0,
        "junk trials": 1.0,
        "classes": 1.0,
        "dim shots": 1e-4,
        "class shots": 1e-4,
        "given bins": 1e-7,
    },
    "orient": {"jobs": 1.8, "working bins": 5.2e-07, "bins": 1.6e-07},
    "read": {"jobs": 0.15, "pixel values": 1.4e-08, "observations": 1.5e-06, "sampled values": 1.4e-07},
    "search": {
        "jobs": 0.31,
        "search passes": 1.4,
        "cycle passes": 330.0,
        "refitted values": 1e-7,
        "crystal passes": 1.0,
    },
    "refine": {"jobs": 0.027, "passes": 220.0, "crystal passes": 1.0},
    "assess": {"jobs": 0.1, "search passes": 0.62, "passes": 160.0, "crystal passes": 1.0},
    "write": {"jobs": 0.031, "frames": 3.9e-06, "sites": 1.7e-06},
}
"""Seconds for each unit of work. A pass counts as its modelled time, so its cost is a number of passes."""
PROBES = 10_000
PROBE_SECONDS = 3.6e-05
"""What `slowness` times on the core to which `COSTS` apply: that of docs/performance.md, at its fastest."""


def amounts(job: Job, ranks: int) -> dict[str, dict[str, float]]:
    """By stage, the busiest rank's work of each kind."""
    work = {"start": {"jobs": 1.0}}
    if job.frames:
        shared = {"frame values": job.frame_values / ranks, "frames": job.frames / ranks}
        work["hits"] = {"jobs": 1.0, "runs": math.ceil(job.runs / ranks), **shared}
    if job.sorts:
        classes = job.maps * (job.maps > 1)
        work["sort"] = {
            "raw jobs": job.orients,
            "junk trials": job.has_stray_light,
            "classes": classes,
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
            "working bins": job.working_shots * job.orienting_bins / ranks,
            "bins": job.shots * job.orienting_bins / ranks,
        },
        "read": {
            "jobs": 1.0,
            "pixel values": pixel_values,
            "observations": job.stored / ranks,
            "sampled values": sampled * job.fits_shots,
        },
        "search": {
            "jobs": 1.0,
            **searches,
            "cycle passes": passes * (job.fits_shots and not job.merged),  # they fit the scales to the map
            "refitted values": pixel_values * (job.fits_shots and job.has_stray_light),
            "crystal passes": fits["crystal passes"],
        },
        "refine": {"jobs": 1.0, **fits},
        "assess": {"jobs": 1.0, **searches, **fits},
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
