"""Whole jobs beside the first release, and on two ranks beside one."""

import json
import shlex
import statistics
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path

from timing import ONE_THREAD, ROOT, ratio_row, seconds_of, simulated, solved

FIRST_RELEASE = "c606fd6"
ROUNDS = 3
HOLES = "--beamstop 0.8 --gap 2"
JOBS = {
    "small": f"chain:1000:7 --shots 12 --photons 1e6 --resolution 4 {HOLES}",
    "large": f"chain:28000:1 --shots 400 --photons 2e5 --fluence-spread 0.4 --resolution 5 {HOLES}",
    "raw": f"chain:1000:1 --shots 5000 --photons 1000 --fluence-spread 0.5 --resolution 5 {HOLES} "
    "--unoriented --format emc",
}


@dataclass(frozen=True)
class Job:
    """Shots in `folder`. They are simulated unless it has a `solve.args`, so it may hold any others."""

    folder: Path

    @property
    def words(self):
        return simulated(self.folder, *shlex.split(JOBS[self.folder.name]))

    def seconds(self, ranks=1, out="result"):
        """Of the whole command, and of each stage."""
        words = self.words
        whole = seconds_of(lambda: solved(words, self.folder / out, ranks=ranks))
        stages = json.loads((self.folder / out / "summary.json").read_text())["stages"]
        return {"whole": whole} | {name: stage["seconds"] for name, stage in stages.items()}

    def seconds_of_first_release(self):
        out = self.folder.resolve() / "first-release"
        command = [sys.executable, "-m", "speden_hpc", "solve", *self.words, "--out", out, "--overwrite"]
        source = _first_release(self.folder.resolve().parent / FIRST_RELEASE)
        environment = ONE_THREAD | {"PYTHONPATH": str(source)}
        run = partial(subprocess.run, command, cwd=source, env=environment, check=True, capture_output=True)
        return {"whole": seconds_of(run)}

    def seconds_each_of_two_at_once(self):
        """What the machine allows two ranks at best."""
        with ThreadPoolExecutor(2) as pool:
            return {"whole": seconds_of(lambda: list(pool.map(partial(self.seconds, 1), "ab"))) / 2}


def _first_release(folder):
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "speden_hpc"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def whole_jobs(out, names):
    """All the runs of a job alternate, so that one-rank times serve both of its comparisons."""
    warm_up = Job(out / "small")  # fills the kernel caches
    warm_up.seconds(), warm_up.seconds(2), warm_up.seconds_of_first_release()
    for name in names:
        job = Job(out / name)
        runs = {"one": job.seconds, "two": partial(job.seconds, 2)}
        if name == "raw":
            runs["pair"] = job.seconds_each_of_two_at_once
        else:
            runs["first"] = job.seconds_of_first_release
        rounds = [{key: run() for key, run in runs.items()} for _ in range(ROUNDS)]
        yield from _rows(name, {key: [each[key] for each in rounds] for key in runs})


def _rows(name, times):
    def row(title, ours, theirs, stage="whole"):
        pairs = [(a[stage], b[stage]) for a, b in zip(times[ours], times[theirs], strict=True)]
        return ratio_row(f"The {name} job{title}", pairs)

    if "first" in times:
        yield row(f" beside {FIRST_RELEASE}", "one", "first")
    yield row(" on two ranks beside one", "two", "one")
    if "pair" in times:
        yield row(", its orienting on two ranks beside one", "two", "one", "orient")
        yield row(" twice at once, each on one rank, beside one at a time", "pair", "one")
    medians = {stage: statistics.median(each[stage] for each in times["one"]) for stage in times["one"][0]}
    yield f"The {name} job on one rank, in s: " + ", ".join(f"{k} {v:.1f}" for k, v in medians.items())
