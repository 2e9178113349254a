"""Time, memory and accuracy as a recorded run grows to a million sparse frames, on two ranks."""

import argparse
from pathlib import Path

from timing import ROOT, compared, seconds_of, simulated, solved

FLAGS = (
    "chain:300:1 --photons 300 --blanks 0.9 --background 0.1 --fluence-spread 0.5 --resolution 5 "
    "--beamstop 0.8 --gap 2 --unoriented --format emc"
)
HEADINGS = ("Frames", "Hits", "Whole job", "Peak of a rank", "Mean FSC", "Verdict")


def row(folder, frames):
    words, summary = simulated(folder, *FLAGS.split(), "--shots", frames), {}
    seconds = seconds_of(lambda: summary.update(solved(words, folder / "result", ranks=2)))
    cells = [
        f"{frames:,}",
        f"{summary['shots']:,}",
        f"{seconds:.0f} s",
        f"{max(stage['peak_bytes'] for stage in summary['stages'].values()) / 1e6:.0f} MB",
        f"{compared(folder / 'result', folder)['mean_fsc']:.3f}",
        summary["verdict"],
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench")
    given = parser.parse_args()
    print(f"| {' | '.join(HEADINGS)} |\n" + "|---" * len(HEADINGS) + "|")
    for frames in given.frames:
        print(row(given.out / f"frames-{frames}", frames), flush=True)


if __name__ == "__main__":
    main()
