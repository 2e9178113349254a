import json
from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.commands import eden_steps
from speden_hpc.commands.completeness import completeness
from speden_hpc.commands.eden_files import Job
from speden_hpc.io.containers.mrc import read_map
from speden_hpc.io.files.hkl import Reflections, read_reflections, write_reflections
from speden_hpc.io.files.result_cxi import read_lattice, write_result
from speden_hpc.io.files.truth import write_truth
from speden_hpc.model.lattice import Lattice
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.priors.reference_models import Structure, Volume
from speden_hpc.run.runfile import load_settings
from tests.support.commands import in_process, needs_shared
from tests.support.direct import all_rows, direct_sum, my_rows, random_density, relative_error, site_positions
from tests.support.oracle import CELL, ORACLE, oracle_lattice, oracle_weights

KINDS = {"simple": "simple", "bcc": "body-centred"}
ATOMS = Atoms.points(np.random.default_rng(0).uniform(-5, 5, (6, 3)), 6, 400)


def complex_factors(reflections):
    return reflections.amplitudes * np.exp(1j * np.radians(reflections.phases))


def oracle_file(team, folder, name):
    write_result(team, folder / "in.cxi", oracle_lattice(name), my_rows(team, oracle_weights(f"{name}_n")))
    return str(folder / "in.cxi")


@needs_shared
@pytest.mark.mpi
@pytest.mark.parametrize("name", KINDS)
def test_forth_writes_the_structure_factors_of_eden(team, shared_path, name):
    Job(team, oracle_file(team, shared_path, name), shared_path / "out.hkl").forth(None, None, False)
    ours, eden = read_reflections(shared_path / "out.hkl"), read_reflections(ORACLE / f"{name}_fcalc.hkl")
    found = dict(zip(map(tuple, ours.indices), complex_factors(ours), strict=True))
    assert relative_error([found[tuple(h)] for h in eden.indices], complex_factors(eden)) < 1e-5
    assert np.linalg.norm(ours.vectors(), axis=1).max() < 1 / oracle_lattice(name).step


@needs_shared
@pytest.mark.mpi
@pytest.mark.parametrize("name", KINDS)
def test_regrid_writes_the_density_of_eden(team, shared_path, name):
    Job(team, oracle_file(team, shared_path, name), shared_path / "out.mrc").regrid(2, periodic=True)
    ours = read_map(shared_path / "out.mrc")
    np.testing.assert_allclose(ours.origin, -np.array(CELL) / 2, rtol=1e-6)
    assert relative_error(np.fft.ifftshift(ours.values), np.load(ORACLE / f"{name}_regrid2.npy")) < 1e-3


@needs_shared
@pytest.mark.mpi
@pytest.mark.parametrize("name", KINDS)
def test_back_finds_the_weights_behind_the_structure_factors_of_eden(team, shared_path, name):
    Job(team, str(ORACLE / f"{name}_fcalc.hkl"), shared_path / "out.cxi").back(4.0, CELL, KINDS[name])
    lattice, weights = read_lattice(team, shared_path / "out.cxi")
    assert lattice == oracle_lattice(name)
    assert relative_error(all_rows(team, weights), oracle_weights(f"{name}_n")) < 0.02  # as EDEN's does


def made_up_file(team, folder, name):
    """A lattice like EDEN's with weights of our own, and those weights."""
    lattice = oracle_lattice(name)
    weights = random_density(lattice) ** 4
    write_result(team, folder / "in.cxi", lattice, my_rows(team, weights))
    return str(folder / "in.cxi"), lattice, weights


@pytest.mark.mpi
@pytest.mark.parametrize("name", KINDS)
def test_forth_matches_a_direct_sum_over_the_blobs(team, shared_path, name):
    path, lattice, weights = made_up_file(team, shared_path, name)
    Job(team, path, shared_path / "out.hkl").forth(None, None, False)
    listed = read_reflections(shared_path / "out.hkl")
    s = listed.vectors()[::11]
    blob = np.exp(-lattice.eta * (np.pi * lattice.step) ** 2 * (s**2).sum(1))
    assert relative_error(complex_factors(listed)[::11], blob * direct_sum(lattice, weights, s)) < 1e-5


