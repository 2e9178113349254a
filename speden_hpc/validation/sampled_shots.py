"""The shots that are looked at one by one, and the run that each belongs to."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.intensity.sources import intensity_radius
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.stream import Stream
from speden_hpc.settings.run import OrientSettings, ShotSettings
from speden_hpc.shots.survey import Sample

FEWEST_SHOTS = 10
"""With fewer, what stays still on the detector cannot be told from speckles."""
PARTS, MOST_RUNS = 4, 16
"""One file counts as so many runs in a row, and more files than the second number are taken in groups."""


def sample_of(solved: Solved) -> Sample | None:
    """With settings under which its survey may find any flaw. None if the shots are too few. Collective."""
    data, shots = solved.data, solved.shots
    if shots is None or shots.layout != "frames" or shots.count < FEWEST_SHOTS:
        return None
    open_to_all = {
        "shots": ShotSettings(),
        "orient": OrientSettings(refine=None if solved.fit.flaws.lost else False),
    }
    s_max = min(data.about.s_max, intensity_radius(data) / data.about.size)
    return Sample(Stream(data.team, shots), data.split, s_max, solved.settings.model_copy(update=open_to_all))


def runs_of(shots: Shots, numbers: Array) -> tuple[Array, int]:
    """For the shots with these numbers, and how many runs there are."""
    if (files := len(shots.origins)) < 2:
        parts = min(PARTS, shots.count // FEWEST_SHOTS or 1)
        return numbers * parts // shots.count, parts
    stored = numbers if shots.numbers is None else shots.numbers[numbers]
    file = np.searchsorted(np.cumsum([origin.count for origin in shots.origins]), stored, "right")
    return file * min(files, MOST_RUNS) // files, min(files, MOST_RUNS)
