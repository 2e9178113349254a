"""A mixture of two states, sorted and solved, beside Dragonfly with two modes. One core each.

The truth stops each of Dragonfly's stages once its sorting improves no more, which favours it.
"""

import argparse
import csv
import json
from itertools import permutations
from pathlib import Path

from timing import ROOT, launch, simulated, solved  # first: it sets the threads before NumPy loads

# isort: split
import numpy as np
from dragonfly_emc import ANNEALING_PERIOD, MOST_ITERATIONS, SEARCH_PATIENCE, Tuning, iterations
from orienting import RAW_HITS, SMALL, cpu_seconds_of_children

PARTICLES = ("chain:600:1=0.6", "chain:600:1^45=0.4")
FLAGS = f"--shots 2000 --photons 2000 {SMALL} {RAW_HITS}"
TUNING = Tuning((4, 7), 0.125)
SORTED = 0.8
"""Under this purity a program has failed to sort, and its time means nothing. Chance gives 0.6."""
LEAST_GAIN = 0.003


def purity(labels, truth):
    """The share of the shots that are in the right one of two classes, however those are numbered."""
    return max(np.mean(labels == np.array([0, *order])[truth]) for order in permutations((1, 2)))


def sorted_by_dragonfly(folder, tuning):
    """Its best purity, and the CPU seconds that it took to get there."""
    truth, best, spent = np.load(folder / "truth-1.npz")["classes"], (0.0, 0.0), 0.0
    (out := folder / "dragonfly").mkdir(exist_ok=True)
    np.random.seed(0)  # Dragonfly's starting guess
    for stage, divisions in enumerate(tuning.divisions):
        beta, stalled = tuning.last_beta if stage else tuning.beta, 0
        most = MOST_ITERATIONS[stage > 0] + ANNEALING_PERIOD * int(np.log2(tuning.last_beta / beta))
        steps = iterations(folder, out, divisions, beta, tuning.last_beta, stage > 0, modes=2)
        for _, (seconds, labels) in zip(range(most), steps, strict=False):
            spent, found = spent + seconds, purity(labels + 1, truth)
            stalled = 0 if found > best[0] + LEAST_GAIN else stalled + 1
            best = best if stalled else (found, spent)
            with (out / "progress.txt").open("a") as file:
                print(divisions, f"{spent:.1f} s, purity {found:.3f}", file=file)
            if best[0] > SORTED and stalled >= (1 if stage else SEARCH_PATIENCE):
                break
        steps.close()
    return best if best[0] > SORTED else (best[0], spent)


def table(folder):
    words = simulated(folder, *PARTICLES, *FLAGS.split(), ranks=1)
    theirs, their_seconds = json.loads(launch(1, __file__, "--peer", folder.resolve()).splitlines()[-1])
    started = cpu_seconds_of_children()
    solved(words, folder / "found")
    seconds = cpu_seconds_of_children() - started
    with (folder / "found/shots.csv").open(newline="") as file:
        labels = np.array([int(row["class"]) for row in csv.DictReader(file)])
    ours = purity(labels, np.load(folder / "truth-1.npz")["classes"])
    ratio = f"{their_seconds / seconds:.2f}×" if min(ours, theirs) > SORTED else "none: one failed to sort"
    yield (
        "\n| SPEDEN, whole job | Sorted rightly | Dragonfly, sorting | Sorted rightly | Ratio |\n"
        + "|---" * 5
        + "|"
    )
    yield f"| {seconds:.3g} s | {100 * ours:.1f} % | {their_seconds:.3g} s | {100 * theirs:.1f} % | {ratio} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench/mixture")
    parser.add_argument("--peer", type=Path, help="only run Dragonfly, on the shots in this folder")
    given = parser.parse_args()
    if given.peer:
        print("\n", json.dumps(sorted_by_dragonfly(given.peer, TUNING)))
    else:
        print(*table(given.out), sep="\n")


if __name__ == "__main__":
    main()
