"""Whole solves in this process, scored against atoms that the solver never sees."""

import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest

from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.method.retune import retune
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.phasing.admm import Search
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from speden_hpc.settings.data import DataSettings
from speden_hpc.simulate.shots import dense
from tests.support.problems import BRIEF, scored, simulation, solved

FEW = {"search.starts": 4}


def changed(shots, change):
    return replace(shots, batches=lambda *span: (change(batch) for batch in shots.batches(*span)))


@pytest.mark.mpi
def test_noisy_shots_with_holes_solve_from_nothing(team):
    made = simulation(beamstop=0.8, gap=2)
    solution = solved(team, made)
    assert scored(team, solution, made).mean_fsc > 0.98
    assert (solution.summary["verdict"], solution.summary["ranks"]) == ("reliable", team.size)


@pytest.mark.mpi
def test_the_same_seed_gives_the_same_map_bit_for_bit(team):
    one, two, other = (solved(team, simulation(), seed=seed, **BRIEF).weights for seed in (1, 1, 2))
    np.testing.assert_array_equal(one, two)
    assert team.any(not np.array_equal(one, other))


@pytest.mark.mpi(min_size=2)
def test_no_rank_of_a_split_solve_holds_a_whole_volume_or_all_the_observations(
    team, monkeypatch, shared_path
):
    made, seen, run = simulation("chain:1000:1", shots=24), [], Sampler._run

    def watched(sampler, step, density, gradient, *columns, **field):
        volume = gradient if density is None else density
        # The grid on which the map is filtered has more points than the data.
        points = len(sampler.vectors) / max(total, sampler.team.sum(len(sampler.vectors)))
        seen.append((len(volume) / sampler.lattice.box[0], points, sampler.team.size))
        return run(sampler, step, density, gradient, *columns, **field)

    def peak(team, out):
        """Of refinement. In so small a job, the bounded copies that fit the shots would hide the rest."""
        peaks = []

        def traced(*arguments):
            tracemalloc.start()
            found = retune(*arguments)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            return found

        monkeypatch.setattr("speden_hpc.method.reconstruct.retune", traced)
        changes = BRIEF | {"search.groups": 1, "read.merge": False}
        summary = solved(team, made, out=str(out), **changes).summary
        return peaks[0], summary["observations"]

    solved(Team(), simulation(), **BRIEF)  # loads what any run needs
    alone, total = peak(Team(), shared_path / str(team.rank))
    monkeypatch.setattr(Sampler, "_run", watched)
    split, _ = peak(team, shared_path / "split")
    rows, observations, ranks = np.array(seen).T
    assert rows.max() < 1.2 / team.size
    assert observations.max() < 1.15 / team.size
    assert (ranks == team.size).all()
    assert split < 0.8 * alone


@pytest.mark.mpi
@pytest.mark.parametrize("groups", [1, None])
def test_more_ranks_than_shots_or_rows_still_finish(team, groups, shared_path):
    made = simulation(shots=2, resolution=12)
    changes = BRIEF | {"model.spacing": 1.2, "search.groups": groups, "out": str(shared_path / "out")}
    changes |= {"refine.floor": False, "refine.coherence_width": 0}  # they would make up for the lattice
    solution = solved(team, made, **changes)
    assert solution.lattice.box[0] < 5
    assert np.isfinite(solution.weights).all()


@pytest.mark.parametrize("seed", range(2))
def test_four_exact_shots_give_the_papers_molecule(seed):
    made = simulation(f"paper:{seed}", shots=4, photons=0, seed=seed)
    assert scored(Team(), solved(Team(), made), made).rms < 0.1


def test_a_body_centred_lattice_in_double_precision_solves():
    made = simulation()
    changes = {"model.lattice": "body-centred", "model.spacing": 0.55, "model.precision": "double"}
    solution = solved(Team(), made, **changes)
    assert solution.weights.dtype == np.float64
    assert scored(Team(), solution, made).mean_fsc > 0.98


def test_a_size_30_per_cent_too_large_does_no_harm():
    made = simulation()
    assert scored(Team(), solved(Team(), made, size=1.3 * made.setup.size), made).mean_fsc > 0.98


def test_one_flat_pattern_solves_to_one_section():
    made = simulation("paper:1", orientations="pattern", shots=1, oversampling=6)
    solution = solved(Team(), made)
    assert solution.lattice.box[2] == 1
    assert scored(Team(), solution, made).rms < 0.1


def test_merged_weak_shots_solve_and_their_halves_agree():
    made = simulation(shots=3000, photons=300)
    solution = solved(Team(), made)
    assert solution.summary["merged"]
    assert scored(Team(), solution, made).mean_fsc > 0.97
    assert np.mean(solution.summary["shells"]["fsc"]) > 0.9


def test_unknown_fluences_are_fitted(tmp_path):
    made = simulation(shots=24, fluence_spread=0.5)
    solution = solved(Team(), made, out=str(tmp_path), **{"validation.halves": False})
    with h5py.File(tmp_path / "result.cxi") as file:
        results = [group for name, group in file["entry_1"].items() if name.startswith("result")]
        scales = next(group["data"][...] for group in results if group["description"][()] == b"scales")
    truth = made.truth(0, 24).fluence
    np.testing.assert_allclose(scales, truth / truth.mean(), rtol=0.02)
    assert scored(Team(), solution, made).mean_fsc > 0.99


