"""The search on solid bodies behind a beamstop."""

from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.base.errors import StoppedError
from speden_hpc.model.lattice import Lattice
from speden_hpc.parallel.groups import Groups
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.annealing import resampled
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.multistart import phase
from speden_hpc.phasing.schedule import NEGATIVE_EVERY, Schedule
from speden_hpc.phasing.single_start import run_start, search_on
from speden_hpc.runtime.store import Saver, Store
from tests.support import patterns
from tests.support.direct import all_rows, my_rows, site_positions

PATTERN = patterns.counted(patterns.intensity())


def size_error(team, density, model):
    image = all_rows(team, density)[:, 0, :, 0]
    return np.abs(patterns.radii(image, model.lattice.step) / patterns.TRUE_RADII - 1).max()


@pytest.mark.mpi
def test_the_data_choose_the_prior_for_solids_where_that_for_atoms_goes_wrong(team):
    data, model, settings = patterns.pattern_problem(team, PATTERN)
    store = Store(team)
    found = phase(data, model, settings, Starts(4), store)
    assert [rival.prior for rival in found.rivals][-1] == "atoms"
    assert size_error(team, found.density, model) < 0.05
    atoms = phase(data.work, model, settings, Starts(4, prior="atoms"), store)
    assert size_error(team, atoms.density, model) > 0.05  # how far it strays depends on the rounding


def test_no_other_prior_is_tried_if_the_beamstop_is_small():
    pattern = patterns.counted(patterns.intensity(beamstop=0.7))
    data, model, settings = patterns.pattern_problem(Team(), pattern, **{"search.iterations": 20})
    found = phase(data.work, model, settings, Starts(2), Store(Team()))
    assert (found.prior, found.rivals) == ("atoms", ())


def test_a_start_that_finds_the_hole_in_a_blob_recovers_the_body_from_its_negative():
    team = Team()
    data, model, _ = patterns.pattern_problem(team, PATTERN, size=18)
    search = search_on(Groups(team, 1), data.work, model)
    schedule = Schedule.of(0, NEGATIVE_EVERY - 1, 400, True, "solid")
    plain, negated = (
        run_start(search, replace(schedule, negates=way), "", Store(team)) for way in (False, True)
    )
    assert schedule.negates
    assert size_error(team, plain.density, model) > 0.3
    assert size_error(team, negated.density, model) < 0.05


@pytest.mark.parametrize("prior", [None, "shaped", "annealed"])
def test_a_search_that_is_stopped_after_every_block_gives_the_same_map(prior):
    team = Team()
    data, model, settings = patterns.pattern_problem(team, PATTERN, **{"search.iterations": 110})
    whole = phase(data, model, settings, Starts(2, prior=prior), Store(team))

    def stop(stopping):
        raise StoppedError("")

    store, stops = Store(team, saver=Saver(stop, seconds=0)), 0
    while True:
        try:
            found = phase(data, model, settings, Starts(2, prior=prior), store)
            break
        except StoppedError:
            stops += 1
    assert stops >= 8
    assert found.rivals == whole.rivals
    np.testing.assert_array_equal(found.density, whole.density)


@pytest.mark.mpi
def test_a_ramp_is_resampled_exactly_onto_a_body_centred_lattice(team):
    coarse = Lattice((9, 9, 1), (18, 18, 1), (2.0, 2.0, 2.0), 0.5)
    fine = Lattice((12, 12, 1), (24, 24, 1), (1.1, 1.1, 1.1), 0.6, 2)
    before, after = (site_positions(lattice) @ [1.0, 2.0, 0] for lattice in (coarse, fine))
    np.testing.assert_allclose(
        all_rows(team, resampled(team, my_rows(team, before), coarse, fine)), after, atol=1e-12
    )
