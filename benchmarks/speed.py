"""Speed beside other programs, alternating, at equal threads and accuracy. Keep the machine idle."""

import argparse
from pathlib import Path

from timing import ROOT, launch, side_by_side  # first: it sets the threads before NumPy loads

# isort: split
import limits
import merging
import mixture
import orienting
import passes
import shot_kernels
import whole_jobs

RANKS = ROOT / "benchmarks/ranks.py"


def transforms():
    for cell in (128, 256):
        for ranks in (1, 2):
            yield launch(ranks, RANKS, "transform", cell).strip()


def two_ranks():
    def seconds(ranks):
        return float(launch(ranks, RANKS, "iteration", 256, 20_000_000))

    title = "CG, 256³ cell and 20 million observations, an evaluation on 2 ranks beside 1"
    yield side_by_side(title, lambda: seconds(2), lambda: seconds(1), rounds=3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", default="chain:1000:7", help="for merging, as for speden simulate")
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench")
    parser.add_argument("--jobs", nargs="+", choices=whole_jobs.JOBS, default=list(whole_jobs.JOBS))
    parts = {
        "gradient": lambda: passes.cost_and_gradient(whole_jobs.Job(arguments.out / "large").words),
        "transform": transforms,
        "search": passes.search_iteration,
        "job": lambda: whole_jobs.whole_jobs(arguments.out, arguments.jobs),
        "merge": lambda: merging.merging(folder, arguments.molecule),
        "ranks": two_ranks,
        "limits": limits.machine_limits,
        "shot-kernels": lambda: shot_kernels.shot_kernels(
            whole_jobs.Job(arguments.out / "raw").words, arguments.out / "raw/timed"
        ),
        "orient": lambda: orienting.table(arguments.out / "orienting"),
        "mixture": lambda: mixture.table(arguments.out / "mixture"),
    }
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    folder = arguments.out / Path(arguments.molecule).stem.replace(":", "-")
    print("| Work | SPEDEN | Peer | Median ratio | Range |\n|---|---|---|---|---|")
    for name in arguments.only:
        for line in parts[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
