"""Whole solves of merged intensities whose minima are filled."""

import json

import mrcfile
import numpy as np
import pytest

from speden_hpc.commands.compare import compare
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.parallel.team import Team
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.phasing.contest import Contest
from speden_hpc.run.job import solve
from tests.support import volumes
from tests.support.direct import all_rows

FEW = {"search.starts": 4, "search.iterations": 300}


def solved(team, volume, **changes):
    return solve(team, volumes.volume_settings(**FEW | changes), volumes.volume_shots(volume), quiet=True)


def error_of(team, solution, body):
    """The r.m.s. difference from the body, in the better hand and at the best place."""
    found = all_rows(team, regridded(team, solution.lattice, solution.weights, 2))
    truth = volumes.values(body, (np.stack(np.indices((48,) * 3), -1) - 23.5) / 3)
    maps = DensityMap(found, *grid_of(solution.lattice, 2)), DensityMap(truth, np.full(3, 1 / 3), np.zeros(3))
    return compare(*maps, resolution=volumes.RESOLUTION, rotate=False).rms


@pytest.mark.parametrize("body", ["VIRUS", "SHELL", "DUMBBELL"])
def test_a_body_keeps_its_shape_under_a_floor_and_a_blur(body):
    body = getattr(volumes, body)
    solution = solved(Team(), 0.37 * volumes.counted(volumes.intensity(body, 0.025, floors=6)))
    assert error_of(Team(), solution, body) < 0.2  # any of the other two bodies is over 0.5 away
    assert solution.summary["floor_share"] > 0.1


def test_a_floor_starts_a_contest_even_behind_a_small_beamstop():
    volume = volumes.counted(volumes.intensity(volumes.VIRUS, 0.025, floors=15, beamstop=0.6))
    fitted, ignored = (solved(Team(), volume, **{"refine.floor": floor}) for floor in (None, False))
    assert {rival["prior"] for rival in fitted.summary["rivals"]} == {"atoms", "solid", "shaped"}
    assert error_of(Team(), fitted, volumes.VIRUS) < 0.75 * error_of(Team(), ignored, volumes.VIRUS)


@pytest.mark.mpi(min_size=2)
@pytest.mark.usefixtures("up_to_three_ranks")
def test_the_contest_and_the_second_search_run_over_ranks(team):
    volume = volumes.counted(volumes.intensity(volumes.VIRUS, 0.025, floors=3))
    solution = solved(team, volume, **{"search.starts": 2, "search.iterations": 200, "refine.iterations": 20})
    assert error_of(team, solution, volumes.VIRUS) < 0.15


def test_an_unlike_body_that_fits_as_well_is_shown_and_fails_the_verdict(tmp_path, monkeypatch):
    def a_dumbbell(contest, prior, others):
        return volumes.on_lattice(Team(), model, volumes.DUMBBELL)

    volume = volumes.counted(volumes.intensity(volumes.VIRUS))
    model = volumes.volume_problem(Team(), volume)[1]
    monkeypatch.setattr(Contest, "alternative", a_dumbbell)
    solved(Team(), volume, out=str(tmp_path), **{"search.starts": 2, "refine.floor": False})
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["ambiguous"], summary["verdict"]) == (True, "unreliable")
    assert "Another body that fits" in (tmp_path / "report.html").read_text()
    along_x = mrcfile.read(tmp_path / "alternative.mrc").sum((0, 1))
    assert along_x[len(along_x) // 2] < 0.5 * along_x.max()  # its waist
