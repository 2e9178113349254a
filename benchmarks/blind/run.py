"""Default solves of randomly drawn experiments: do the verdict and the resolution hold?

A seed that has a record in --out is not run again, so the study can be stopped and taken up.
"""

import argparse
import json
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import asdict
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from timing import ROOT  # first: it sets the threads before NumPy loads

# isort: split
from cases import drawn, written
from tally import plot, tally

from speden_hpc.base.atomic_write import whole_file
from speden_hpc.cli.main import main as speden
from speden_hpc.commands.compare import compare


def record_of(out, seed):
    folder = out / str(seed)
    path = folder / "record.json"
    if path.exists():
        return json.loads(path.read_text())
    case, started = drawn(seed), time.process_time()
    words, truths = written(case, folder)
    with (folder / "output.txt").open("w") as output, redirect_stdout(output), redirect_stderr(output):
        status = speden(["solve", *words, "--out", str(folder / "result"), "--overwrite"])
    record = {"case": asdict(case), "maps": [], "output": (folder / "output.txt").read_text()}
    if not status:
        record["stages"] = json.loads((folder / "result/summary.json").read_text())["stages"]
        parts = sorted(folder.glob("result/*/summary.json")) or [folder / "result/summary.json"]
        for number, part in enumerate(parts):
            own = truths[number : number + 1] if case.kind == "peaks" else truths
            record["maps"].append(_scored(part.parent, own, _may_be_rotated(case)))
    record["seconds"] = time.process_time() - started
    with whole_file(path) as draft:
        draft.write_text(json.dumps(record))
    return json.loads(path.read_text())


def _scored(result, truths, rotate):
    """Against the truth that it is most like."""
    found = [compare(result / "density.mrc", truth, rotate=rotate) for truth in truths]
    best = max(found, key=lambda each: each.mean_fsc)
    summary = json.loads((result / "summary.json").read_text())
    return {"summary": summary, "fsc": best.fsc, "limit": best.resolution}


def _may_be_rotated(case):
    return bool(
        case.experiment.get("unoriented") or case.experiment.get("angle_error") or case.fault == "symmetry"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(30_000, 30_300), metavar=("FIRST", "END"))
    parser.add_argument("--jobs", type=int, default=2, help="solves side by side")
    parser.add_argument("--out", type=Path, default=ROOT / "out/blind")
    given = parser.parse_args()
    with ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn")) as pool:
        records = list(pool.map(partial(record_of, given.out), range(*given.seeds)))
    print("\n".join(tally(records)))
    plot(records, given.out / "blind.png")


if __name__ == "__main__":
    main()
