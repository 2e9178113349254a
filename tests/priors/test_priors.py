from collections import namedtuple
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.commands.compare import compare
from speden_hpc.commands.simulate import simulate
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.io.files.result_cxi import write_result
from speden_hpc.io.files.truth import write_truth
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.parallel.team import Team
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.priors.priors import priors_for
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.refinement.refine import Misfit
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from speden_hpc.simulate.molecules import paper_molecule
from tests.support.direct import all_rows, direct_sum, my_rows, relative_error, site_positions

ATOMS = paper_molecule(0)
FAR = np.array([120.0, -45.0, 8.0])
LOW = np.random.default_rng(0).uniform(-0.12, 0.12, (60, 3))


@cache
def simulation(shots=6, photons=0, orientations="random"):
    return simulate(ATOMS, shots=shots, photons=photons, orientations=orientations)


def settings_for(made, values):
    return load_settings([], {"size": made.setup.size, "resolution": 4, "read.fit_scales": False} | values)


Posed = namedtuple("Posed", "data model")


def posed(team, values, made=None):
    made = made or simulation()
    settings = settings_for(made, values)
    data = reduce(team, made.shots(), settings)[0]
    model = choose_model(data, settings.model)
    return Posed(data, model), priors_for(data, model, settings)


def solved(team, values, made=None):
    made = made or simulation()
    solution = solve(team, settings_for(made, values), made.shots(), quiet=True)
    return solution.lattice, all_rows(team, solution.weights)


def rms(lattice, weights):
    return compare(DensityMap(regridded(Team(), lattice, weights, 2), *grid_of(lattice, 2)), ATOMS).rms


def factors(problem, density, s=LOW):
    """In the data's units."""
    envelope = np.exp(-problem.model.b_factor / 4 * (s**2).sum(1))
    return (
        direct_sum(problem.model.lattice, all_rows(problem.data.team, density), s)
        * envelope
        * problem.data.amplitude_unit
    )


def cost_of(problem, priors, density):
    return problem.data.team.sum(
        sum(term.evaluate(density, problem.model.zeros(problem.data.team)) for term in priors.terms)
    )


def atoms_file(team, folder, atoms=ATOMS, name="model.npz"):
    team.on_root(lambda: write_truth(folder / name, atoms, np.ones(1)))
    return str(folder / name)


def map_file(team, folder, values, voxel=1.3, shift=0.0):
    origin = -(np.array(values.shape) // 2) * voxel + shift
    write_map(team, folder / "model.mrc", my_rows(team, values), np.full(3, voxel), origin, "")
    return str(folder / "model.mrc")


def painted(b_factor=185.7, shape=(44, 41, 38), voxel=1.3):
    places = (np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2) * voxel
    squares = np.square(places[..., None, :] - ATOMS.positions).sum(-1)
    return 6 * (4 * np.pi / b_factor) ** 1.5 * np.exp(-4 * np.pi**2 * squares / b_factor).sum(-1)


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["atoms", "map", "lattice"])
def test_a_start_of_any_form_and_scale_has_the_structure_factors_of_the_data(team, shared_path, form):
    made, name = simulation(photons=1e7), shared_path / "model.cxi"
    if form == "atoms":
        name = atoms_file(team, shared_path)
    elif form == "map":
        name = map_file(team, shared_path, 1e4 * painted())
    else:
        lattice = Lattice((44, 41, 38), (88, 82, 76), (1.3,) * 3, 60 / (2 * np.pi * 1.3) ** 2)
        write_result(team, name, lattice, my_rows(team, 1e-3 * painted(125.7)[:, None]))
    problem, priors = posed(team, {"start": name}, made)
    assert (
        relative_error(factors(problem, priors.start), made.scale**0.5 * structure_factors(ATOMS, LOW)) < 0.02
    )


@pytest.mark.mpi
def test_a_projection_starts_from_a_model_in_three_dimensions(team, shared_path):
    made, s = simulation(1, orientations="pattern"), LOW * [1, 1, 0]
    problem, priors = posed(team, {"start": map_file(team, shared_path, painted())}, made)
    assert relative_error(factors(problem, priors.start, s), structure_factors(ATOMS, s)) < 0.02


