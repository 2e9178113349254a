"""Frames that hold only noise."""

from dataclasses import replace

import numpy as np

from speden_hpc.observations.wilson import WilsonProfile
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.validation.evidence import Check

LEAST_FALL = 2.0
"""Flat noise gives 1, and a particle over 100 unless a wide beamstop hides its bright middle."""


def falls_with_angle(data: Dataset, has_fitted_background: bool) -> Check:
    """Flat noise is the pattern of a point, which every start finds and which predicts more flat noise."""
    about, profile = data.about, data.profile
    if has_fitted_background:  # fitted to flat noise, it leaves a rest of any shape
        profile = WilsonProfile.of(
            data.team, replace(data.observations, background=None), about.size, about.s_max
        )
    inner, outer = profile.falling(np.array([0, about.s_max]))
    fall = float(inner / outer)
    passed = fall >= LEAST_FALL
    finding = (
        f"The mean intensity falls {fall:,.1f}-fold from the beam to the edge; {LEAST_FALL:g}-fold is needed."
    )
    finding = finding if passed else f"The frames seem to hold only noise. {finding}"
    advice = "Check with `speden inspect` that the frames hold a particle, and give data.background."
    return Check("The data show a particle", passed, finding, advice, fall)
