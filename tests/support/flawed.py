"""Small sets of flawed shots, and how far fitted orientations are from the true ones."""

import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc.method.begin import begin
from speden_hpc.method.reconstruct import merge
from speden_hpc.method.stages import Stages
from speden_hpc.runtime.store import Store
from tests.support.problems import settings_for, simulation

ALL_FLAWS = {"angle_error": 4, "misoriented": 0.1, "background": 0.3, "junk": 0.15, "size_spread": 0.04}


def flawed(**flaws):
    shared = {"shots": 160, "photons": 2e4, "resolution": 5, "beamstop": 0.8, "fluence_spread": 0.5}
    return simulation("chain:150:1", **shared | flaws)


def cleaned_shots(team, made, shots=None, **changes):
    """The data and the fitted flaws, before there is any map."""
    run = Stages(Store(team))
    return merge(begin(shots or made.shots(), settings_for(made, **changes), run), run)


def degrees_off(quaternions, truth):
    found, true = (Rotation.from_quat(q, scalar_first=True) for q in (quaternions, truth.orientations))
    return np.degrees((found * true.inv()).magnitude())
