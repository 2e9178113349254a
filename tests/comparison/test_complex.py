import json

import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.commands.compare import compare
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.lattice import Lattice
from tests.support import lobes
from tests.support.direct import my_rows, site_positions

VOXEL = 1.25


def write_run(folder, positions, electrons, ramp=None, **summary):
    """Gaussian atoms, painted on a grid."""
    grid = (np.moveaxis(np.indices((30, 30, 30)), 0, -1) - 15) * VOXEL
    squares = np.square(grid[..., None, :] - positions).sum(-1)
    values = np.exp(-4 * np.pi**2 * squares / lobes.B_FACTOR) @ electrons
    if ramp is not None:
        values = values * np.exp(2j * np.pi * grid @ ramp)
    maps = (
        {"density": np.abs(values), "phase": np.angle(values)}
        if np.iscomplexobj(values)
        else {"density": values}
    )
    for name, part in maps.items():
        mrcfile.write(folder / f"{name}.mrc", part.T.astype("f4"), voxel_size=VOXEL)
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder / "density.mrc"


def write_truth(folder, positions, electrons, **more):
    known = {"b_factor": lobes.B_FACTOR, "resolution": lobes.RESOLUTION}
    np.savez(folder / "truth.npz", positions=positions, electrons=electrons, **known, **more)
    return folder / "truth.npz"


@pytest.mark.parametrize("degrees", [0, 50])
def test_the_twin_with_another_overall_phase_matches(tmp_path, degrees):
    positions, electrons = lobes.atoms(90)
    rotation = Rotation.from_euler("y", degrees, degrees=True)
    found = write_run(tmp_path, 0.7 - rotation.apply(positions), electrons.conj() * np.exp(2j))
    measured = compare(found, write_truth(tmp_path, positions, electrons))
    assert measured.mean_fsc > 0.99
    assert measured.inverted
    assert measured.overall_phase == pytest.approx(np.degrees(2), abs=1)


def test_a_wrong_phase_does_not_match(tmp_path):
    found = write_run(tmp_path, *lobes.atoms(-90))
    assert compare(found, write_truth(tmp_path, *lobes.atoms(90)), rotate=False).mean_fsc < 0.8


def test_the_negative_of_a_real_density_matches(tmp_path):
    positions, electrons = lobes.atoms(180)
    found = write_run(tmp_path, positions + 0.4, -electrons.real, density="real")
    measured = compare(found, write_truth(tmp_path, positions, electrons.real))
    assert measured.mean_fsc > 0.999
    assert abs(measured.overall_phase) == 180


def test_another_bragg_origin_is_a_phase_ramp(tmp_path):
    positions, electrons = lobes.atoms(90)
    step = np.array([0.03, 0, -0.02])
    found = write_run(tmp_path, positions, electrons, step, bragg_vector=list(1 + step))
    truth = write_truth(tmp_path, positions, electrons, bragg_vector=np.ones(3))
    assert compare(found, truth, rotate=False).mean_fsc > 0.999


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "degrees", "factor"), [("complex", 90, 1j), ("real", 180, -1)])
def test_half_maps_are_superposed_in_any_twin_and_overall_phase(team, kind, degrees, factor):
    lattice = Lattice((20, 20, 20), (40, 40, 40), (1.76,) * 3, 0.5)
    positions, electrons = lobes.atoms(degrees)

    def density(places, weights):
        values = np.exp(-np.square(site_positions(lattice)[..., None, :] - places).sum(-1) / 4) @ weights
        return my_rows(team, values if kind == "complex" else values.real)

    spectra = Spectra(team, lattice, 1 / lobes.RESOLUTION, 6, np.float64, kind)
    fixed = spectra.of(density(positions, electrons))
    twin = density(
        0.5 - Rotation.from_euler("x", 20, degrees=True).apply(positions), factor * electrons.conj()
    )
    assert spectra.correlation(spectra.superposed(twin, fixed), fixed).min() > 0.98
