"""A model of the time that each stage of a default job takes, on sound shots. docs/performance.md states it.

A stage's time is a sum over its kinds of work, each an amount times a cost. The amounts follow from the job.
The costs come from `benchmarks/plan_check.py --fit`, and `slowness` carries them to another processor.
"""

import time
from dataclasses import replace

import numpy as np

from speden_hpc.phasing.batches import PAIR, group_count
from speden_hpc.reduction.for_search import FINE_OVERSAMPLING
from speden_hpc.run.resource_model import Footprint, Job
from speden_hpc.shots.survey import shots_to_sample

COSTS = {
    "start": {"jobs": 1.4},
    "orient": {"jobs": 1.8, "working bins": 5.2e-07, "bins": 1.6e-07},
    "read": {"jobs": 0.15, "pixel values": 1.4e-08, "observations": 1.5e-06, "sampled values": 1.4e-07},
    "search": {"jobs": 0.31, "search passes": 1.4, "sampled values": 2.3e-07, "cycle passes": 330.0},
    "refine": {"jobs": 0.027, "passes": 220.0},
    "assess": {"search passes": 0.62, "passes": 160.0, "sampled values": 6.3e-07},
    "write": {"jobs": 0.031, "shots": 3.9e-06, "sites": 1.7e-06},
}
"""Seconds for each unit of work. A pass counts as its modelled time, so its cost is a number of passes."""
PROBES = 10_000
PROBE_SECONDS = 3.6e-05
"""What `slowness` times on the core to which `COSTS` apply: that of docs/performance.md, at its fastest."""


def amounts(job: Job, ranks: int) -> dict[str, dict[str, float]]:
    """By stage, the busiest rank's work of each kind."""
    passes = Footprint(job, ranks).pass_seconds()
    pixel_values = job.pixel_values / ranks
    # The search merges its observations more coarsely, and a pair of starts runs side by side if it can.
    groups = group_count(ranks, job.lattice, PAIR, None)
    searched = replace(job, merged=False, pixel_values=job.filled(job.pixel_values, FINE_OVERSAMPLING))
    search_passes = Footprint(searched, ranks // groups).pass_seconds() / groups * bool(job.starts)
    sampled = min(job.shots, shots_to_sample(job.pixel_values / job.shots)) / job.shots * pixel_values
    surveys = {"sampled values": sampled * job.fits_shots}
    work = {
        "start": {"jobs": 1.0},
        "orient": {
            "jobs": 1.0,
            "working bins": job.working_shots * job.orienting_bins / ranks,
            "bins": job.shots * job.orienting_bins / ranks,
        },
        "read": {"jobs": 1.0, "pixel values": pixel_values, "observations": job.stored / ranks, **surveys},
        "search": {
            "jobs": 1.0,
            "search passes": search_passes * job.search_iterations,
            "cycle passes": passes * (job.fits_shots and not job.merged),  # they fit the scales to the map
            **surveys,
        },
        "refine": {"jobs": 1.0, "passes": passes},
        "assess": {
            "search passes": search_passes * job.search_iterations,
            "passes": passes,
            **surveys,
        },
        "write": {"jobs": 1.0, "shots": job.shots * job.lists_shots, "sites": job.lattice.sites / ranks},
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
