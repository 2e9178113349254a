from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from speden_hpc.commands.simulate import simulate, write_simulation
from speden_hpc.diffraction.point_groups import point_group
from speden_hpc.io.files.merged_h5 import write_merged
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.method.phase import searched_phases
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Lattice
from speden_hpc.observations.observations import Subset
from speden_hpc.parallel.team import Team
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.phasing.single_start import FinishedStart, run_start
from speden_hpc.reconstruction import FittedShots, Merged
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.read import read
from speden_hpc.reduction.reduce import reduce, reduce_again
from speden_hpc.reduction.stream import Stream
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from speden_hpc.runtime.store import Store
from speden_hpc.symmetry.average import symmetrised
from speden_hpc.symmetry.axes import in_frame
from speden_hpc.validation.causes.symmetry import symmetry_warnings
from tests.support import lobes
from tests.support.direct import all_rows, direct_sum, relative_error


@cache
def simulation(group, shots=40, photons=20_000, **more):
    subunit = "chain:8:1" if group in "TOI" else "chain:40:1"
    size = simulate(subunit, symmetry=group, shots=1).setup.size
    return simulate(subunit, symmetry=group, shots=shots, photons=photons, resolution=size / 6, **more)


def settings_for(made, group, values=None, inputs=()):
    given = {"size": made.setup.size, "resolution": made.setup.resolution, "symmetry": group}
    return load_settings(list(inputs), given | (values or {}))


def reduced(team, made, group, values=None):
    return reduce(team, made.shots(), settings_for(made, group, values))[0]


def degrees_apart(found, true):
    """The furthest that a found rotation lies from every true one."""
    traces = np.einsum("gij,hij->gh", found, true).max(1)
    return np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1))).max()


def gathered(team, column):
    return np.concatenate(team.gather_all(column))


@pytest.mark.parametrize("group", ["C2", "C5", "D2", "D3", "T", "O", "I"])
def test_the_axes_are_those_of_the_particle(group):
    made = simulation(group)
    symmetry = reduced(Team(), made, group).symmetry
    assert degrees_apart(symmetry.matrices, made.operators) < 1
    assert not symmetry_warnings(symmetry)


@pytest.mark.parametrize(("true", "asked"), [("C3", "D3"), ("D3", "C6"), ("T", "O"), ("C1", "C2")])
def test_a_wrong_group_is_named(true, asked):
    (warning,) = symmetry_warnings(reduced(Team(), simulation(true), asked).symmetry)
    assert f"The symmetry {asked} is wrong" in warning


def test_a_subgroup_is_not_wrong():
    made = simulation("D3")
    symmetry = reduced(Team(), made, "c3").symmetry
    assert degrees_apart(symmetry.matrices, made.operators) < 1
    assert not symmetry.contradicted


@pytest.mark.mpi
def test_each_mate_has_the_particles_intensity_and_is_free_with_its_original(team):
    made = simulation("D3", 12, photons=0)
    data = reduced(team, made, "D3")
    names = ("vectors", "intensity", "weight", "subset")
    vectors, intensity, weight, subset = (gathered(team, getattr(data.observations, name)) for name in names)
    true = np.abs(structure_factors(made.atoms, vectors[::20].astype(float)))
    # Axes that are 0.4° off give 3 %.
    assert relative_error(np.sqrt(intensity[::20]) * data.amplitude_unit, true) < 0.04
    assert data.completeness().overall > 0.99
    free = vectors[subset == Subset.FREE]
    assert 0.02 < weight[subset == Subset.FREE].sum() / weight.sum() < 0.12
    tree = cKDTree(free)
    for matrix in data.symmetry.matrices:
        # Rounding may put a point that lies on a patch's very border on either side of it.
        assert np.sum(tree.query(free @ matrix)[0] > 1e-4 / made.setup.size) <= 6


def test_shots_that_are_reduced_again_keep_their_mates_and_their_scales():
    made = simulation("D3", fluence_spread=0.4)
    data, table = reduce(Team(), made.shots(), settings_for(made, "D3", {"read.merge": False}))
    assert np.corrcoef(table.scales, made.truth().fluence)[0, 1] > 0.97
    again = reduce_again(data, Stream(Team(), made.shots()), table)
    assert again.count == data.count
    assert relative_error(again.observations.intensity, data.observations.intensity) < 1e-5


def test_a_complex_density_gets_no_friedel_mates():
    operators = Rotation.random(random_state=2).as_matrix()
    operators = operators @ point_group("C3").matrices @ operators.T

    def amplitudes(s):
        return np.abs(sum(lobes.factors(90, s @ matrix) for matrix in operators))

    frames = lobes.frames(90, shots=30)
    values = amplitudes(frames.vectors @ frames.orientations[:, None]) ** 2
    settings = load_settings([], {"size": lobes.SIZE, "density": "complex", "symmetry": "C3"})
    shots = shots_from_arrays(
        values, vectors=frames.vectors, orientations=frames.orientations, options=settings.data
    )
    data = reduce(Team(), shots, settings)[0]
    vectors = data.observations.vectors[::20].astype(float)
    found = data.observations.amplitude[::20] * data.amplitude_unit
    assert relative_error(found, amplitudes(vectors)) < 0.03
    assert relative_error(found, amplitudes(-vectors)) > 0.2


