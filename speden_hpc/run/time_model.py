"""A model of the time that each stage of a default job takes, on sound shots. docs/performance.md states it.

A stage's time is a sum over its kinds of work, each an amount times a cost. The amounts follow from the job.
The costs come from `benchmarks/plan_check.py --fit`, and `slowness` carries them to another processor.
"""

import math
import time
from dataclasses import replace

import numpy as np

from speden_hpc.phasing.multistart import PAIR, group_count
from speden_hpc.run.resource_model import Footprint, Job
from speden_hpc.validation.half_maps import FEWEST_SHOTS

COSTS = {
    "start": {"jobs": 1.6},
    "orient": {"jobs": 1.5, "working bins": 5.3e-07, "bins": 2.1e-07},
    "read": {"jobs": 0.15, "pixel values": 1.2e-08, "observations": 1.6e-06},
    "search": {"jobs": 0.38, "pixel values": 0.0, "search passes": 1.7},
    "refine": {"jobs": 0.027, "passes": 200.0},
    "assess": {"jobs": 0.09, "passes": 0.0, "search passes": 2.6},
    "write": {"jobs": 0.033, "shots": 3.5e-06, "sites": 1.3e-06},
}
"""Seconds for each unit of work. A pass counts as its modelled time, so its cost is a number of passes."""
PROBES = 5000
PROBE_SECONDS = 3.6e-05
"""What `slowness` times, on the core that `COSTS` were fitted on."""


def amounts(job: Job, ranks: int) -> dict[str, dict[str, float]]:
    """By stage, the busiest rank's work of each kind."""
    passes = Footprint(job, ranks).pass_seconds()
    pixel_values = job.pixel_values / ranks
    has_halves = job.shots >= FEWEST_SHOTS and not job.flat
    # The search merges its observations more coarsely, and a pair of starts runs side by side if it can.
    groups = group_count(ranks, job.lattice, PAIR, None)
    searched = replace(job, merged=False, pixel_values=job.filled(job.pixel_values, 3))
    search_passes = Footprint(searched, ranks // groups).pass_seconds() / groups * bool(job.starts)
    work = {
        "start": {},
        "orient": {
            "working bins": job.working_shots * job.orienting_bins / ranks,
            "bins": job.shots * job.orienting_bins / ranks,
        },
        "read": {"pixel values": pixel_values, "observations": job.stored / ranks},
        "search": {"pixel values": pixel_values, "search passes": search_passes * job.search_iterations},
        "refine": {"passes": passes},
        "assess": {"passes": passes, "search passes": search_passes * job.search_iterations * has_halves},
        "write": {"shots": job.shots * job.lists_shots, "sites": job.lattice.sites / ranks},
    }
    return {stage: {"jobs": 1.0} | kinds for stage, kinds in work.items() if job.orients or stage != "orient"}


def seconds_by_stage(job: Job, ranks: int) -> dict[str, float]:
    """On the core that `COSTS` were fitted on."""
    return {
        stage: sum(COSTS[stage][kind] * amount for kind, amount in kinds.items())
        for stage, kinds in amounts(job, ranks).items()
    }


def slowness() -> float:
    """How many times as long this core takes as that one, for a transform and a gather from the cache."""
    plane = np.ones((64, 64), complex)  # so small that no new pages are mapped, whose time would vary
    places = np.random.default_rng(0).integers(plane.size, size=plane.size)
    least = math.inf
    for _ in range(PROBES):
        started = time.perf_counter()
        np.fft.fft2(plane).take(places)
        least = min(least, time.perf_counter() - started)
    return least / PROBE_SECONDS
