"""Quick starts. A small particle stands in for a large one, by a lower limit on the coarse data."""

import numpy as np
import pytest

from speden_hpc.base.errors import StoppedError
from speden_hpc.parallel.groups import Groups
from speden_hpc.parallel.team import Team
from speden_hpc.phasing import coarse_to_fine
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.multistart import phase
from speden_hpc.runtime.store import Saver, Store
from tests.support.problems import reduced, scored, settings_for, simulation, solved

MOLECULE = "chain:200:1"


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr(coarse_to_fine, "FEWEST_SHANNON_PIXELS", 3)


def test_each_search_has_half_the_resolution_of_the_last(monkeypatch):
    monkeypatch.setattr(coarse_to_fine, "FEWEST_SHANNON_PIXELS", 1.5)
    data, model = reduced(Team(), simulation(MOLECULE, shots=16))
    searches = coarse_to_fine.halved_searches_on(Groups(Team(), 1), data, model)
    assert [search.lattice.step / model.lattice.step for search in searches] == pytest.approx([2, 4])


@pytest.mark.mpi
def test_good_data_are_solved_by_quick_starts_alone(team, monkeypatch):
    monkeypatch.delattr("speden_hpc.phasing.batches.run_start")
    made = simulation(MOLECULE, shots=16)
    assert scored(team, solved(team, made), made).mean_fsc > 0.98


def test_quick_starts_that_disagree_leave_no_trace(monkeypatch):
    made = simulation(MOLECULE, shots=16, photons=200)
    data, model = reduced(Team(), made)
    settings = settings_for(made, **{"search.iterations": 110})
    tried = phase(data.work, model, settings, Starts(2), Store(Team()))
    monkeypatch.setattr(coarse_to_fine, "FEWEST_SHANNON_PIXELS", np.inf)
    plain = phase(data.work, model, settings, Starts(2), Store(Team()))
    np.testing.assert_array_equal(tried.density, plain.density)


def test_quick_starts_that_are_stopped_after_every_block_give_the_same_map():
    made = simulation(MOLECULE, shots=16)
    data, model = reduced(Team(), made)
    arguments = data.work, model, settings_for(made), Starts(2)

    def stop(stopping):
        raise StoppedError("")

    store, stops = Store(Team(), saver=Saver(stop, seconds=0)), 0
    while True:
        try:
            found = phase(*arguments, store)
            break
        except StoppedError:
            stops += 1
    assert stops >= 8
    assert "quick/start 1" in store
    np.testing.assert_array_equal(found.density, phase(*arguments, Store(Team())).density)