def test_a_merged_file_gets_its_axes_and_a_resumed_run_keeps_them(tmp_path, monkeypatch):
    made, team, path = simulation("D3"), Team(), tmp_path / "merged.h5"
    raw = read(team, made.shots(), settings_for(made, None, {"read.merge": True}))
    write_merged(team, path, raw.observations, raw.about, raw.table.scales)
    settings, store = settings_for(made, "D3", inputs=[str(path)]), Store(team)
    first = reduce(team, None, settings, store)[0]
    assert degrees_apart(first.symmetry.matrices, made.operators) < 1
    monkeypatch.delattr("speden_hpc.symmetry.axes._search")
    again = reduce(team, None, settings, store)[0]
    np.testing.assert_array_equal(again.observations.vectors, first.observations.vectors)


@pytest.mark.mpi
def test_a_noisy_density_off_the_axes_is_centred_and_averaged(team):
    symmetry = in_frame(point_group("D3"), Rotation.random(random_state=1).as_matrix())
    lattice = Lattice((24,) * 3, (48,) * 3, (1.0,) * 3, 0.5)
    centres = np.vstack(np.array([[4.0, 1.0, 2.0], [1.0, 2.5, -3.0]]) @ symmetry.matrices)
    x, y, z = lattice.coordinates(team)

    def blobs(places):
        return sum(np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 4.5) for a, b, c in places)

    shift = np.array([1.3, -0.6, 2.2])
    flawed = blobs(centres + shift) + 0.3 * blobs(centres[:1] + shift) - 0.3 * blobs(centres[2:3] + shift)
    model = DensityModel(lattice, np.dtype(float), "exact", 0.0)
    # Its place is that of the flawed density, which the flaws move a little.
    in_place = symmetrised(team, model, flawed, symmetry, centre=False)
    assert relative_error(all_rows(team, in_place), all_rows(team, blobs(centres + shift))) < 0.03
    found = symmetrised(team, model, flawed, symmetry)
    assert relative_error(all_rows(team, found), all_rows(team, blobs(centres))) < 0.01


def test_the_map_of_a_run_is_symmetric_about_the_middle_of_the_box():
    made = simulation("D3", 12)
    values = {"search.starts": 2, "refine.iterations": 20, "shots.cycles": 0, "refine.coherence_width": 0}
    solution = solve(Team(), settings_for(made, "D3", values), made.shots(), quiet=True)
    s = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 3)) / made.setup.resolution
    axes = np.array(solution.summary["symmetry"]["axes"])
    operators = axes.T @ point_group("D3").matrices @ axes
    assert degrees_apart(operators, made.operators) < 2
    factors = [direct_sum(solution.lattice, solution.weights, s @ matrix) for matrix in operators]
    assert max(relative_error(mate, factors[0]) for mate in factors) < 0.05
    assert solution.summary["symmetry"]["group"] == "D3"


def test_what_is_no_group_and_a_single_pattern_are_refused():
    with pytest.raises(InputError, match="Cn or Dn"):
        load_settings([], {"symmetry": "P212121"})
    made = simulate("chain:40:1", orientations="pattern")
    with pytest.raises(InputError, match="Leave out --symmetry"):
        reduced(Team(), made, "C2")


def test_a_simulation_passes_its_group_on(tmp_path):
    assert write_simulation(Team(), simulation("D3", 12), tmp_path)[-2:] == ["--symmetry", "D3"]


@pytest.mark.parametrize("wrong", ["atoms", "solid"])
def test_a_round_particle_does_not_take_a_prior_whose_starts_agree_on_a_wrong_map(monkeypatch, wrong):
    def spoilt(search, schedule, title, store) -> FinishedStart:
        found = run_start(search, replace(schedule, radius=1.0, flatness=0.0, sparsity=0.5), title, store)
        if ("solid" in title) == (wrong == "solid"):
            return replace(found, density=np.roll(found.density, 3, 0) * found.density)
        return found

    monkeypatch.setattr("speden_hpc.phasing.batches.run_start", spoilt)
    made = simulation("O")
    settings = settings_for(made, "O", {"search.starts": 2, "search.iterations": 200})
    data, table = reduce(Team(), made.shots(), settings)
    merged = Merged(settings=settings, shots=None, data=data, fit=FittedShots(table))
    phases = searched_phases(merged, choose_model(data, settings.model), Store(Team()))
    assert {phases.prior, wrong} == {"atoms", "solid"}
