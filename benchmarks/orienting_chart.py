"""Where orienting works, over shots and photons a shot, beside Dragonfly. The shots are simulated."""

import argparse
import json
import time
from dataclasses import asdict
from pathlib import Path

from timing import ROOT  # first: it sets the threads before NumPy loads

# isort: split
import numpy as np
from dragonfly_emc import Tuning, oriented_by_dragonfly
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from rotation_errors import rotation_errors

from speden_hpc.commands.simulate import simulate, write_simulation
from speden_hpc.observations.split import Split
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import describe, open_inputs
from speden_hpc.reduction.stream import Stream
from speden_hpc.run.runfile import load_settings
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.find import find_orientations
from speden_hpc.shots.ab_initio.prepare import Search

EXPERIMENT = {"resolution": 6, "wavelength": 2, "beamstop": 0.8, "fluence_spread": 0.5, "unoriented": True}
DIVISIONS = (3, 4)
"""The last is about size / resolution, as Dragonfly advises."""
ANNEALED_PHOTONS = 300
"""Dragonfly's β starts at this over the photons in a shot."""
PROGRAMS = ("SPEDEN", "Dragonfly")


def measured(molecule, shots, photons, folder):
    """Both programs' errors and CPU seconds. A cell that was measured before is read from its folder."""
    record = folder / "cell.json"
    if record.exists():
        return json.loads(record.read_text())
    made = simulate(molecule, shots=shots, photons=photons, **EXPERIMENT)
    write_simulation(Team(), made, folder, "emc", overwrite=True)
    given = {"data.detector": str(folder / "detector.h5"), "data.wavelength": made.setup.wavelength}
    given |= {"size": made.setup.size, "resolution": made.setup.resolution}
    settings = load_settings([str(folder / "photons.emc")], given)
    started = time.process_time()
    opened = open_inputs(Team(), settings, "or find")
    found = find_orientations(
        Search(Stream(Team(), opened), Split(describe(opened, settings)), settings), Store(Team())
    )
    ours = {"seconds": time.process_time() - started, "succeeded": bool(found.succeeded)}
    ours |= asdict(rotation_errors(found.table.orientations, made.truth().orientations))
    theirs = oriented_by_dragonfly(folder, Tuning(DIVISIONS, min(1.0, ANNEALED_PHOTONS / photons)))[0]
    cell = dict(zip(PROGRAMS, (ours, theirs), strict=True))
    record.write_text(json.dumps(cell))
    return cell


def draw(cells, shots, photons, molecule, path):
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for axes, program in zip(figure.subplots(1, 2, sharey=True), PROGRAMS, strict=True):
        errors = np.array([[cells[n, p][program]["median"] for n in shots] for p in photons])
        image = axes.imshow(errors, origin="lower", aspect="auto", cmap="viridis_r", norm=LogNorm(1, 100))
        for (row, column), error in np.ndenumerate(errors):
            cell = cells[shots[column], photons[row]][program]
            text = f"{error:.1f}°{'' if cell.get('succeeded', True) else ' *'}\n{cell['seconds']:.0f} s"
            axes.text(column, row, text, ha="center", va="center", color="white" if error > 8 else "black")
        axes.set_xticks(range(len(shots)), shots)
        axes.set_yticks(range(len(photons)), photons)
        axes.set(title=program, xlabel="Shots")
    figure.axes[0].set_ylabel("Photons a shot")
    figure.colorbar(image, ax=figure.axes, label="Median error of the orientations, °")
    figure.suptitle(f"Simulated shots of {molecule}; times are CPU seconds")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", default="chain:100:1", help="as for speden simulate")
    parser.add_argument("--shots", type=int, nargs="+", default=[50, 200, 800])
    parser.add_argument("--photons", type=int, nargs="+", default=[30, 300, 3000])
    parser.add_argument("--out", type=Path, default=ROOT / "out/orienting-chart")
    given = parser.parse_args()
    cells = {}
    for shots in given.shots:
        for photons in given.photons:
            folder = given.out / f"{Path(given.molecule).stem}-{shots}-{photons}".replace(":", "-")
            cells[shots, photons] = measured(given.molecule, shots, photons, folder)
            print(shots, photons, cells[shots, photons], flush=True)
    draw(cells, given.shots, given.photons, given.molecule, given.out / "orienting.png")


if __name__ == "__main__":
    main()
