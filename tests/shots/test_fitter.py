from dataclasses import replace

import numpy as np

from speden_hpc.diffraction.rotations import quaternions_of
from speden_hpc.intensity.sources import merged_intensity
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.stream import Stream
from speden_hpc.shots import junk
from speden_hpc.shots.survey import Sample
from tests.support.flawed import cleaned_shots, flawed

HALF_TURN = np.diag([-1.0, -1.0, 1.0])
QUARTER_TURN = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


def test_a_relocated_shot_returns_to_its_given_orientation_unless_that_is_wrong():
    """On a nearly flat Ewald sphere, the half turn about the beam fits as well as the truth."""
    now = cleaned_shots(Team(), flawed(wavelength=0.05))
    sample = Sample(Stream(Team(), now.shots), now.data.split, now.data.about.s_max, now.settings)
    intensity = sample.scored(merged_intensity(now.data, 1.0), now.fit.table)[0]
    frames = sample.frames[np.arange(20)]
    true, was_wrong = frames.rotations, (np.arange(20) % 2 == 1)[:, None, None]
    frames = replace(frames, rotations=np.where(was_wrong, QUARTER_TURN @ true, true))
    moved = quaternions_of(np.where(was_wrong, true, HALF_TURN @ true))
    rows = ShotTable(now.fit.table.scales[:20], orientations=moved, relocated=np.ones(20))
    for part, shots in sample.fitter(intensity, sample.source.background(), now.fit.flaws, True).fitted(
        frames, rows
    ):
        found, stays = shots.posterior, was_wrong[part, 0, 0]
        np.testing.assert_array_equal(found.is_searched, stays)
        np.testing.assert_allclose(found.rotations[~stays], true[part][~stays], atol=1e-6)
        np.testing.assert_allclose(found.rotations[stays], true[part][stays], atol=np.radians(2))


def test_junk_is_proven_by_one_certain_shot_or_many_likely_ones_but_not_where_nothing_fits():
    def is_proven(*junk_odds, good=200):
        return junk.is_proven(Team(), np.r_[np.full(good, 1e-3), junk_odds])

    assert is_proven(1e12) and is_proven(*[1e4] * 10)
    assert not is_proven(1e4) and not is_proven(*[50] * 100)
    assert is_proven(*[1e12] * 300) and not is_proven(*[1e12] * 300, good=10)
