"""Default solves of the measured data sets in a folder: one table, and one page of slices."""

import argparse
import json
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from timing import ONE_THREAD, ROOT  # first: it sets the threads before NumPy loads

# isort: split
import mrcfile
import numpy as np
from bodies import body_of, central_slices
from matplotlib.figure import Figure

PUBLISHED = {
    "mimivirus": "mimi_model.h5 --size 600nm --set data.cell=2541nm",
    "pr772-hits": "hits.h5:/patterns --mask hits.h5:/mask --wavelength 7.75 --set data.distance=581mm "
    "--set data.pixel_size=600um --size 80nm --symmetry I",
    "pr772": "test_adu.npy --set data.shots=3 --mask mask.npy --size 22 "
    "--set data.mask_rectangles=[[95,124,118,137],[120,138,119,137]]",
    "au-rod": "sample_au_rod.mat --size 36",
    "esrf-logo": "logo5mu_20sec.edf --size 170",
    "gold-34idc": "--bragg --size 400nm Staff20-1a_S0054/*.tif example.spec --set data.dark=dark.tif "
    "--set scan.flat=whitefield.tif",
    "platinum-sixs": "--bragg --size 900nm S1398_pynx_norm_128_300_294_1_1_1.cxi --set data.distance=1.21m "
    "--set data.pixel_size=55um --set data.axis=y --set scan.energy=8.3 --set scan.columns=x "
    """--set 'scan.detector=["35.3365:y","11.4084:-x"]' --set scan.step=0.011""",
}
"""By the name of its folder, what is known of each set. docs/measured.md says where they come from."""
HEADINGS = (
    "Set",
    "Verdict",
    "Resolution",
    "Prior",
    "Floor",
    "Diameter",
    "Radii",
    "Core",
    "Convexity",
    "Seconds",
)


def arguments_of(folder):
    """Those in its solve.args, or else the published set's; None if the folder is neither."""
    given = folder / "solve.args"
    line = given.read_text(encoding="utf-8-sig") if given.exists() else PUBLISHED.get(folder.name)
    if line is None:
        return None
    words = []
    for word in shlex.split(line):
        matches = sorted(folder.glob(word)) if "*" in word and not Path(word).is_absolute() else []
        words += [str(path.relative_to(folder)) for path in matches] or [word]
    return words


def solved(folder, out, seed, flags=()):
    """The summary with the seconds that it took, or the reason that there is none."""
    command = [sys.executable, "-m", "speden_hpc", "solve", *arguments_of(folder), *flags]
    command += ["--seed", str(seed), "--out", str(out), "--overwrite"]
    started = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=ONE_THREAD, capture_output=True, text=True)
    if done.returncode:
        return " ".join(done.stderr.split())
    return json.loads((out / "summary.json").read_text()) | {"seconds": time.perf_counter() - started}


def row(name, summary, density):
    unit, per_unit = ("nm", 0.1) if summary["unit"] == "angstrom" else ("px", 1)
    body = body_of(density, summary["voxel"] * per_unit)
    return [
        name,
        summary["verdict"] + ", ambiguous" * summary["ambiguous"],
        f"{summary['resolution'] * per_unit:.3g} {unit}",
        str(summary["prior"]),
        f"{100 * summary['floor_share']:.0f} %",
        f"{body.diameter:.3g} {unit}",
        ", ".join(f"{radius:.3g}" for radius in body.radii),
        f"{body.core:.2f}",
        f"{body.convexity:.2f}",
        f"{summary['seconds']:.0f}",
    ]


def draw(maps, path):
    figure = Figure(figsize=(2.4 * len(maps), 7.5), layout="constrained")
    for column, (name, density) in zip(
        figure.subplots(3, len(maps), squeeze=False).T, maps.items(), strict=True
    ):
        column[0].set_title(name, parse_math=False)
        for axes in column:
            axes.set_axis_off()
        for axes, image in zip(column, central_slices(density), strict=False):
            axes.imshow(image, vmin=0, vmax=density.max(), origin="lower")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a folder for each set")
    parser.add_argument("--only", nargs="+", metavar="SET")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="solves side by side")
    parser.add_argument("--out", type=Path, default=ROOT / "out/measured")
    given = parser.parse_args()
    folders = sorted(path for path in given.folder.glob("*/") if path.is_dir() and arguments_of(path))
    folders = [folder for folder in folders if not given.only or folder.name in given.only]
    if not folders:
        sys.exit(
            f"{given.folder} holds no data set to solve.\n"
            f"Give each a folder with a solve.args, or with one of these names: {', '.join(PUBLISHED)}."
        )
    out, maps = given.out.resolve(), {}
    lines = [f"| {' | '.join(HEADINGS)} |", "|---" * len(HEADINGS) + "|"]
    print(*lines, sep="\n")
    with ThreadPoolExecutor(given.jobs) as pool:
        summaries = pool.map(lambda folder: solved(folder, out / folder.name, given.seed), folders)
        for name, summary in zip((folder.name for folder in folders), summaries, strict=True):
            cells = [name, summary]
            if isinstance(summary, dict):
                maps[name] = np.squeeze(mrcfile.read(out / name / "density.mrc"))
                cells = row(name, summary, maps[name])
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
            print(lines[-1], flush=True)
    out.mkdir(parents=True, exist_ok=True)
    (out / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    if maps:
        draw(maps, out / "slices.png")
        print(f"\nThe slices are in {out / 'slices.png'}.")
    sys.exit(len(maps) < len(folders))


if __name__ == "__main__":
    main()