@pytest.mark.mpi
@pytest.mark.parametrize("name", KINDS)
def test_a_periodic_map_is_the_sum_of_the_nearest_images_of_its_blobs(team, shared_path, name):
    path, lattice, weights = made_up_file(team, shared_path, name)
    Job(team, path, shared_path / "out.mrc").regrid(2, periodic=True)
    found = read_map(shared_path / "out.mrc")
    voxels = np.random.default_rng(0).integers(0, found.values.shape, (200, 3))
    offsets = (found.origin + voxels * found.voxel)[:, None] - site_positions(lattice).reshape(-1, 3)
    offsets -= np.rint(offsets / CELL) * CELL
    variance = lattice.eta * lattice.step**2
    expected = np.exp(-(offsets**2).sum(2) / variance) @ weights.ravel() / (np.pi * variance) ** 1.5
    assert relative_error(found.values[tuple(voxels.T)], expected) < 1e-3


@pytest.mark.mpi
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("stretch", [1.0, 1.13])
def test_back_reproduces_whole_or_fractional_reflections(team, flat, stretch):
    listed = eden_steps.forth(team, Structure("atoms", ATOMS), 2.8, (33.6 * stretch,) * 3)
    kept = listed.indices[:, 2] == 0 if flat else slice(None)
    listed = Reflections(
        listed.indices[kept] / stretch, listed.amplitudes[kept], None, listed.phases[kept], (33.6,) * 3
    )
    lattice, weights = eden_steps.back(team, listed, 4.0)
    s = listed.vectors()[::7]
    found = direct_sum(lattice, all_rows(team, weights), s) * np.exp(-lattice.b_factor / 4 * (s**2).sum(1))
    expected = 6 * np.exp(2j * np.pi * s @ ATOMS.positions.T).sum(1) * np.exp(-100 * (s**2).sum(1))
    assert lattice.box == (12, 12, 1 if flat else 12)
    assert weights.min(initial=0) >= 0
    assert relative_error(found, expected) < 0.02


@pytest.mark.mpi
@pytest.mark.parametrize("channels", [1, 2])
def test_a_smeared_blob_keeps_its_electrons_and_has_the_width_of_the_resolution(team, channels):
    lattice, whole = (
        Lattice((16,) * 3, (16,) * 3, (2.8,) * 3, 0.6, channels),
        np.zeros((16, channels, 16, 16)),
    )
    whole[8, 0, 8, 8] = 6
    smeared = all_rows(
        team, eden_steps.smear_lattice(team, Volume("", lattice, my_rows(team, whole), np.zeros(3)), 10)[0]
    )
    s = np.array([[0, 0, 0], [0.03, 0, 0], [0.02, 0.04, -0.03]])
    found = direct_sum(lattice, smeared, s) * np.exp(-185.7 / 4 * (s**2).sum(1))
    np.testing.assert_allclose(found, 6 * np.exp(-185.7 * 2.5**2 / 4 * (s**2).sum(1)), rtol=0.02)


def test_reflections_are_smeared_by_what_they_lack_and_never_sharpened():
    indices = np.random.default_rng(0).uniform(-7, 7, (4000, 3))
    squares = (indices**2).sum(1) / 50**2
    listed = Reflections(indices, np.exp(-185.7 / 4 * squares), cell=(50,) * 3)
    smeared, added_b = eden_steps.smear_reflections(listed, 10)
    assert added_b == pytest.approx(185.7 * (2.5**2 - 1), rel=0.01)
    np.testing.assert_allclose(smeared.amplitudes, np.exp(-185.7 * 2.5**2 / 4 * squares), atol=5e-3)
    np.testing.assert_array_equal(eden_steps.smear_reflections(listed, 3)[0].amplitudes, listed.amplitudes)


