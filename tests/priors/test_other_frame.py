from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.commands.simulate import simulate
from speden_hpc.comparison.superpose import RigidMove
from speden_hpc.io.files.truth import write_truth
from speden_hpc.method.begin import begin
from speden_hpc.method.model_frame import model_and_priors
from speden_hpc.method.stages import Stages
from speden_hpc.model.lattice import Lattice
from speden_hpc.parallel.team import Team
from speden_hpc.priors.other_frame import placed, placed_weights
from speden_hpc.priors.priors import priors_for
from speden_hpc.priors.reference_models import Volume
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from speden_hpc.runtime.store import Store
from speden_hpc.simulate.molecules import paper_molecule
from tests.support.direct import all_rows, relative_error

ATOMS = paper_molecule(0)
ROTATION = Rotation.from_rotvec([0.9, -1.4, 0.6]).as_matrix()
ELSEWHERE = replace(ATOMS, positions=ATOMS.positions @ ROTATION.T + [60.0, -20.0, 5.0])
MOVE = RigidMove(ROTATION, np.array([1.0, -2.0, 0.5]))


@cache
def simulation():
    return simulate(ATOMS, shots=12)


def settings_with(team, folder, atoms, key, more=None):
    path = folder / "model.npz"
    team.on_root(lambda: write_truth(path, atoms, np.ones(1), {}))
    given = {"size": simulation().setup.size, "resolution": 4, "read.fit_scales": False, "search.starts": 4}
    return load_settings([], given | {key: str(path)} | (more or {}))


def priors_in_frame(settings, store):
    return model_and_priors(begin(simulation().shots(), settings, Stages(store)), store)[1]


def posed(team, settings):
    data = reduce(team, simulation().shots(), settings)[0]
    return data, choose_model(data, settings.model), settings


def error_of(placement, atoms, truth):
    """The r.m.s. distance from the true places, but for a shift."""
    return np.sqrt(np.var(placement.points(atoms.positions) - truth.positions, axis=0).sum())


@pytest.mark.mpi
def test_a_start_in_another_frame_is_rotated_and_refined(team, shared_path):
    quick = {"refine.iterations": 20, "shots.cycles": 0, "refine.coherence_width": 0}
    settings = settings_with(team, shared_path, ELSEWHERE, "start", quick)
    summary = solve(team, settings, simulation().shots(), quiet=True).summary
    placement = RigidMove(*(np.array(summary["model_placement"][key]) for key in ("matrix", "shift")))
    assert error_of(placement, ELSEWHERE, ATOMS) < 0.2
    assert np.abs(placement.points(ELSEWHERE.positions)).max() < simulation().setup.size / 2
    assert summary["r_free"] < 0.05


def test_a_part_in_another_frame_is_laid_on_the_map(tmp_path):
    part = slice(10)
    settings = settings_with(Team(), tmp_path, ELSEWHERE.subset(part), "prior.target.model")
    priors = priors_in_frame(settings, Store(Team()))
    assert error_of(priors.placement, ELSEWHERE.subset(part), ATOMS.subset(part)) < 0.6


def test_a_model_in_the_frame_of_the_data_is_left_alone_with_no_search(tmp_path):
    settings, store = settings_with(Team(), tmp_path, ATOMS, "start"), Store(Team())
    priors = priors_in_frame(settings, store)
    assert priors.placement is None
    assert "search" not in store
    np.testing.assert_array_equal(priors.start, priors_for(*posed(Team(), settings)).start)


def test_a_small_part_in_the_frame_of_the_data_stays_there(tmp_path):
    settings = settings_with(
        Team(), tmp_path, ATOMS.subset(slice(4)), "prior.target.model", {"prior.scale": 1}
    )
    store = Store(Team())
    assert priors_in_frame(settings, store).placement is None
    assert "search" in store


@pytest.mark.mpi
@pytest.mark.parametrize("eta", [0.0, 0.5], ids=["map", "lattice"])
def test_a_rotated_volume_has_the_rotated_transform(team, eta):
    lattice = Lattice((20, 22, 18), (20, 22, 18), (1.0, 0.9, 1.1), eta)
    x, y, z = lattice.coordinates(team)
    blob = np.exp(-((x - 2) ** 2 / 6 + (y + 1) ** 2 / 4 + z**2 / 8)).astype(np.float32)
    volume = Volume("blob", lattice, blob, np.array([0.5, 0.0, -1.0]))
    s = np.random.default_rng(team.rank).uniform(-0.15, 0.15, (30, 3))
    expected = MOVE.factors(lambda vectors: volume.factors(team, vectors), s)
    assert relative_error(placed(team, volume, MOVE, 12).factors(team, s), expected) < 5e-3


@pytest.mark.mpi
def test_rotated_weights_keep_their_values(team):
    lattice = Lattice((21,) * 3, (21,) * 3, (1.0,) * 3, 0.5)
    x, y, z = lattice.coordinates(team)
    moved = placed_weights(team, Volume("ramp", lattice, 20 + x + 0 * y * z, np.zeros(3)), MOVE, 3)
    places = np.moveaxis(np.indices((7, 7, 7)) - 3, 0, -1)
    np.testing.assert_allclose(
        all_rows(team, moved.weights)[:, 0], 20 + ((places - MOVE.shift) @ ROTATION)[..., 0]
    )
