"""`speden plan` beside default solves on one core, of jobs that it was not fitted to."""

import argparse
import json
import shlex
from collections import Counter
from pathlib import Path

from timing import ROOT, seconds_of, simulated, solved, speden  # first: it sets the threads

# isort: split
import numpy as np
from scipy.optimize import nnls

from speden_hpc.cli.flags import settings_of
from speden_hpc.cli.main import parse
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import open_all
from speden_hpc.run import time_model
from speden_hpc.run.plan import recorded_job

COMMON = "--beamstop 0.8 --gap 2 --fluence-spread 0.4"
RAW = "--unoriented --format emc"
RECORDED = "--unoriented --background 0.1 --centre-error 2"
FITTED = (
    "chain:300:1 --shots 12 --photons 1e6 --resolution 4",
    "chain:1000:2 --shots 400 --photons 5000 --resolution 4",
    "chain:1000:3 --shots 50000 --photons 200 --resolution 4 --format emc",
    "chain:4000:1 --shots 100 --photons 1e6 --resolution 5",
    "chain:9000:6 --shots 800 --photons 1e5 --resolution 6",
    f"chain:300:1 --shots 3000 --photons 300 --resolution 5 {RAW}",
    f"chain:700:2 --shots 150 --photons 1e5 --resolution 5 {RAW}",
    f"chain:300:2 --shots 30000 --photons 100 --resolution 5 {RAW}",
    f"chain:2500:6 --shots 600 --photons 5e4 --resolution 5.5 {RAW}",
    f"chain:300:1 --shots 4000 --photons 5000 --resolution 5 --blanks 0.8 --junk 0.3 --gain 30 {RECORDED}",
    f"chain:3000:1 --shots 2000 --photons 1e4 --resolution 6 --junk 0.2 --runs 2 {RECORDED}",
    f"chain:300:3 --shots 100000 --photons 500 --resolution 5 --blanks 0.9 --format emc {RECORDED}",
    f"virus:1 --shots 1000 --photons 2e4 --resolution 40 --junk 0.2 --size-spread 0.04 {RECORDED}",
    f"chain:100:1=0.6 chain:100:1^60=0.4 --shots 600 --photons 2e4 --resolution 5 {RECORDED}",
    f"chain:600:1=0.6 chain:600:1^45=0.4 --shots 2000 --photons 2000 --resolution 6 {RAW}",
    "crystal:1 --bragg --photons 1e7",
    "crystal:2 --bragg --photons 1e7 --resolution 300",
)
UNSEEN = (
    "chain:5000:7 --shots 1500 --photons 2e4 --resolution 5.5 --seed 7",
    f"chain:800:7 --shots 5000 --photons 3000 --resolution 5 --blanks 0.5 --junk 0.3 --gain 12 {RECORDED}",
    f"chain:400:7 --shots 50000 --photons 400 --resolution 4.5 --blanks 0.8 --format emc {RECORDED}",
    f"chain:300:7=0.5 chain:300:7^50=0.5 --shots 1500 --photons 5000 --resolution 5 {RECORDED}",
    "crystal:7 --bragg --photons 3e6 --resolution 250 --dislocation",
)


def shots_of(out, job):
    """Their folder, and the arguments of the solve."""
    folder = out / "".join(job.replace(":", "-").split())
    flags, classes = shlex.split(job if "--bragg" in job else f"{job} {COMMON}"), job.count("=")
    return folder, [*simulated(folder, *flags, ranks=1), *["--classes", str(classes)] * bool(classes)]


def measured(folder, words):
    """The seconds of a solve and of each stage, which are summed over its classes; and its peak."""
    seconds, stages, peak = seconds_of(lambda: solved(words, folder / "result")), Counter(), 0
    for path in (folder / "result").rglob("summary.json"):
        for name, stage in json.loads(path.read_text())["stages"].items():
            stages[name] += stage["seconds"] * (name != "classes")
            peak = max(peak, stage["peak_bytes"])
    return seconds, stages, peak


def table(out):
    yield "| Shots | Seconds | Planned / measured | MB | Planned / measured |\n" + "|---" * 5 + "|"
    for job in UNSEEN:
        folder, words = shots_of(out, job)
        plan = json.loads(speden("plan", *words, "--ranks", 1, "--json"))
        seconds, _, peak = measured(folder, words)
        times = f"{seconds:.0f} | {plan['seconds'] / seconds:.2f}"
        yield f"| `{job}` | {times} | {peak / 1e6:.0f} | {plan['bytes_per_rank'] / peak:.2f} |"


def seconds_on_the_models_core(folder, words):
    """By stage, with the core's slowness divided out. A job that is in `folder` is not run again."""
    record = folder / "stage-seconds.json"
    if not record.exists():
        before = time_model.slowness()
        whole, seconds, _ = measured(folder, words)
        probe = (before + time_model.slowness()) / 2 * time_model.PROBE_SECONDS
        record.write_text(json.dumps([probe, {**seconds, "start": whole - seconds.total()}]))
    probe, seconds = json.loads(record.read_text())
    return {name: part * time_model.PROBE_SECONDS / probe for name, part in seconds.items()}


def fitted_costs(out):
    """By non-negative least squares on each stage's error, relative to the root of its time and the job's.

    Those weights favour the quick jobs, so one factor then centres the whole jobs' ratios on 1.
    """
    jobs = []
    for job in FITTED:
        folder, words = shots_of(out, job)
        settings = settings_of(parse(["solve", *words]), Team())
        planned = recorded_job(settings, open_all(Team(), settings, "or find"))
        jobs.append((time_model.amounts(planned, 1), seconds_on_the_models_core(folder, words)))
    costs = {stage: _stage_costs(stage, jobs) for stage in time_model.COSTS}
    ratios = [
        sum(costs[stage][kind] * amount for stage in work for kind, amount in work[stage].items())
        / sum(seconds.values())
        for work, seconds in jobs
    ]
    centre = np.exp(np.log(ratios).mean())
    for stage, kinds in costs.items():
        yield f"{stage!r}: { {kind: float(f'{cost / centre:.2g}') for kind, cost in kinds.items()} },"
    yield f"Planned / measured: {np.round(ratios / centre, 2)}"


def _stage_costs(stage, jobs):
    kinds = time_model.COSTS[stage]
    rows = [
        np.array([*(work[stage][kind] for kind in kinds), seconds[stage]])
        / np.sqrt(seconds[stage] * sum(seconds.values()))
        for work, seconds in jobs
        if stage in work and seconds.get(stage)
    ]
    system = np.array(rows)
    norms = np.linalg.norm(system[:, :-1], axis=0) + 1e-30
    return dict(zip(kinds, nnls(system[:, :-1] / norms, system[:, -1])[0] / norms, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="fit the model's times again, and print them")
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench/plan")
    given = parser.parse_args()
    for line in fitted_costs(given.out) if given.fit else table(given.out):
        print(line, flush=True)


if __name__ == "__main__":
    main()