def test_a_start_is_smeared_to_the_b_factor_of_its_resolution(team, shared_path):
    problem, priors = posed(team, {"start": atoms_file(team, shared_path), "prior.start_resolution": 8})
    assert (
        relative_error(factors(problem, priors.start), structure_factors(ATOMS.blurred(3 * 185.7), LOW))
        < 0.03
    )


@pytest.mark.mpi
def test_models_far_from_the_origin_are_moved_into_the_box_together(team, shared_path):
    part = ATOMS.subset(slice(5))
    values = {
        "start": atoms_file(team, shared_path, part.moved(FAR)),
        "prior.empty.model": map_file(team, shared_path, painted(), shift=FAR),
        "prior.scale": 1,
    }
    problem, priors = posed(team, values)
    start, stiffness = all_rows(team, priors.start), all_rows(team, priors.terms[0].stiffness)
    assert relative_error(abs(factors(problem, priors.start)), abs(structure_factors(part, LOW))) < 0.02
    assert start[stiffness > 0].sum() < 0.1 * start.sum()
    assert (stiffness > 0).mean() > 0.7


@pytest.mark.mpi
def test_a_part_is_put_on_its_true_scale_and_completed(team, shared_path):
    part = ATOMS.subset(slice(8))
    values = {"start": atoms_file(team, shared_path, part), "prior.complete": True}
    problem, priors = posed(team, values)
    assert team.sum(priors.lower.sum()) * problem.data.amplitude_unit == pytest.approx(48, rel=0.1)
    lattice, weights = solved(team, values)
    assert (weights >= all_rows(team, priors.lower) * problem.data.amplitude_unit * (1 - 1e-6)).all()
    assert rms(lattice, weights) < 0.1


@pytest.mark.parametrize("known", [15, 8])
def test_default_settings_recover_the_molecule_from_a_whole_or_partial_start(team, shared_path, known):
    assert rms(*solved(team, {"start": atoms_file(team, shared_path, ATOMS.subset(slice(known)))})) < 0.1


@pytest.mark.parametrize("photons", [0, 1e5])
def test_an_empty_box_fills_under_either_likelihood(team, photons):
    made = simulation(photons=photons)
    weights = solved(team, {"search.starts": 0, "refine.iterations": 20}, made)[1]
    assert weights.sum() == pytest.approx(90 * made.scale**0.5, rel=0.15)


@pytest.mark.mpi
@pytest.mark.parametrize("b_factor", [185.7, 700, 1500])
def test_the_truth_meets_a_low_resolution_target_however_blurred_its_map_is(team, shared_path, b_factor):
    name = map_file(team, shared_path, 50 * painted(b_factor, voxel=1.6), 1.6)
    values = {
        "start": atoms_file(team, shared_path),
        "prior.low_resolution": {"model": name, "resolution": 10},
    }
    problem, priors = posed(team, values)
    assert cost_of(problem, priors, priors.start) < 1e-3 * cost_of(
        problem, priors, problem.model.zeros(problem.data.team)
    )


@pytest.mark.mpi
def test_a_density_target_holds_where_its_weights_say(team, shared_path):
    right = np.zeros((40, 40, 40))
    right[20:] = 3
    table = {"model": atoms_file(team, shared_path), "weights": map_file(team, shared_path, right, 1.0)}
    problem, priors = posed(team, {"prior.target": table})
    (term,), x = priors.terms, site_positions(problem.model.lattice)[..., 0]
    np.testing.assert_array_equal(all_rows(team, term.stiffness) > 0, x > -1)
    assert relative_error(factors(problem, term.target), structure_factors(ATOMS, LOW)) < 0.03


