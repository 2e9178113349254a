"""Flawed shots, with what is fitted compared with the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest

from speden_hpc import StoppedError
from speden_hpc.method.halves import halves_of
from speden_hpc.method.reconstruct import solve as solve_merged
from speden_hpc.method.stages import Stages
from speden_hpc.parallel.team import Team
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.run.job import solve
from speden_hpc.runtime.store import Store
from speden_hpc.simulate.shot_truth import Kind
from speden_hpc.simulate.shots import dense, sparse
from tests.support.direct import all_rows
from tests.support.flawed import ALL_FLAWS, cleaned_shots, degrees_off, flawed
from tests.support.problems import BRIEF, scored, settings_for, simulation, solved


def changed(shots, change):
    return replace(shots, batches=lambda *span: (change(batch) for batch in shots.batches(*span)))


def test_sound_shots_get_scales_and_nothing_else():
    summary = solved(Team(), flawed(), **{"validation.halves": False, "search.starts": 2}).summary
    assert summary["fitted"] == ["scales"]
    assert {name for cycle in summary["cycles"] for name in cycle["fitted"]} <= {"scales"}


def test_the_fringes_of_a_round_particle_are_not_taken_for_a_background():
    made = simulation("virus:1", shots=300, photons=2e4, resolution=40, beamstop=0.8, fluence_spread=0.5)
    assert cleaned_shots(Team(), made).fit.flaws.names == ("scales",)


@pytest.mark.parametrize("form", [dense, sparse])
def test_stray_light_and_its_levels_are_found_without_a_map(form):
    made = flawed(background=0.5)
    shots = changed(made.shots(), lambda batch: replace(batch, frames=form(batch)))
    fit = cleaned_shots(Team(), made, shots).fit
    assert fit.flaws.names == ("scales", "background", "background levels")
    used = fit.table.background > 0
    assert fit.table.background.sum() == pytest.approx(made.background[used].sum(), rel=0.15)
    assert np.corrcoef(np.log(fit.table.background[used]), np.log(made.background[used]))[0, 1] > 0.95
    assert np.corrcoef(fit.table.levels, made.truth().background_levels)[0, 1] > 0.9


def test_sizes_and_beam_shifts_are_found():
    made = flawed(size_spread=0.05, centre_wander=0.6)
    parameters, truth = cleaned_shots(Team(), made).fit.table, made.truth()
    assert np.std(parameters.sizes / truth.sizes) < 0.01
    assert np.std(parameters.shifts - truth.shifts[:, :2]) < 0.15 * np.std(truth.shifts[:, :2])


def test_the_sizes_of_dim_shots_are_drawn_toward_the_mean():
    made = flawed(shots=1500, photons=60, size_spread=0.08)
    sizes, truth = cleaned_shots(Team(), made).fit.table.sizes, made.truth().sizes
    assert sizes.std() < 0.9 * truth.std()
    assert np.std(sizes - truth) < 0.8 * truth.std()


@pytest.mark.mpi
@pytest.mark.usefixtures("up_to_three_ranks")
def test_droplets_and_blanks_drop_out_and_orientations_are_mended(team):
    made = flawed(shots=100, angle_error=4, misoriented=0.1, junk=0.15)
    parameters, truth = cleaned_shots(team, made).fit.table, made.truth()
    parameters, good = parameters.each(lambda column: all_rows(team, column)), truth.kinds == 0
    assert parameters.weights[np.isin(truth.kinds, [Kind.DROPLET, Kind.BLANK])].max() < 0.5
    assert np.mean(parameters.weights[good] < 0.5) <= 0.03
    errors = degrees_off(parameters.orientations, truth)
    assert np.median(errors[good]) < 1.5
    assert np.median(errors[good & truth.misoriented]) < 2


def test_the_same_shape_at_a_size_far_outside_the_spread_is_another_particle():
    made, odd = flawed(size_spread=0.02), [10, 51, 90]
    shots = made.shots()

    def with_large_ones(batch):
        frames = dense(batch).copy()
        for row in np.flatnonzero(np.isin(batch.first + np.arange(len(batch)), odd)):
            vectors = batch.detector.vectors @ batch.rotations[row]
            usual, large = (abs(structure_factors(made.atoms, size * vectors)) ** 2 for size in (1, 1.25))
            exposure = batch.detector.response * batch.detector.good
            frames[row] = np.round(large * exposure * frames[row].sum() / (usual @ exposure))
        return replace(batch, frames=frames)

    weights = cleaned_shots(Team(), made, changed(shots, with_large_ones)).fit.table.weights
    assert np.flatnonzero(weights < 0.5).tolist() == odd


def test_each_setting_turns_its_flaw_off():
    off = ("orient.refine", "shots.background", "shots.junk", "shots.size", "shots.shift")
    fit = cleaned_shots(Team(), flawed(**ALL_FLAWS), **dict.fromkeys(off, False)).fit
    assert fit.flaws.names == ("scales",)


def test_a_half_sees_nothing_of_the_other_half():
    made, run = flawed(shots=60, angle_error=4), Stages(Store(Team()))
    whole = solve_merged(
        cleaned_shots(Team(), made, **BRIEF | {"read.merge": False, "validation.halves": True}), run
    )
    half = halves_of(whole, "shots", run.store)[1]["half 2"](run.store)
    assert whole.fit.table.orientations is not None
    assert half.fit.table.orientations is None
    observations = half.data.observations
    assert set(observations.shot) == set(np.flatnonzero(whole.data.split.halves(np.arange(60)) == 1))
    assert set(observations.subset) == {0, 1, 2, 3}


def test_all_flaws_at_once_solve_and_the_table_of_shots_reads_back(tmp_path):
    from speden_hpc.commands.simulate import write_simulation
    from speden_hpc.io.open_shots import open_shots
    from speden_hpc.settings.data import DataSettings

    made = flawed(**ALL_FLAWS)
    solution = solved(Team(), made, out=str(tmp_path / "out"))
    assert scored(Team(), solution, made).mean_fsc > 0.97
    assert solution.summary["verdict"] == "reliable"
    assert np.mean(solution.summary["shells"]["fsc"]) > 0.9**2  # each half at 0.9 with the truth
    assert solution.summary["background_share"] == pytest.approx(0.3 / 1.3, rel=0.15)
    assert solution.summary["orientation_error"] == pytest.approx(4, rel=0.2)
    assert "lost orientations" in (tmp_path / "out/report.html").read_text()
    table = np.genfromtxt(tmp_path / "out/shots.csv", delimiter=",", names=True)
    assert table.dtype.names[:7] == ("shot", "w", "x", "y", "z", "scale", "weight")
    path = write_simulation(Team(), made, tmp_path / "shots")[0]
    shots = open_shots([path], DataSettings(orientations=str(tmp_path / "out/shots.csv")))
    good = table["weight"] >= 0.5
    is_junk = made.truth().kinds != Kind.SINGLE
    assert np.mean(good[is_junk]) <= 0.1
    assert np.mean(good[~is_junk]) >= 0.97
    rotations = np.concatenate([batch.rotations for batch in shots.batches(0, shots.count)])
    cosines = (np.einsum("fij,fij->f", rotations, made.truth().rotations[good]) - 1) / 2
    assert np.median(cosines) > np.cos(np.radians(1))


def test_a_run_stopped_within_its_cycles_gives_the_same_map(tmp_path, monkeypatch):
    made = flawed(shots=60, angle_error=4, background=0.3)
    settings = {**BRIEF, "search.iterations": 100, "shots.cycles": 2}
    whole = solved(Team(), made, **settings)
    stopped_in, real_mark = set(), Store.mark

    def mark(store):
        store.saver.stop.requested = store.scope.startswith(("shots/", "cycles/"))
        stopped_in.add(store.scope.split("/")[0])
        real_mark(store)

    monkeypatch.setattr(Store, "mark", mark)
    while True:
        try:
            given = settings_for(made, out=str(tmp_path), **settings)
            pieced = solve(Team(), given, made.shots(), resume=True, quiet=True)
            break
        except StoppedError:
            pass
    assert stopped_in >= {"shots", "cycles"}
    np.testing.assert_array_equal(pieced.weights, whole.weights)


@pytest.mark.parametrize("fault", ["a bright droplet", "a spike"])
def test_one_bad_shot_or_pixel_among_few_does_not_spoil_the_map(fault):
    made = flawed(shots=16, photons=1e6, fluence_spread=0)
    x = 2 * np.pi * 14 * np.linalg.norm(made.shots().detector.vectors, axis=1) + 1e-3
    droplet = (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2

    def spoil(batch):
        frames = dense(batch).copy()
        if batch.first == 0 and fault == "a spike":
            frames[0, np.flatnonzero(batch.detector.good)[100]] = 1e7
        elif batch.first == 0:
            frames[0] = np.round(3e7 * droplet / droplet.sum())
        return replace(batch, frames=frames)

    solution = solved(Team(), made, changed(made.shots(), spoil))
    assert scored(Team(), solution, made).mean_fsc > 0.99


def test_flaws_are_fitted_with_no_free_set_and_when_asked_for():
    made = flawed(shots=60, size_spread=0.05)
    sizes = cleaned_shots(Team(), made, **{"validation.free_fraction": 0}).fit.table.sizes
    assert np.std(sizes / made.truth().sizes) < 0.02
    assert "sizes" in cleaned_shots(Team(), flawed(shots=60), **{"shots.size": True}).fit.flaws.names


def test_where_every_shot_looks_like_junk_none_is_rejected(monkeypatch):
    monkeypatch.setattr("speden_hpc.shots.junk.junk_odds", lambda shots, _: np.full(len(shots.scales), 1e9))
    now = cleaned_shots(Team(), flawed(shots=30), **{"shots.junk": True, "shots.background": False})
    assert now.fit.table.weights.tolist() == [1] * 30
    assert now.data.count > 0
