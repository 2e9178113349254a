"""Peak memory of a rank as it reads and fits many dim shots, above that for few, on 1 and 4 ranks."""

import argparse
from pathlib import Path

from timing import ROOT, simulated, solved  # first: it sets the threads before NumPy loads

# isort: split
import h5py

FLAGS = ("--photons", 20, "--format", "emc", "--fluence-spread", 0.5, "--resolution", 8)
BRIEF = {"search.starts": 2, "validation.halves": "false", "shots.cycles": 1}


def measured(folder, shots, ranks):
    """The largest rank's peak, and its share of the columns by shot that the checkpoint holds, in MB."""
    words = simulated(folder / f"dim-{shots}", "chain:30:1", "--shots", shots, *FLAGS)
    words += [word for key, value in BRIEF.items() for word in ("--set", f"{key}={value}")]
    summary = solved(words, folder / "tables", ranks=ranks)
    with h5py.File(folder / "tables/checkpoint.h5") as file:
        split, whole = (
            sum(each.nbytes for each in file[name].values() if each.shape[:1] == (shots,))
            for name in ("volumes", "arrays")
        )
    return max(stage["peak_bytes"] for stage in summary["stages"].values()) / 1e6, (
        split / ranks + whole
    ) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, nargs="+", default=[20_000, 2_000_000])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench")
    given = parser.parse_args()
    print("| Shots | Ranks | Peak MB | Table, MB |\n|---|---|---|---|")
    for shots in given.shots:
        for ranks in given.ranks:
            peak, table = measured(given.out, shots, ranks)
            print(f"| {shots:,} | {ranks} | {peak:.0f} | {table:.1f} |", flush=True)


if __name__ == "__main__":
    main()
