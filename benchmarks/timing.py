"""What the benchmarks share: timing side by side, made-up observations, and starting jobs."""

import json
import os
import shlex
import statistics
import subprocess
import sys
import time
from pathlib import Path

from speden_hpc.parallel.threads import start_with_one_thread

start_with_one_thread()

import numpy as np  # noqa: E402

from speden_hpc.model.lattice import Lattice  # noqa: E402
from speden_hpc.observations.observations import Observations  # noqa: E402

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


def seconds_of(work, repeats=1):
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - started) / repeats


def side_by_side(title, ours, theirs, rounds=5):
    """`ours` and `theirs` each return seconds, and run in turn."""
    return ratio_row(title, [(ours(), theirs()) for _ in range(rounds)])


def ratio_row(title, times):
    """The median ratio of their time to ours over the pairs in `times`, and its range."""
    ratios = [b / a for a, b in times]
    a, b = (statistics.median(column) for column in zip(*times, strict=True))
    spread = f"{min(ratios):.2f}–{max(ratios):.2f}"
    return f"| {title} | {a:.3g} s | {b:.3g} s | {statistics.median(ratios):.2f}× | {spread} |"


def cubic_lattice(cell):
    return Lattice((cell // 2,) * 3, (cell,) * 3, (1.0, 1.0, 1.0), 0.5)


def made_up_observations(count, s_max=0.44, seed=0):
    """Crowded toward the origin as 1/|s|, as randomly oriented shots are."""
    rng = np.random.default_rng(seed)
    vectors = rng.standard_normal((count, 3), np.float32)
    vectors *= (s_max * np.sqrt(rng.random(count, np.float32)) / np.linalg.norm(vectors, axis=1))[:, None]
    ones = np.ones(count, np.float32)
    return Observations(vectors, rng.exponential(1e4, count).astype(np.float32), ones, np.zeros(count, "u1"))


def launch(ranks, *words):
    """Run Python with `words` on some ranks, one thread each; return what it printed."""
    launcher = ["bash", str(ROOT / "scripts/launch.sh"), str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, env=ONE_THREAD, stdin=subprocess.DEVNULL)
    if done.returncode:
        sys.exit(f"{shlex.join(command)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def speden(*words, ranks=1):
    return launch(ranks, "-m", "speden_hpc", *words)


def simulated(folder, molecule, *flags, ranks=2):
    """The arguments of `speden solve` for shots in `folder`, which are made if they are not there."""
    if not (folder / "solve.args").exists():
        speden("simulate", molecule, *flags, "--out", folder, "--overwrite", ranks=ranks)
    return shlex.split((folder / "solve.args").read_text())


def solved(arguments, folder, *flags, ranks=1):
    speden("solve", *arguments, "--out", folder, "--overwrite", *flags, ranks=ranks)
    return json.loads((folder / "summary.json").read_text())


def compared(result, shots):
    return json.loads(speden("compare", result / "density.mrc", shots / "truth.npz", "--json"))
