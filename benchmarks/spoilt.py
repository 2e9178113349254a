"""The measured patterns and crystals, each spoilt by a wrong size, centre and mask: is that noticed?"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measured import solved
from timing import ROOT

ZEROS = "--set data.zeros=measured --set data.flag_values=[]"
SPOILT = {
    "au-rod": {
        "size": "--size 14",
        "centre": "--set data.centre=[464,496]",
        "mask": "--set data.mask_rectangles=[[360,600,360,600]]",
    },
    "esrf-logo": {"size": "--size 70", "centre": "--set data.centre=[258,254]", "mask": ZEROS},
    "gold-34idc": {
        "size": "--size 160nm",
        "centre": "--set scan.peak=[60,60]",
        "mask": "--set data.mask_rectangles=[[112,142,112,142]]",
    },
    "platinum-sixs": {
        "size": "--size 360nm",
        "centre": "--set scan.peak=[110,200]",
        "mask": "--set data.mask_rectangles=[[159,199,111,151]]",
    },
}
"""The logo's mask takes its beamstop for data, and the others hide the middle of the pattern."""
COARSER = {"gold-34idc": "--resolution 40nm", "platinum-sixs": "--resolution 70nm"}
"""Which saves most of the time."""


def row(folder, out, name, fault):
    flags = f"{SPOILT[name][fault]} {COARSER.get(name, '')}".split()
    summary = solved(folder / name, out / f"{name}-{fault}", 0, flags)
    if isinstance(summary, str):
        return f"| {name} | {fault} | refused | {summary} |"
    first = next(iter(summary["warnings"]), "").partition(". ")[0].partition("\n")[0]
    return f"| {name} | {fault} | {summary['verdict']} | {first} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="as for measured.py")
    parser.add_argument("--only", nargs="+", metavar="SET", default=list(SPOILT), choices=SPOILT)
    parser.add_argument("--jobs", type=int, default=2, help="solves side by side")
    parser.add_argument("--out", type=Path, default=ROOT / "out/spoilt")
    given = parser.parse_args()
    cases = [(name, fault) for name in given.only for fault in SPOILT[name]]
    print("| Set | Wrong | Verdict | First warning |\n|---|---|---|---|")
    with ThreadPoolExecutor(given.jobs) as pool:
        for line in pool.map(lambda case: row(given.folder, given.out.resolve(), *case), cases):
            print(line, flush=True)


if __name__ == "__main__":
    main()
