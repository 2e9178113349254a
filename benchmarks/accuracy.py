"""Default solves of simulated shots, scored against their atoms: good data, then doubtful data."""

import argparse
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from timing import ROOT, compared, simulated, solved  # first: it sets the threads before NumPy loads

# isort: split
import h5py
import numpy as np

HOLES = "--beamstop 0.8 --gap 2"
PROTEIN, SMALL = "protein", "chain:300:{seed}"
TABLE = [
    *((f"paper:{k}", f"--shots 4 --seed {k}", "") for k in range(4)),
    (PROTEIN, f"--shots 12 --photons 1e6 {HOLES}", ""),
    (PROTEIN, f"--shots 6 --photons 1e6 {HOLES}", ""),
    (PROTEIN, f"--shots 60 --photons 5000 {HOLES}", ""),
    (PROTEIN, f"--shots 10000 --photons 100 --format emc {HOLES}", ""),
    ("chain:1000:7", f"--shots 16 --photons 1e6 {HOLES}", ""),
    (PROTEIN, f"--shots 40 --photons 1e6 --jitter 0.5 {HOLES}", ""),
]
DOUBTFUL = [
    *((SMALL, f"--shots {shots} --photons 1e6 {HOLES}", "") for shots in (1, 2, 3, 5)),
    *((SMALL, f"--shots 30 --photons {photons} {HOLES}", "") for photons in (200, 600, 3000)),
    ("paper:{seed}", "--shots 30 --photons 1000", ""),
    *(
        (SMALL, f"--shots 12 --photons 1e6 {HOLES}", fault)
        for fault in ("shuffled", "noise", "size/2", "size×1.3")
    ),
]


def spoil(fault, words):
    size = float(words[words.index("--size") + 1])
    if fault.startswith("size"):
        return [*words, "--size", size / 2 if fault == "size/2" else 1.3 * size]
    if fault:
        with h5py.File(words[0], "r+") as file:
            frames, turns = file["entry_1/data_1/data"], file["entry_1/sample_1/geometry_1/orientation"]
            if fault == "shuffled":
                turns[...] = turns[...][np.random.default_rng(0).permutation(len(turns))]
            else:
                frames[...] = np.random.default_rng(0).poisson(5, frames.shape)
    return words


def row(case, given):
    molecule, flags, fault = case
    molecule = given.molecule if molecule == PROTEIN else molecule.format(seed=given.seed)
    words = ["--resolution", 4, "--seed", given.seed, *shlex.split(flags)]
    name = "".join(c if c.isalnum() else "-" for c in f"{Path(molecule).stem} {flags} {fault} {given.seed}")
    folder = given.out / name
    summary = solved(spoil(fault, simulated(folder, molecule, *words, ranks=1)), folder / "result")
    found = compared(folder / "result", folder)
    shots = f"`{flags.replace(HOLES, '').strip()}` {fault}".strip()
    cells = [
        Path(molecule).stem,
        shots,
        f"{found['mean_fsc']:.3f}",
        f"{found['rms']:.2f}",
        summary["verdict"],
    ]
    cells += [f"{summary['resolution']:.1f}", f"{found['fsc_resolution']:.1f}"]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", default="chain:1000:1", help="the protein, as for speden simulate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("table", "doubtful"))
    parser.add_argument("--jobs", type=int, default=2, help="solves side by side")
    parser.add_argument("--out", type=Path, default=ROOT / "out/accuracy")
    given = parser.parse_args()
    cases = TABLE * (given.only != "doubtful") + DOUBTFUL * (given.only != "table")
    print(
        "| Molecule | Shots | Mean FSC | RMS | Verdict | Stated resolution, Å | True, Å |\n"
        + "|---" * 7
        + "|"
    )
    with ThreadPoolExecutor(given.jobs) as pool:
        for line in pool.map(lambda case: row(case, given), cases):
            print(line, flush=True)


if __name__ == "__main__":
    main()
