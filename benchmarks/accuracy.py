"""Default solves of simulated shots, scored against their atoms: good, doubtful and flawed data."""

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
GOOD = [
    *((f"paper:{k}", f"--shots 4 --seed {k}", "") for k in range(4)),
    (PROTEIN, f"--shots 12 --photons 1e6 {HOLES}", ""),
    (PROTEIN, f"--shots 6 --photons 1e6 {HOLES}", ""),
    (PROTEIN, f"--shots 60 --photons 5000 {HOLES}", ""),
    (PROTEIN, f"--shots 10000 --photons 100 --format emc {HOLES}", ""),
    ("chain:1000:7", f"--shots 16 --photons 1e6 {HOLES}", ""),
    (PROTEIN, f"--shots 40 --photons 1e6 --fluence-spread 0.5 {HOLES}", ""),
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
MANY = f"--shots 400 --photons 5000 --fluence-spread 0.5 {HOLES}"
FLAWED = [
    (PROTEIN, f"{MANY} --background 0.3", ""),
    (PROTEIN, f"{MANY} --background 1", ""),
    (PROTEIN, f"{MANY} --angle-error 4", ""),
    (PROTEIN, f"{MANY} --misoriented 0.3", ""),
    (PROTEIN, f"{MANY} --size-spread 0.05 --centre-wander 0.7", ""),
    (PROTEIN, f"{MANY} --angle-error 3 --misoriented 0.1 --background 0.3 --junk 0.2", ""),
    (
        "crystal:1",
        "--shots 300 --photons 2e4 --beamstop 1.5 --gap 2 --wavelength 3.75 --fluence-spread 0.6 "
        "--size-spread 0.04 --centre-wander 0.5 --background 0.2",
        "",
    ),
    ("virus:1", "--shots 200 --photons 5e4 --beamstop 4 --gap 2 --wavelength 3.75 --fluence-spread 0.5", ""),
]
TABLES = {"good": GOOD, "doubtful": DOUBTFUL, "flawed": FLAWED}
HEADINGS = ("Molecule", "Shots", "Mean FSC", "RMS", "Verdict", "Stated resolution, Å", "True, Å", "Fitted")


def spoil(fault, words):
    size = float(words[words.index("--size") + 1])
    if fault.startswith("size"):
        return [*words, "--size", size / 2 if fault == "size/2" else 1.3 * size]
    if fault:
        with h5py.File(words[0], "r+") as file:
            frames = file["entry_1/data_1/data"]
            orientations = file["entry_1/sample_1/geometry_1/orientation"]
            if fault == "shuffled":
                orientations[...] = orientations[...][np.random.default_rng(0).permutation(len(orientations))]
            else:
                frames[...] = np.random.default_rng(0).poisson(5, frames.shape)
    return words


def row(case, given):
    molecule, flags, fault = case
    molecule = given.molecule if molecule == PROTEIN else molecule.format(seed=given.seed)
    resolution = 30 if molecule.startswith(("crystal:", "virus:")) else 4
    words = ["--resolution", resolution, "--seed", given.seed, *shlex.split(flags)]
    name = "".join(c if c.isalnum() else "-" for c in f"{Path(molecule).stem} {flags} {fault} {given.seed}")
    folder = given.out / name
    if fault:
        (folder / "solve.args").unlink(missing_ok=True)  # shots that are spoilt in place are made afresh
    summary = solved(spoil(fault, simulated(folder, molecule, *words, ranks=1)), folder / "result")
    found = compared(folder / "result", folder)
    cells = [
        Path(molecule).stem,
        f"`{flags.replace(MANY, '…').replace(HOLES, '').strip()}` {fault}".strip(),
        f"{found['mean_fsc']:.3f}",
        f"{found['rms']:.2f}",
        summary["verdict"],
        f"{summary['resolution']:.1f}",
        f"{found['fsc_resolution']:.1f}",
        ", ".join(summary["fitted"]),
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", default="chain:1000:1", help="the protein, as for speden simulate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=TABLES, nargs="+", default=TABLES)
    parser.add_argument("--jobs", type=int, default=2, help="solves side by side")
    parser.add_argument("--out", type=Path, default=ROOT / "out/accuracy")
    given = parser.parse_args()
    print(f"| {' | '.join(HEADINGS)} |\n" + "|---" * len(HEADINGS) + "|")
    with ThreadPoolExecutor(given.jobs) as pool:
        for line in pool.map(
            lambda case: row(case, given), [case for name in given.only for case in TABLES[name]]
        ):
            print(line, flush=True)


if __name__ == "__main__":
    main()
