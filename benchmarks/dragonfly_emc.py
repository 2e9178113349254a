"""Dragonfly's EMC (dragonfly-spi from PyPI) from a random start, on one core, stopped by the truth.

Each stage ends when the true error of its orientations stops falling, and the iterations that were needed
only to see that are not counted. No user could stop it so well, so the times favour Dragonfly.
"""

import argparse
import configparser
import json
import tempfile
import time
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

from timing import launch  # first: it sets the threads before NumPy loads

# isort: split
import h5py
import numpy as np
from rotation_errors import rotation_errors

LEAST_GAIN = 0.02
"""The share by which the mean error must fall to count as an improvement."""
LOCKED_DEGREES = 30.0
"""Above this median error the search may still be about to find the particle. Chance gives about 105°."""
FROZEN = 0.02
"""A search also ends when a smaller share of the shots than this changes its rotation."""
SEARCH_PATIENCE = 4
"""Iterations with no improvement that end the first stage. One ends a later stage."""
MOST_ITERATIONS = (40, 6)
"""Of the first stage, after any annealing, and of a later one."""
ANNEALING_PERIOD = 3
"""The iterations after which β doubles."""
RESULT, ORIENTATIONS = "result.json", "orientations.txt"


@dataclass(frozen=True)
class Tuning:
    divisions: tuple[int, ...]
    """`num_div` of each stage, which gives 10(5n³ + n) rotations."""
    beta: float = 1.0
    """The first power of the likelihood. Bright shots need a low one."""
    last_beta: float = 1.0
    """Where the doubling ends. Above it, very bright shots all collapse onto one view."""


def oriented_by_dragonfly(shots, tuning):
    """The result, and the file of quaternions. A run with the same tuning is not repeated."""
    folder = shots / "-".join(map(str, ("dragonfly", *tuning.divisions, tuning.beta, tuning.last_beta)))
    if not (folder / RESULT).exists():
        launch(1, __file__, shots, folder, *_flags(tuning))
    return json.loads((folder / RESULT).read_text()), folder / ORIENTATIONS


def seconds_again(shots, tuning, counts):
    """The CPU seconds of a fresh run with `counts` iterations in each stage."""
    with tempfile.TemporaryDirectory() as folder:
        printed = launch(1, __file__, shots, folder, *_flags(tuning), "--replay", *counts)
    return float(printed.split()[-1])


def _flags(tuning):
    return ("--beta", tuning.beta, tuning.last_beta, "--divisions", *tuning.divisions)


def iterations(shots, folder, divisions, beta, last_beta, resume, modes=1):
    """Yield the CPU seconds of each iteration, and each shot's likeliest rotation, or mode, after it."""
    from dragonfly import Iterate
    from dragonfly.recon import EMCRecon

    config = configparser.ConfigParser()
    config["emc"] = {
        "in_photons_file": shots / "photons.emc",
        "in_detector_file": shots / "detector.h5",
        "output_folder": folder,
        "log_file": folder / "EMC.log",
        "num_div": divisions,
        "num_modes": modes,
        "need_scaling": 1,
        "beta": beta,
        "beta_factor": 1,
        "beta_schedule": "1 100",
    }
    with (folder / "config.ini").open("w") as file:
        config.write(file)
    state = Iterate(str(folder / "config.ini"), resume=resume)
    emc = EMCRecon(1)
    emc.set_iterate(state)
    number = state.params.start_iter
    while True:
        state.params.iteration = number
        state.params.beta_factor = min(2 ** ((number - 1) // ANNEALING_PERIOD), last_beta / beta)
        started = time.process_time()
        emc.run_iteration()
        seconds = time.process_time() - started
        with h5py.File(folder / f"output_{number:03d}.h5") as file:
            if modes > 1:
                yield seconds, file["occupancies"][:].argmax(1)
            else:
                yield seconds, file["quaternions"][:, :4][file["orientations"][:]]
        number += 1


def run(shots, folder, tuning):
    truth = np.load(shots / "truth.npz")["orientations"]
    np.random.seed(0)  # Dragonfly's starting guess
    counted = {"seconds": 0.0, "iterations": []}
    for stage, divisions in enumerate(tuning.divisions):
        beta = tuning.last_beta if stage else tuning.beta
        annealing = ANNEALING_PERIOD * int(np.ceil(np.log2(tuning.last_beta / beta)))
        patience = 1 if stage else SEARCH_PATIENCE
        spent, best, best_number, before = counted["seconds"], np.inf, 0, None
        steps = iterations(shots, folder, divisions, beta, tuning.last_beta, resume=stage > 0)
        for number, (seconds, found) in enumerate(steps, 1):
            spent += seconds
            errors = rotation_errors(found, truth)
            moved = 1.0 if before is None else (found != before).any(1).mean()
            before = found
            with (folder / "progress.txt").open("a") as file:
                print(divisions, number, f"{spent:.1f} s, {moved:.3f} moved,", errors, file=file)
            is_locked = errors.median < LOCKED_DEGREES
            if errors.mean < (1 - LEAST_GAIN) * best or not is_locked:
                best, best_number = errors.mean, number
                counted |= {"seconds": spent, **asdict(errors)}
                np.savetxt(folder / ORIENTATIONS, found)
            has_stalled = number - best_number >= patience or (moved < FROZEN and number > annealing)
            if has_stalled or number >= annealing + MOST_ITERATIONS[stage > 0]:
                break
        steps.close()
        counted["iterations"].append(best_number)
    (folder / RESULT).write_text(json.dumps(counted))


def replay(shots, folder, tuning, counts):
    np.random.seed(0)
    spent = 0.0
    for stage, (divisions, count) in enumerate(zip(tuning.divisions, counts, strict=True)):
        beta = tuning.last_beta if stage else tuning.beta
        steps = iterations(shots, folder, divisions, beta, tuning.last_beta, resume=stage > 0)
        spent += sum(seconds for seconds, _ in islice(steps, count))
        steps.close()
    return spent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shots", type=Path, help="a folder from speden simulate --format emc")
    parser.add_argument("out", type=Path)
    parser.add_argument("--divisions", type=int, nargs="+", required=True)
    parser.add_argument("--beta", type=float, nargs=2, default=(1.0, 1.0), metavar=("FIRST", "LAST"))
    parser.add_argument("--replay", type=int, nargs="+", help="only time so many iterations of each stage")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    job = given.shots.resolve(), given.out.resolve(), Tuning(tuple(given.divisions), *given.beta)
    if given.replay:
        print("\n", replay(*job, given.replay))
    else:
        run(*job)


if __name__ == "__main__":
    main()
