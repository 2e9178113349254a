"""Raw hits to a map, beside the time that Dragonfly needs only to orient them. One core each."""

import argparse
import resource
import shlex
from dataclasses import dataclass
from pathlib import Path

from timing import (
    ROOT,
    compared,
    ratio_row,
    simulated,
    solved,
)  # first: it sets the threads before NumPy loads

# isort: split
from dragonfly_emc import Tuning, oriented_by_dragonfly, seconds_again

ROUNDS = 3
RAW_HITS = "--unoriented --format emc --fluence-spread 0.5 --gap 2"
SMALL = "--resolution 5 --wavelength 2 --beamstop 0.8"


@dataclass(frozen=True)
class Case:
    molecule: str
    flags: str
    tuning: Tuning


# The last num_div is about size / resolution, as Dragonfly advises. β × photons starts at a few hundred.
CASES = {
    "dim": Case("chain:300:1", f"--shots 3000 --photons 300 {SMALL}", Tuning((3, 6))),
    "protein": Case("chain:1000:1", f"--shots 5000 --photons 1000 {SMALL}", Tuning((4, 8), 0.25)),
    "bright": Case("chain:700:2", f"--shots 150 --photons 1e5 {SMALL}", Tuning((6, 10), 0.002, 0.032)),
    "virus": Case(
        "virus:1",
        "--shots 2000 --photons 3000 --resolution 40 --wavelength 4 --beamstop 0.8",
        Tuning((4, 8), 0.125),
    ),
}
HEADINGS = (
    "Shots",
    "SPEDEN, whole job",
    "Dragonfly, orienting",
    "Median ratio",
    "Range",
    "SPEDEN's mean FSC",
    "Dragonfly's iterations",
    "Mean FSC from its orientations",
    "With those refined",
)


def cpu_seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def raw_hits(folder, molecule, flags):
    return simulated(folder, molecule, *shlex.split(f"{flags} {RAW_HITS}"), ranks=1)


def row(case, folder):
    words = raw_hits(folder, case.molecule, case.flags)
    peer, orientations = oriented_by_dragonfly(folder, case.tuning)
    times = []
    for _ in range(ROUNDS):
        started = cpu_seconds_of_children()
        verdict = solved(words, folder / "found")["verdict"]
        ours = cpu_seconds_of_children() - started
        times.append((ours, seconds_again(folder, case.tuning, peer["iterations"])))
    given = [*words, "--orientations", orientations, "--set", "validation.halves=false"]
    solved(given, folder / "given", "--set", "shots.cycles=0")
    solved(given, folder / "refined")
    found, as_given, refined = (compared(folder / name, folder) for name in ("found", "given", "refined"))
    stages = zip(peer["iterations"], case.tuning.divisions, strict=True)
    title = f"`{case.molecule} {case.flags.replace(SMALL, '').strip()}`"
    cells = [
        f"{found['mean_fsc']:.3f}, {verdict}",
        ", ".join(f"{count} at `num_div` {divisions}" for count, divisions in stages),
        f"{as_given['mean_fsc']:.3f}",
        f"{refined['mean_fsc']:.3f}",
    ]
    return f"{ratio_row(title, times)} {' | '.join(cells)} |"


def table(out, names=tuple(CASES), warm_up=True):
    """Times are CPU seconds."""
    if warm_up:
        solved(raw_hits(out / "warm-up", "chain:60:1", f"--shots 200 --photons 1e4 {SMALL}"), out / "warm")
    yield f"\n| {' | '.join(HEADINGS)} |\n" + "|---" * len(HEADINGS) + "|"
    for name in names:
        yield row(CASES[name], out / name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--warm", action="store_true", help="the kernels are compiled already")
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench/orienting")
    given = parser.parse_args()
    for line in table(given.out, given.only, warm_up=not given.warm):
        print(line, flush=True)


if __name__ == "__main__":
    main()
