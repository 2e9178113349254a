"""Peak memory by stage of a short solve in a large cell, on 1, 2 and 4 ranks, beside what `plan` predicts."""

import argparse
import json
from pathlib import Path

from timing import ROOT, launch, simulated, solved, speden

RESOLUTION = 4.0
MOLECULE_SIZE = 50.0
BRIEF = {"search.starts": 2, "search.iterations": 3, "refine.iterations": 1, "validation.halves": "false"}
BRIEF |= {"refine.coherence_width": 0, "refine.regularisation": 1, "model.apodisation": 100}  # one trial
IDLE = (
    "import speden_hpc.run.job as s, speden_hpc.runtime.stage_usage as m, speden_hpc.parallel.world as w;"
    "peak = w.world().max(m.peak_bytes()); w.world().is_root and print(peak)"
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell", type=int, default=512)
    parser.add_argument("--shots", type=int, default=80)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench")
    given = parser.parse_args()
    # A small molecule on a fine detector, solved as if it were as large as the cell allows.
    size = int(RESOLUTION * (0.22 * given.cell - 2))
    folder = given.out / f"memory-{given.cell}-{given.shots}"
    flags = ("--shots", given.shots, "--photons", 1e7, "--oversampling", 2.5 * size / MOLECULE_SIZE)
    words = [*simulated(folder, "chain:1000:7", *flags, "--resolution", RESOLUTION), "--size", size]
    words += [word for key, value in BRIEF.items() for word in ("--set", f"{key}={value}")]
    alone = None
    print("| Ranks | Stage | MB above idle | Share of 1 rank | `plan` | Error |\n|---|---|---|---|---|---|")
    for ranks in given.ranks:
        idle = float(launch(ranks, "-c", IDLE).split()[0])
        summary = solved(words, folder / "result", ranks=ranks)
        plan = json.loads(speden("plan", *words, "--ranks", ranks, "--json"))["bytes_by_stage"]
        peaks = {name: stage["peak_bytes"] - idle for name, stage in summary["stages"].items()}
        alone = alone or peaks
        for name, peak in peaks.items():
            figures = f"{peak / 1e6:.0f} | {peak / alone[name]:.2f} | {plan[name] / 1e6:.0f}"
            print(f"| {ranks} | {name} | {figures} | {100 * (plan[name] / peak - 1):+.0f} % |", flush=True)
    print(f"Cell {summary['cell']}, {summary['observations']:,} observations, {idle / 1e6:.0f} MB idle.")


if __name__ == "__main__":
    main()
