"""The error of the strain that `speden solve --bragg` finds in simulated crystals.

python benchmarks/strain.py [--dislocation] [--photons N] [--seeds N]
"""

import argparse
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage

import speden_hpc
from speden_hpc.commands.simulate_scan import write_scan
from speden_hpc.parallel.team import Team
from speden_hpc.simulate.scan import SIZE, ScanExperiment


def read_map(path):
    with mrcfile.open(path) as file:
        return file.data.T.astype(float), float(file.voxel_size.x)


def strain_error(run, truth_path):
    """The r.m.s. error over the true r.m.s. strain, at the true points that the support holds.

    Also returns the share of the points that it holds. The twin is the one whose complex map fits better.
    """
    truth = np.load(truth_path)
    modulus, voxel = read_map(run / "density.mrc")
    phase, support, spacing = (
        read_map(run / f"{name}.mrc")[0] for name in ("unwrapped_phase", "crystal_support", "d_spacing")
    )
    electrons = truth["electrons"]
    inside = np.abs(electrons) > np.abs(electrons).max() / 2
    offsets = (truth["positions"] - truth["positions"][inside].mean(0))[inside] / voxel
    middle = np.argwhere(support).mean(0)

    def at(volume, hand):
        return ndimage.map_coordinates(volume, (middle + hand * offsets).T, order=1)

    density = modulus * support * np.exp(1j * phase)
    direct = abs(np.vdot(electrons[inside], at(density, 1)))
    hand = 1 if direct > abs(np.vdot(electrons[inside], at(density.conj(), -1))) else -1
    share = at(support, hand)
    held = share > 0.5
    found = at(support * spacing, hand)[held] / share[held] * np.linalg.norm(truth["bragg_vector"]) - 1
    strain = truth["strain"][inside][held]
    return float(np.linalg.norm(found - strain) / np.linalg.norm(strain)), float(held.mean())


def solved(folder, seed, experiment, **settings):
    """Simulate into `folder`, solve into `folder/run`, and return the summary."""
    scan = write_scan(Team(), f"crystal:{seed}", experiment, folder)[0]
    lengths = {"size": SIZE, "resolution": experiment.resolution}
    settings = {"bragg": True} | settings
    return speden_hpc.solve(scan, **lengths, out=folder / "run", settings=settings, quiet=True).summary


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photons", type=float, default=1e7)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--dislocation", action="store_true")
    arguments = parser.parse_args()
    for seed in range(arguments.seeds):
        experiment = ScanExperiment(arguments.photons, dislocation=arguments.dislocation, seed=seed)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            verdict = solved(folder, seed, experiment)["verdict"]
            error, held = strain_error(folder / "run", folder / "truth.npz")
        print(f"crystal:{seed}  {verdict}  strain error {error:.1%} in {held:.0%} of the crystal", flush=True)


if __name__ == "__main__":
    main()
