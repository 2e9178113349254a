"""Whole jobs, on one rank and on two."""

import json
import shlex
import statistics
from dataclasses import dataclass
from pathlib import Path

from timing import ratio_row, seconds_of, simulated, solved

ROUNDS = 3
HOLES = "--beamstop 0.8 --gap 2"
JOBS = {
    "small": f"chain:1000:7 --shots 12 --photons 1e6 --resolution 4 {HOLES}",
    "large": f"chain:28000:1 --shots 400 --photons 2e5 --fluence-spread 0.4 --resolution 5 {HOLES}",
    "raw": f"chain:1000:1 --shots 5000 --photons 1000 --fluence-spread 0.5 --resolution 5 {HOLES} "
    "--unoriented --format emc",
    "recorded": f"chain:600:1 --shots 2400 --photons 3000 --fluence-spread 0.9 --resolution 5 {HOLES} "
    "--unoriented --background 0.1 --centre-error 2.5",
}


@dataclass(frozen=True)
class Job:
    """Shots in `folder`. They are simulated unless it has a `solve.args`, so it may hold any others."""

    folder: Path

    @property
    def words(self):
        return simulated(self.folder, *shlex.split(JOBS[self.folder.name]))

    def seconds(self, ranks):
        """Of the whole command, and of each stage."""
        words = self.words
        whole = seconds_of(lambda: solved(words, self.folder / "result", ranks=ranks))
        stages = json.loads((self.folder / "result/summary.json").read_text())["stages"]
        return {"whole": whole} | {name: stage["seconds"] for name, stage in stages.items()}


def whole_jobs(out, names):
    for name in names:
        job = Job(out / name)
        job.seconds(2)  # fills the kernel caches
        rounds = [(job.seconds(2), job.seconds(1)) for _ in range(ROUNDS)]
        yield ratio_row(
            f"The {name} job on two ranks beside one", [(a["whole"], b["whole"]) for a, b in rounds]
        )
        medians = {stage: statistics.median(one[stage] for _, one in rounds) for stage in rounds[0][1]}
        yield f"The {name} job on one rank, in s: " + ", ".join(f"{k} {v:.1f}" for k, v in medians.items())
