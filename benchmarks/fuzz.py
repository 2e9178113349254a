"""Damage a small file of each kind many times over, and read it: each must give a result or a message.

    python benchmarks/fuzz.py [--trials 2000] [--seed 0] [KIND ...]

Each kind runs in a process of its own with 2 GB of address space, so that a crash, a hang or a large
allocation is reported like a traceback. A file that caused one is kept, and the exit status is 1.
"""

import argparse
import faulthandler
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support.damage import KINDS, OVERSIZED, corrupted, outcome, sample

MOST_BYTES = 2 << 30
MOST_SECONDS = 20
"""For one file. An undamaged one takes milliseconds."""
CUT_EVERY = 8
"""One trial in this many cuts the file short. In text, another repeats a few characters many times."""
TEXT_KINDS = {kind for kind, _ in OVERSIZED.values()}
MOST_TEXT_SECONDS = 2


def versions(kind: str, content: bytes, trials: int, seed: int):
    for trial in range(trials):
        rng = np.random.default_rng([seed, trial])
        if trial % CUT_EVERY == 1 and kind in TEXT_KINDS:
            at, length = rng.integers(len(content)), rng.integers(1, 4)
            yield content[:at] + content[at : at + length] * int(10 ** rng.uniform(1, 5)) + content[at:]
        else:
            yield corrupted(content, rng) if trial % CUT_EVERY else content[: rng.integers(len(content))]
    yield from (text().encode() for own, text in OVERSIZED.values() if own == kind)


def fuzz(kind: str, folder: Path, trials: int, seed: int) -> None:
    path, read = sample(kind, folder)
    content = path.read_bytes()
    assert outcome(read) is not None
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    warnings.simplefilter("error")
    refused = 0
    faults = set()
    slowest = 0.0
    for trial, damaged in enumerate(versions(kind, content, trials, seed)):
        path.write_bytes(damaged)
        faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
        start = time.process_time()
        try:
            refused += outcome(read) is None
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if (fault := (place.filename, place.lineno)) not in faults:
                traceback.print_exc(limit=-4)
                shutil.copy(path, folder / f"trial-{trial}")
            faults.add(fault)
        slowest = max(slowest, time.process_time() - start)
    faulthandler.cancel_dump_traceback_later()
    print(f"| {kind} | {trials} | {refused} | {len(faults)} | {slowest:.2f} |", flush=True)
    sys.exit(bool(faults) or (kind in TEXT_KINDS and slowest > MOST_TEXT_SECONDS))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"any of: {', '.join(KINDS)}")
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Kind | Trials | Refused | Faults | Slowest, CPU s |\n|---|---|---|---|---|", flush=True)
    failed = False
    for kind in arguments.kinds or KINDS:
        folder = Path(tempfile.mkdtemp(prefix="speden-fuzz-"))
        work = (kind, folder, arguments.trials, arguments.seed)
        process = multiprocessing.get_context("fork").Process(target=fuzz, args=work)
        process.start()
        process.join()
        if process.exitcode:
            failed = True
            print(f"{kind} ended with status {process.exitcode}; its files are in {folder}", flush=True)
        else:
            shutil.rmtree(folder)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
