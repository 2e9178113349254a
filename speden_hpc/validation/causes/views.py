"""Directions in reciprocal space that the shots have not measured."""

import numpy as np

from speden_hpc.observations.completeness import SampledShells, measured_voxels
from speden_hpc.phasing.open_modes import DIRECTIONS
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.half_fsc import CONE_COSINE, in_cone

LEAST_COMPLETENESS = 0.3
"""One view gave up to 0.27 in the training runs, whose particles are small. Larger ones give less."""
LEAST_IN_CONE = 0.6
"""Of the completeness in all directions. Evenly spread views stay above it from about ten shots on."""


def views_check(sampled: SampledShells, flat: bool) -> Check:
    """From one direction, starts agree on a projection and fill in its depth alike."""
    completeness = sampled.overall
    passed = completeness >= LEAST_COMPLETENESS
    finding = f"The completeness is {100 * completeness:.0f} %; {100 * LEAST_COMPLETENESS:.0f} % is needed."
    if flat:
        cause, advice = (
            "Too much of the pattern is missing.",
            "Check the mask, or give a coarser --resolution.",
        )
    else:
        cause = "The shots show the particle from too few views."
        advice = (
            "Add shots in other orientations, or solve one as a projection with --set data.layout=pattern."
        )
    finding = finding if passed else f"{cause} {finding}"
    return Check("The shots cover reciprocal space", passed, finding, advice, completeness)


def missing_view_warnings(data: Dataset, sampled: SampledShells) -> list[str]:
    """For data that are complete enough as a whole. Collective."""
    about = data.about
    if about.flat or sampled.overall < LEAST_COMPLETENESS:
        return []
    voxels = measured_voxels(data.team, data.observations.vectors, about.size, about.s_max, about.friedel)
    counts = data.team.sum_array(np.array([in_cone(voxels, axis).sum() for axis in DIRECTIONS]))
    by_cone = counts / ((1 - CONE_COSINE) * sampled.possible.sum())
    if by_cone.min() >= LEAST_IN_CONE * sampled.overall:
        return []
    axis = ", ".join(f"{part:.2g}" for part in DIRECTIONS[by_cone.argmin()])
    return [
        f"Views are missing: the data are {100 * sampled.overall:.0f} % complete, but only "
        f"{100 * by_cone.min():.0f} % about the direction ({axis}).\nThe map may be smeared along it. "
        "Add shots with the beam at right angles to that direction."
    ]
