"""Submitting the templates in jobs/, and seeing how far a job has come."""

import json
import re
import shlex
import sys
from pathlib import Path

from speden_hpc.parallel.files.hdf5_access import unlocked
from tests.support.commands import in_process

JOBS = Path(__file__).parents[2] / "jobs"
SPEDEN = Path(sys.executable).with_name("speden")


def bright_shots(folder):
    in_process("simulate", "chain:300:1", "--shots", 16, "--photons", 1e6, "--out", folder)
    return folder


def recorded_run(folder):
    """Of two classes, in detector units, with blanks and stray light."""
    particles = ("chain:100:1=0.65", "chain:100:1^60=0.35", "--resolution", 5, "--beamstop", 0.6)
    shots = ("--shots", 800, "--photons", 2e4, "--fluence-spread", 0.4, "--unoriented")
    in_process(
        "simulate", *particles, *shots, "--blanks", 0.3, "--background", 0.01, "--gain", 30, "--out", folder
    )
    return folder


def resumable_solve(shots):
    return ["solve", *shlex.split((shots / "solve.args").read_text()), "--resume"]


def submit(slurm, here, template, options, words, launcher="srun"):
    """Copy a template, edit its site's block as a user would, and queue it."""
    text = (JOBS / template).read_text()
    if launcher != "srun":
        text = re.sub(r"(?m)^launcher=.*", f"launcher=({launcher})", text)
    (here / template).write_text(text)
    return slurm.run("sbatch", "--parsable", *options, template, *words, cwd=here, SPEDEN=str(SPEDEN))


def output(here):
    return "".join(path.read_text() for path in sorted(here.glob("slurm-*.out")))


def manifest(folder):
    """That of the newest checkpoint, which is empty until there is one."""
    try:
        with unlocked(folder / "checkpoint.h5", "r") as file:
            return json.loads(file["manifest"][...].tobytes())
    except FileNotFoundError:
        return {"record": {}, "volumes": {}, "arrays": {}}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def score(folder, shots):
    """The mean FSC of a run's map with the truth of its simulated shots; with classes, the lowest."""
    pairs = [(folder / f"class-{path.stem[6:]}", path) for path in shots.glob("truth-*.npz")]
    return min(
        json.loads(in_process("compare", own / "density.mrc", truth, "--json"))["mean_fsc"]
        for own, truth in pairs or [(folder, shots / "truth.npz")]
    )