@pytest.mark.mpi
def test_completeness_counts_a_plane_as_its_share_of_the_ball(team, shared_path):
    grid = np.indices((21, 21, 21)).reshape(3, -1).T - 10
    ball = grid[((grid**2).sum(1) <= 8.5**2) & grid.any(1)]
    half_plane = grid[(grid[:, 0] == 0) & (grid[:, 1] >= 0)]
    listed = Reflections(half_plane.astype(float), np.ones(len(half_plane)), cell=(34.0,) * 3)
    team.on_root(lambda: write_reflections(shared_path / "plane.fobs", listed))
    found = completeness(
        team, load_settings([str(shared_path / "plane.fobs")], {"size": 34, "resolution": 4})
    )
    assert found.completeness == pytest.approx((ball[:, 0] == 0).mean())


@pytest.mark.mpi
def test_what_cannot_be_done_is_refused_on_every_rank_and_leaves_no_file(team, shared_path):
    truth, listed, out = shared_path / "truth.npz", shared_path / "list.hkl", shared_path / "out"
    team.on_root(lambda: write_truth(truth, ATOMS, np.ones(1)))
    Job(team, str(truth), listed).forth(4.0, None, False)
    bare, skewed = (shared_path / name for name in ("bare.hkl", "skewed.hkl"))
    for path, cell in ((bare, None), (skewed, (30, 30, 30, 90, 100, 90))):
        team.on_root(
            lambda path=path, cell=cell: write_reflections(path, replace(read_reflections(listed), cell=cell))
        )
    refusals = {
        "exists already": lambda: Job(team, str(truth), listed).forth(4.0, None, False),
        "folder that exists": lambda: Job(team, str(truth), out / "deeper").forth(4.0, None, False),
        "nothing is left": lambda: Job(team, str(listed), out).smear(1e9, None),
        "how far": lambda: Job(team, str(truth), out).forth(None, None, False),
        "reflections; the limit": lambda: Job(team, str(truth), out).forth(1e-3, None, False),
        "would hold": lambda: Job(team, str(listed), out).back(1e-4, None, "simple"),
        "names no cell": lambda: Job(team, str(bare), out).back(None, None, "simple"),
        "skewed": lambda: Job(team, str(skewed), out).back(None, None, "simple"),
        "not a lattice": lambda: Job(team, str(truth), out).regrid(2, False),
        "neither a map": lambda: Job(team, str(bare), out).forth(4.0, None, False),
        "cannot read": lambda: Job(team, str(shared_path / "absent"), out).smear(10.0, None),
    }
    for words, attempt in refusals.items():
        with pytest.raises(InputError, match=words):
            attempt()
    assert not out.exists()


def test_the_commands_lead_from_a_structure_to_an_empty_target_and_a_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_truth(tmp_path / "truth.npz", ATOMS.moved(np.array([80.0, 0, 0])), np.ones(1))
    for line in (
        "forth truth.npz --out f.hkl --resolution 4 --cell 5.04nm --centre",
        "smear f.hkl --out low.hkl --resolution 10",
        "back low.hkl --out low.cxi --resolution 4",
        "target low.cxi --out empty.cxi --fraction 0.9",
        "regrid low.cxi --out low.mrc",
        "completeness f.hkl --size 16 --json",
    ):
        printed = in_process(*line.split())
    assert json.loads(printed)["completeness"] == 1
    lattice, weights = read_lattice(Team(), tmp_path / "empty.cxi")
    assert weights.mean() == pytest.approx(0.9, abs=1e-3)
    assert np.linalg.norm(site_positions(lattice)[weights == 0], axis=1).max() < 20
    low = read_map(tmp_path / "low.mrc")
    assert low.values.sum() * low.voxel.prod() == pytest.approx(36, rel=0.02)
