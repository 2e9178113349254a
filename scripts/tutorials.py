"""Run the commands of docs/tutorials/, and draw each page's picture from what they write."""

import re
import shlex
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import h5py
import mrcfile
import numpy as np
from matplotlib.figure import Figure

from speden_hpc.cli.main import main as speden

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = sorted((DOCS / "tutorials").glob("*.md"))


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page: Path) -> list[list[str]]:
    """The words after `speden`."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines]


def panels(folder: Path) -> dict[str, np.ndarray]:
    with h5py.File(folder / "shots.cxi") as file:
        frames = file["entry_1/data_1/data"][...].astype(float)
    frames = frames.reshape(-1, *frames.shape[-2:])
    density = mrcfile.read(folder / "run/density.mrc").squeeze()
    is_scan = (folder / "run/strain.mrc").exists()
    shot = {"Counts (logarithm)": np.log1p(frames[len(frames) // 2 if is_scan else 0].clip(0))}
    if is_scan:
        strain = mrcfile.read(folder / "run/strain.mrc")
        return shot | {"Modulus": density[len(density) // 2], "Strain": strain[len(strain) // 2]}
    if classes := sorted(folder.glob("run/class-*/density.mrc")):
        return shot | {f"Class {k} along z": mrcfile.read(path).sum(0) for k, path in enumerate(classes, 1)}
    if density.ndim == 2:
        return shot | {"Projection": density}
    return shot | {"The map along z": density.sum(0), "The map along y": density.sum(1)}


def draw(pictures: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(2.6 * len(pictures), 3.1), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, len(pictures)), pictures.items(), strict=True):
        image = axes.imshow(values, origin="lower", cmap="RdBu_r" if title == "Strain" else "viridis")
        if title == "Strain":
            image.set_clim(-np.abs(values).max(), np.abs(values).max())
            figure.colorbar(image, shrink=0.7)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for words in commands(page):
                if speden(words):
                    raise SystemExit(f"a command of {page.name} failed.")
            draw(panels(Path(commands(page)[0][-1])), DOCS / "figures" / f"{page.stem}.png")