def test_a_known_background_is_part_of_the_model():
    made = simulation(shots=16, photons=1e5)
    shots, rng = made.shots(), np.random.default_rng(0)
    detector = replace(shots.detector, background=np.full(len(shots.detector.good), 20.0))

    def add(batch):
        frames = dense(batch) + rng.poisson(20, dense(batch).shape).astype("f4")
        return replace(batch, frames=frames, detector=detector)

    solution = solved(Team(), made, replace(changed(shots, add), detector=detector))
    assert scored(Team(), solution, made).mean_fsc > 0.995
    assert solution.summary["coherence_width"] == 0


def test_a_rotation_series_with_a_missing_wedge_solves():
    made = simulation("chain:300:1", shots=30, orientations="series", wedge=40, wavelength=0.2)
    solution = solved(Team(), made, **{"validation.halves": False})
    assert scored(Team(), solution, made).mean_fsc > 0.97
    assert solution.summary["shells"]["coverage"][-1] == pytest.approx(140 / 180, abs=0.1)


def test_partial_coherence_is_recognised():
    made, rng = simulation(shots=16), np.random.default_rng(0)
    shots = made.shots()
    sigma, pixels = 0.17 / made.setup.size, shots.detector.vectors[shots.detector.good]
    turns = np.concatenate([batch.rotations for batch in shots.batches(0, 16)])
    offsets = sigma * np.sqrt(3) * np.r_[np.eye(3), -np.eye(3)]
    smeared = np.mean([abs(structure_factors(made.atoms, pixels @ turns + o)) ** 2 for o in offsets], 0)
    frames = rng.poisson(smeared * 1e6 / smeared.sum(1).mean())
    shots = shots_from_arrays(frames, vectors=pixels, orientations=turns)
    solution = solved(Team(), made, shots)
    assert scored(Team(), solution, made).mean_fsc > 0.98
    assert solution.summary["coherence_width"] == pytest.approx(0.17, abs=0.02)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_intensities_does_not_matter(scale):
    made = simulation("paper:0", shots=4, photons=0)
    shots = changed(made.shots(), lambda batch: replace(batch, frames=dense(batch) * np.float32(scale)))
    found, plain = solved(Team(), made, shots), solved(Team(), made)
    assert found.weights.sum() / np.sqrt(scale) == pytest.approx(plain.weights.sum(), rel=0.03)
    assert scored(Team(), found, made).rms < 0.1


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ("shuffled", "Independent starts agree"),
        ("noise", "The data show a particle"),
        ("half the size", "The particle fits in the box"),
        ("one orientation", "The shots cover reciprocal space"),
    ],
)
def test_hopeless_runs_are_called_unreliable(fault, check):
    made, rng = simulation("chain:300:1"), np.random.default_rng(0)
    shots, changes = made.shots(), dict(FEW)
    if fault == "shuffled":
        shots = changed(shots, lambda batch: replace(batch, rotations=np.roll(batch.rotations, 1, 0)))
    elif fault == "noise":
        shots = changed(
            shots, lambda batch: replace(batch, frames=rng.poisson(5, dense(batch).shape).astype("f4"))
        )
    elif fault == "one orientation":
        shots = changed(
            shots, lambda b: replace(b, frames=dense(b)[[0] * len(b)], rotations=b.rotations[[0] * len(b)])
        )
    else:
        changes["size"] = made.setup.size / 2
    summary = solved(Team(), made, shots, **changes).summary
    assert summary["verdict"] == "unreliable"
    assert check in [failed["name"] for failed in summary["checks"] if not failed["passed"]]


def test_a_start_that_fails_is_left_out(monkeypatch):
    run_block, calls = Search.run_block, []

    def spoilt(*given):
        calls.append(run_block(*given))
        if len(calls) == 2:
            calls[-1].mean[...] = np.nan
        return calls[-1]

    monkeypatch.setattr(Search, "run_block", spoilt)
    solution = solved(Team(), simulation(), **FEW)
    assert (solution.summary["starts"], solution.summary["starts_kept"]) == (4, 3)
    assert scored(Team(), solution, simulation()).mean_fsc > 0.98
    monkeypatch.setattr(Search, "misfit", lambda *_: np.nan)
    with pytest.raises(SpedenError, match="none of 2 starts"):
        solved(Team(), simulation(), **BRIEF)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("level", "changes", "words"),
    [
        (0, {}, "no signal"),
        (1, {"size": None}, "--size"),
        (1, {"size": 0.5}, "does not resolve"),
        (1, {"resolution": 1e6}, "no usable pixel"),
        (1, {"size": 1e7}, "the limit is"),
        (1, {"size": 3000, "output.oversampling": 8}, "memory"),
    ],
)
def test_data_that_cannot_be_solved_are_refused(team, level, changes, words):
    options = DataSettings(centre=(15.5, 15.5))
    shots = (
        shots_from_arrays(np.full((32, 32, 32), level), options=DataSettings(layout="volume"))
        if words == "memory"
        else None
    )
    with pytest.raises(InputError, match=words):
        solve(
            team,
            load_settings([], {"size": 8, "data.check_size": False} | changes),
            shots or shots_from_arrays(np.full((32, 32), level), options=options),
        )
