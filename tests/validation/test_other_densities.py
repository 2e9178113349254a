import numpy as np
import pytest

import speden_hpc
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.settings.data import DataSettings
from speden_hpc.validation.causes.friedel import friedel_warnings
from tests.support import lobes


def warnings_for(values, **more):
    options = DataSettings(**more.pop("data", {}))
    return friedel_warnings(
        shots_from_arrays(values, options=options, **more), lobes.SIZE, 1 / lobes.RESOLUTION
    )


@pytest.mark.parametrize("photons", [0.3, 1e4])
@pytest.mark.parametrize("degrees", [0, 60, 180])
def test_only_shots_of_a_complex_density_break_friedels_law(degrees, photons):
    frames = lobes.frames(degrees, shots=200, photons=photons)
    found = warnings_for(frames.values, vectors=frames.vectors, orientations=frames.orientations)
    assert ["--density complex" in warning for warning in found] == [True] * (degrees == 60)


@pytest.mark.parametrize("degrees", [0, 90])
def test_a_volume_is_checked_too(degrees):
    cell = 3 * lobes.SIZE
    s = (np.moveaxis(np.indices((39, 39, 39)), 0, -1) - 19) / cell
    values = np.abs(lobes.factors(degrees, s)) ** 2
    assert len(warnings_for(values, data={"cell": cell, "centre": (19, 19, 19), "layout": "volume"})) == (
        degrees == 90
    )


def test_a_default_run_that_needs_negative_density_names_the_flag():
    settings = {
        "shots.cycles": 0,
        "search.starts": 8,
        "search.iterations": 200,
        "refine.iterations": 4,
        "validation.halves": False,
    }
    result = speden_hpc.solve(
        lobes.frames(180), size=lobes.SIZE, resolution=lobes.RESOLUTION, settings=settings, quiet=True
    )
    assert not result.reliable
    first, *others = ("--density real" in warning for warning in result.summary["warnings"])
    assert first and not any(others)
