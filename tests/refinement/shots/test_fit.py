from dataclasses import replace

import numpy as np

from speden_hpc.parallel.team import Team
from speden_hpc.refinement.shots.fit import fit_from_present
from speden_hpc.refinement.shots.frames import frames_of
from speden_hpc.refinement.shots.reference import merged_reference
from speden_hpc.refinement.shots.unknowns import Unknowns
from tests.support.flawed import cleaned_shots, flawed

HALF_TURN = np.diag([-1.0, -1.0, 1.0])
QUARTER_TURN = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


def test_a_relocated_shot_returns_to_its_given_orientation_unless_that_is_wrong():
    """On a nearly flat Ewald sphere, the half turn about the beam fits as well as the truth."""
    made = flawed(wavelength=0.05)
    data, fit = cleaned_shots(Team(), made)
    reference, batch = merged_reference(data), next(made.shots().batches(0, 20))
    frames = next(frames_of(batch, "counts", data, reference))
    true = frames.rotations
    was_wrong = (np.arange(len(frames)) % 2 == 1)[:, None, None]
    frames = replace(frames, rotations=np.where(was_wrong, QUARTER_TURN @ true, true))
    start = Unknowns.of(data.parameters, batch, frames.shots, data.about.size)
    start = Unknowns(start.values, np.where(was_wrong, true, HALF_TURN @ true), np.ones(len(frames), bool))
    found = fit_from_present(frames, start, reference, fit.flaws).optimum.unknowns
    np.testing.assert_array_equal(found.relocated, was_wrong.ravel())
    np.testing.assert_allclose(found.rotations[::2], true[::2], atol=1e-6)
    np.testing.assert_allclose(found.rotations[1::2], true[1::2], atol=np.radians(2))  # fitted to photons
