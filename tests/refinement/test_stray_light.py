import numpy as np
import pytest

from speden_hpc.model.estimate import Estimate
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.multistart import phase
from speden_hpc.priors.priors import Priors
from speden_hpc.refinement.stray_light import StrayLight, with_stray_light
from speden_hpc.runtime.store import Store
from tests.support import patterns

BRIEF = {"search.starts": 2, "search.prior": "solid"}


def stray_light(x, y):
    """Photons in a pixel, 7 % in all: a halo, and a streak at 30°."""
    s = np.hypot(x, y)
    return 20 * np.exp(-6 * s) + 4 * np.exp(-(((x / 2 - y * 0.866) / 0.02) ** 2)) / (s + 0.05) ** 2


@pytest.mark.mpi
def test_a_halo_and_a_streak_are_found_in_a_ccd_frame(team):
    frame = patterns.on_ccd(patterns.intensity() + stray_light(patterns.X, patterns.Y))
    data, model, settings = patterns.pattern_problem(team, frame)
    store = Store(team)
    x, y, _ = model.lattice.coordinates(team)
    start = Estimate(patterns.projection(x, y).astype(model.dtype), model.b_factor)
    lit = with_stray_light(data, model, Priors(), settings, start, store)
    assert np.degrees(store.recall("stray light", StrayLight).angles[0]) == pytest.approx(30, abs=2)
    observations = lit.observations
    found = (observations.background - data.observations.background) * data.amplitude_unit**2 / patterns.GAIN
    true = stray_light(*observations.vectors[:, :2].T)
    cross, *norms = team.sum_array(np.array([found @ true, found @ found, true @ true]))
    assert cross / np.sqrt(np.prod(norms)) > 0.8
    assert 0.5 < cross / norms[1] < 2


def test_none_is_fitted_to_photon_counts_unless_that_is_asked_for():
    frame, team = patterns.counted(patterns.intensity()), Team()
    for asked in (None, True):
        changes = BRIEF | {
            "search.iterations": 20,
            "refine.iterations": 2,
            "read.fit_pattern_background": asked,
        }
        data, model, settings = patterns.pattern_problem(team, frame, **changes)
        start = Estimate(phase(data, model, settings, Starts(2), Store(team)).density, model.b_factor)
        lit = with_stray_light(data, model, Priors(), settings, start, Store(team))
        assert (lit.observations.background is not None) == bool(asked)


def test_three_flares_of_different_widths_are_found():
    def flares(x, y):
        s, angle = np.hypot(x, y), np.arctan2(y, x)
        lobes = (
            np.exp(-((np.angle(np.exp(1j * (angle - at))) / width) ** 2))
            for at, width in ((0.4, 0.1), (2.0, 0.3), (-2.2, 0.06))
        )
        return sum(lobes) * 1.5 / (s + 0.05) ** 2

    team = Team()
    frame = patterns.counted(patterns.intensity() + flares(patterns.X, patterns.Y))
    data, model, settings = patterns.pattern_problem(team, frame, **{"read.fit_pattern_background": True})
    start = Estimate(
        patterns.projection(*model.lattice.coordinates(team)[:2]).astype(model.dtype), model.b_factor
    )
    with_stray_light(data, model, Priors(), settings, start, store := Store(team))
    angles = np.array(store.recall("stray light", StrayLight).angles)
    assert np.abs(angles[:, None] - [0.4, 2.0, np.pi - 2.2]).min(0).max() < 0.1
