"""`speden plan` beside default solves on one core, of jobs that it was not fitted to."""

import argparse
import json
import shlex
from pathlib import Path

from timing import ROOT, seconds_of, simulated, solved, speden  # first: it sets the threads

# isort: split
import numpy as np
from scipy.optimize import nnls

from speden_hpc.cli.flags import settings_of
from speden_hpc.cli.main import parse
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.run import time_model
from speden_hpc.run.plan import surveyed_job

COMMON = "--beamstop 0.8 --gap 2 --fluence-spread 0.4"
RAW = "--unoriented --format emc"
FITTED = (
    "chain:300:1 --shots 12 --photons 1e6 --resolution 4",
    "chain:1000:1 --shots 40 --photons 1e5 --resolution 4",
    "chain:1000:2 --shots 400 --photons 5000 --resolution 4",
    "chain:1000:3 --shots 50000 --photons 200 --resolution 4 --format emc",
    "chain:4000:1 --shots 100 --photons 1e6 --resolution 4",
    "chain:4000:2 --shots 2000 --photons 5000 --resolution 5",
    "chain:12000:1 --shots 300 --photons 2e5 --resolution 5",
    "chain:28000:1 --shots 400 --photons 2e5 --resolution 5",
    f"chain:300:1 --shots 3000 --photons 300 --resolution 5 {RAW}",
    f"chain:1000:1 --shots 5000 --photons 1000 --resolution 5 {RAW}",
    f"chain:700:2 --shots 150 --photons 1e5 --resolution 5 {RAW}",
    f"chain:300:2 --shots 30000 --photons 100 --resolution 5 {RAW}",
    f"chain:3000:1 --shots 2000 --photons 1e4 --resolution 5 {RAW}",
    f"chain:300:3 --shots 80000 --photons 500 --resolution 5 {RAW}",
    f"chain:100:1 --shots 500 --photons 3000 --resolution 5 {RAW}",
    f"chain:2000:1 --shots 10000 --photons 3000 --resolution 6 {RAW}",
    "chain:600:5 --shots 20 --photons 1e6 --resolution 3.5 --seed 5",
    "chain:7000:5 --shots 500 --photons 5e4 --resolution 5 --seed 5",
    "chain:2000:5 --shots 20000 --photons 1000 --resolution 4.5 --format emc --seed 5",
    f"chain:500:5 --shots 8000 --photons 500 --resolution 5 --seed 5 {RAW}",
    f"chain:1800:5 --shots 1000 --photons 2e4 --resolution 5 --seed 5 {RAW}",
    "chain:1500:6 --shots 30 --photons 5e5 --resolution 4.5 --seed 6",
    "chain:9000:6 --shots 800 --photons 1e5 --resolution 6 --seed 6",
    "chain:800:6 --shots 100000 --photons 300 --resolution 3.5 --format emc --seed 6",
    f"chain:700:6 --shots 6000 --photons 700 --resolution 5 --seed 6 {RAW}",
    f"chain:2500:6 --shots 600 --photons 5e4 --resolution 5.5 --seed 6 {RAW}",
)
UNSEEN = (
    "chain:2500:7 --shots 50 --photons 2e6 --resolution 5 --seed 7",
    "chain:5000:7 --shots 1500 --photons 2e4 --resolution 4.5 --seed 7",
    "chain:1200:7 --shots 40000 --photons 500 --resolution 4 --format emc --seed 7",
    f"chain:400:7 --shots 10000 --photons 400 --resolution 4.5 --seed 7 {RAW}",
    f"chain:1400:7 --shots 1500 --photons 1e4 --resolution 5 --seed 7 {RAW}",
)
ROUNDS = 3


def shots_of(out, job):
    """Their folder, and the arguments of the solve."""
    folder = out / "".join(job.replace(":", "-").split())
    return folder, simulated(folder, *shlex.split(f"{job} {COMMON}"), ranks=1)


def measured(folder, words):
    """The seconds of a solve, and its stages."""
    seconds = seconds_of(lambda: solved(words, folder / "result"))
    return seconds, json.loads((folder / "result/summary.json").read_text())["stages"]


def table(out):
    """Plans and solves alternate. The figures are medians."""
    yield "| Shots | Seconds | Planned / measured | Range | MB | Planned / measured |\n" + "|---" * 6 + "|"
    for job in UNSEEN:
        folder, words = shots_of(out, job)
        rounds = []
        for _ in range(ROUNDS):
            plan = json.loads(speden("plan", *words, "--ranks", 1, "--json"))
            seconds, stages = measured(folder, words)
            peak = max(stage["peak_bytes"] for stage in stages.values())
            rounds.append((seconds, plan["seconds"] / seconds, peak, plan["bytes_per_rank"] / peak))
        seconds, ratio, peak, share = np.median(rounds, 0)
        ratios = np.array(rounds)[:, 1]
        times = f"{seconds:.0f} | {ratio:.2f} | {ratios.min():.2f}–{ratios.max():.2f}"
        yield f"| `{job}` | {times} | {peak / 1e6:.0f} | {share:.2f} |"


def seconds_on_the_models_core(folder, words):
    """By stage, with the core's slowness divided out. A job that is in `folder` is not run again."""
    record = folder / "stage-seconds.json"
    if not record.exists():
        before = time_model.slowness()
        whole, stages = measured(folder, words)
        probe = (before + time_model.slowness()) / 2 * time_model.PROBE_SECONDS
        seconds = {name: stage["seconds"] for name, stage in stages.items()}
        record.write_text(json.dumps([probe, seconds | {"start": whole - sum(seconds.values())}]))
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
        planned = surveyed_job(settings, open_inputs(Team(), settings, "or find"))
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
        if stage in work
    ]
    system = np.array(rows)
    norms = np.linalg.norm(system[:, :-1], axis=0)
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
