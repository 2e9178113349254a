"""What the split promises of whole runs."""

from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.method.begin import ODD_AND_EVEN, begin
from speden_hpc.method.reconstruct import merge, solve
from speden_hpc.method.stages import Stages
from speden_hpc.observations.cube import cube_of
from speden_hpc.observations.observations import Subset
from speden_hpc.observations.split import Split
from speden_hpc.parallel.team import Team
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.multistart import phase
from speden_hpc.reduction.inputs import describe
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.working_set import read_working_set
from speden_hpc.shots.binning import BinnedShots
from speden_hpc.shots.survey import Sample
from speden_hpc.simulate.shots import dense
from tests.support.flawed import flawed
from tests.support.problems import reduced, settings_for, simulation

QUICK = {"search.starts": 2, "search.iterations": 100, "refine.iterations": 10, "shots.cycles": 1}


def changed(shots, change):
    return replace(shots, batches=lambda *span: (change(batch) for batch in shots.batches(*span)))


def solved(shots, settings):
    run = Stages(Store(Team()))
    return solve(merge(begin(shots, settings, run), run), run), run


@pytest.mark.parametrize("has_orientations", [True, False], ids=["given", "found"])
def test_changing_the_free_set_changes_no_fitted_parameter(has_orientations):
    flaws = {"size_spread": 0.03, "junk": 0.1} | (
        {"angle_error": 4, "background": 0.3} if has_orientations else {}
    )
    made = flawed(shots=120, resolution=6, photons=5e4, **flaws)
    settings = settings_for(made, **QUICK)
    shots = replace(made.shots(), has_orientations=has_orientations)
    split = Split(describe(shots, settings))

    def spoil(batch):
        patches, places = split.patches(batch.detector.vectors)
        is_free = split.subsets(batch.first + np.arange(len(batch)), places)[:, patches] == Subset.FREE
        return replace(batch, frames=np.where(is_free, dense(batch) // 2 + 1, dense(batch)))

    one, other = (
        solved(each, settings)[0]
        for each in (changed(shots, lambda b: replace(b, frames=dense(b))), changed(shots, spoil))
    )
    assert {"scales", "orientations", "weights", "sizes"} <= one.fit.table.columns.keys()
    for name, column in vars(one.fit.table).items():
        np.testing.assert_array_equal(getattr(other.fit.table, name), column)
    assert one.choice.hyperparameters == other.choice.hyperparameters
    np.testing.assert_array_equal(*(x.choice.tested.density * x.data.amplitude_unit for x in (one, other)))
    # The last refinement takes all the data.
    assert not np.array_equal(*(x.final.estimate.density * x.data.amplitude_unit for x in (one, other)))


def test_shots_that_alternate_between_two_states_do_not_part_the_halves():
    made = simulation("chain:80:1", shots=200, photons=1e5, resolution=5)
    bent = replace(made.atoms, positions=made.atoms.positions * np.where(np.arange(80) < 25, -1, 1)[:, None])

    def alternating(batch):
        frames, odd = dense(batch).copy(), (batch.first + np.arange(len(batch))) % 2 == 1
        for row in np.flatnonzero(odd):
            vectors = batch.detector.vectors @ batch.rotations[row]
            usual, other = (abs(structure_factors(atoms, vectors)) ** 2 for atoms in (made.atoms, bent))
            exposure = batch.detector.response * batch.detector.good
            frames[row] = np.round(other * exposure * frames[row].sum() / (usual @ exposure))
        return replace(batch, frames=frames)

    shots, settings = changed(made.shots(), alternating), settings_for(made, **{"shots.cycles": 0})

    def correlation_of_halves(store):
        data = begin(shots, settings, Stages(store)).data
        one, other = (cube_of(Team(), data.half(k).observations, data.about) for k in (0, 1))
        both = (one.weight > 0) & (other.weight > 0)
        steps = np.indices(both.shape)[:, both].T - one.grid.side // 2
        mean = data.profile.falling(np.linalg.norm(steps, axis=1) * one.grid.step)
        return np.corrcoef(one.intensity[both] / mean, other.intensity[both] / mean)[0, 1]

    odd_and_even = Store(Team())
    odd_and_even.keep(ODD_AND_EVEN, True)
    assert correlation_of_halves(odd_and_even) < 0.6 < 0.75 < correlation_of_halves(Store(Team()))


@pytest.mark.mpi(min_size=2)
def test_any_number_of_ranks_chooses_the_same_samples(team, monkeypatch):
    monkeypatch.setattr("speden_hpc.shots.survey.SAMPLED_VALUES", 1)
    made = simulation(shots=700, photons=100)
    shots, settings = made.shots(), settings_for(made)
    split = Split(describe(shots, settings))

    def chosen(ranks):
        stream, s_max = Stream(ranks, shots), split.about.s_max
        working = read_working_set(stream, BinnedShots(shots, split, s_max), split, 200)
        minibatches = np.concatenate(ranks.gather_all(np.c_[working.frames.shots, working.places]))
        surveyed = np.concatenate(ranks.gather_all(Sample(stream, split, s_max, settings).frames.shots))
        return sorted(minibatches.tolist()), surveyed.tolist()

    assert chosen(team) == chosen(Team())
    assert [len(each) < 300 for each in chosen(team)] == [True, True]


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("photons", "starts"), [(1e6, 2), (100, 7)])
def test_any_number_of_ranks_makes_the_same_starts(team, photons, starts):
    if team.size != 3:
        pytest.skip("three ranks do not divide a batch, which is the case that matters")
    made = simulation(shots=16, photons=photons, resolution=5)
    settings, lengths = settings_for(made, **{"search.iterations": 200 if starts == 2 else 20}), []
    for ranks in (team, Team()):
        store = Store(ranks)
        phase(*reduced(ranks, made), settings, Starts(7), store)
        lengths.append(store.recall("lengths", list))
    assert lengths[0] == lengths[1]
    assert len(lengths[0]) == starts


@pytest.mark.mpi
def test_each_rank_holds_only_its_own_rows_of_the_table(team):
    made, run = flawed(shots=61, size_spread=0.05), Stages(Store(team))
    table = merge(begin(made.shots(), settings_for(made), run), run).fit.table
    assert {"scales", "sizes"} <= table.columns.keys()
    assert {len(column) for column in table.columns.values()} == {
        61 // team.size + (team.rank < 61 % team.size)
    }
    assert not any(len(each) == 61 for each in run.store.state.arrays.values())