@pytest.mark.parametrize("table", ["empty", "target", "low_resolution", "electrons"])
def test_a_strength_keeps_its_meaning_as_the_data_grow(team, shared_path, table):
    name, shares = atoms_file(team, shared_path), []
    for made in (simulation(8, 1e4), simulation(64, 1e6)):
        value = 80 if table == "electrons" else {"model": name, "resolution": 10}
        values = {f"prior.{table}": value, "prior.scale": made.scale**0.5, "refine.likelihood": "amplitude"}
        problem, priors = posed(team, values | {"model.apodisation": 0}, made)
        wrong = problem.model.zeros(problem.data.team) + 0.01 * made.scale**0.5 / problem.data.amplitude_unit
        empty = Estimate(problem.model.zeros(team), problem.model.b_factor)
        misfit = Misfit(*problem).term(empty).evaluate(empty.density, None)
        shares.append(cost_of(problem, priors, wrong) / misfit)
    assert shares[0] == pytest.approx(shares[1], rel=0.1)


@pytest.mark.mpi
def test_bounds_hold_in_electrons_per_volume_and_a_count_is_met(team, shared_path):
    made = simulation(photons=1e5)
    values = {"start": atoms_file(team, shared_path), "refine.iterations": 30, "refine.regularisation": 0}
    prior = {
        "scale": made.scale**0.5,
        "lower": 1e-4,
        "upper": 0.05,
        "electrons": 100,
        "electrons_strength": 1e3,
    }
    lattice, weights = solved(team, values | {"prior": prior, "validation.free_fraction": 0}, made)
    assert (weights.min(), weights.max()) == pytest.approx(np.array([1e-4, 0.05]) * lattice.site_volume)
    assert weights.sum() == pytest.approx(100, rel=0.01)
    assert solved(team, values | {"prior.electrons": 90}, made)[1].sum() == pytest.approx(90)


def test_a_search_is_moved_onto_the_frame_of_its_targets(team, shared_path):
    moved = ATOMS.moved(np.array([2.0, -1.0, 1.0]))
    for hand in (1, -1):
        atoms = replace(moved, positions=hand * moved.positions)
        table = {"model": atoms_file(team, shared_path, atoms), "resolution": 8}
        lattice, weights = solved(
            team, {"prior.low_resolution": table, "prior.empty": table, "search.starts": 4}
        )
        found = compare(DensityMap(regridded(team, lattice, weights, 2), *grid_of(lattice, 2)), atoms)
        assert not found.inverted
        assert np.linalg.norm(found.shift) < 0.3
        assert found.rms < 0.1


BAD_MAPS = {
    "NaN or infinite": lambda: np.where(painted() == painted().max(), np.nan, painted()),
    "no value above zero": lambda: -painted(),
    "spans": lambda: np.ones((60, 8, 8)),
    "is a projection": lambda: painted().sum(2, keepdims=True),
    "one z section": lambda: painted().sum(0, keepdims=True),
}


@pytest.mark.mpi
@pytest.mark.parametrize("words", BAD_MAPS)
def test_a_bad_map_is_refused_on_every_rank(team, shared_path, words):
    with pytest.raises(InputError, match=words):
        posed(team, {"start": map_file(team, shared_path, BAD_MAPS[words]())})


@pytest.mark.mpi
def test_bad_files_and_settings_are_refused_on_every_rank(team, shared_path):
    name, junk = atoms_file(team, shared_path), shared_path / "junk"
    team.on_root(lambda: junk.write_bytes(bytes(range(256)) * 9))
    refusals = {
        "cannot read": {"start": shared_path / "absent.mrc"},
        "neither a map nor a structure": {"start": junk},
        "there is none": {"prior.complete": True},
        "nothing is left": {"start": name, "prior.start_resolution": "10nm"},
        "cannot hold the weights": {"prior.empty.weights": name},
        "covers no site": {"prior.empty.strength": 1, "model.box": 0.5},
        "share one frame": {
            "start": name,
            "prior.empty.model": atoms_file(team, shared_path, ATOMS.moved(FAR), "far"),
        },
        "not both": {"prior.empty": {"model": name, "fraction": 0.5, "threshold": 0.5}},
        "its resolution too": {"prior.low_resolution.model": name},
        "must exceed": {"prior.lower": 2, "prior.upper": 1},
    }
    for words, values in refusals.items():
        with pytest.raises(InputError, match=words):
            posed(team, values)
