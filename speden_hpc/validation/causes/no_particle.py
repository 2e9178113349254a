"""Frames that hold only noise."""

from speden_hpc.validation.evidence import Check

LEAST_FALL = 2.0
"""Flat noise gives 1, and a particle over 100 unless a wide beamstop hides its bright middle."""


def falls_with_angle(fall: float) -> Check:
    """Flat noise is the pattern of a point, which every start finds and which predicts more flat noise."""
    passed = fall >= LEAST_FALL
    finding = (
        f"The mean intensity falls {fall:,.1f}-fold from the beam to the edge; {LEAST_FALL:g}-fold is needed."
    )
    finding = finding if passed else f"The frames seem to hold only noise. {finding}"
    advice = "Check with `speden inspect` that the frames hold a particle, and give data.background."
    return Check("The data show a particle", passed, finding, advice, fall)
