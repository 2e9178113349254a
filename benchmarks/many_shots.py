"""Time, memory and accuracy as the number of weak shots grows to a million, on two ranks."""

import argparse
import re
from pathlib import Path

from timing import ROOT, compared, simulated, solved

FLAGS = ("--photons", 100, "--format", "emc", "--beamstop", 0.8, "--gap", 2, "--resolution", 4)
TRIAL = re.compile(r"Cross-validation.*: (\d+)/\d+ in ([\d.]+) s")


def row(folder, molecule, shots, *settings, flags=FLAGS):
    folder = folder / f"sparse-{shots}"
    (folder / "result/speden.log").unlink(missing_ok=True)
    summary = solved(
        simulated(folder, molecule, "--shots", shots, *flags), folder / "result", *settings, ranks=2
    )
    trials = TRIAL.findall((folder / "result/speden.log").read_text())
    iteration = sum(float(seconds) for _, seconds in trials) / sum(int(count) for count, _ in trials)
    stages = summary["stages"].values()
    cells = [
        f"{shots:,}{', not merged' * (not summary['merged'])}",
        f"{summary['observations']:,}",
        f"{summary['stages']['read']['seconds']:.1f}",
        f"{1e3 * iteration:.0f}",
        f"{sum(stage['seconds'] for stage in stages):.0f}",
        f"{max(stage['peak_bytes'] for stage in stages) / 1e6:.0f}",
        f"{compared(folder / 'result', folder)['mean_fsc']:.4f}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", default="chain:1000:7", help="as for speden simulate")
    parser.add_argument("--shots", type=int, nargs="*", default=[20_000, 200_000, 1_000_000])
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench")
    given = parser.parse_args()
    folder = given.out / Path(given.molecule).stem.replace(":", "-")
    print("| Shots | Observations | Reading, s | CG iteration, ms | All stages, s | MB a rank | Mean FSC |")
    print("|---" * 7 + "|")
    for shots in given.shots:
        row(folder, given.molecule, shots)
    for merge in ("true", "false"):  # few enough for both ways, with the photons of 20,000 weak shots
        settings = ("--set", f"read.merge={merge}", "--set", "validation.halves=false")
        row(folder, given.molecule, 200, *settings, flags=(*FLAGS, "--photons", 10_000))


if __name__ == "__main__":
    main()
