"""A single pattern that was solved about another centre than its own."""

import numpy as np

from speden_hpc.diffraction.beam_centre import match_friedel_mates
from speden_hpc.diffraction.shots import Shots, SparseFrames
from speden_hpc.validation.evidence import Check

MOST_OFFSET = 0.2
"""In Shannon pixels. At 0.6, the measured gold rod's radii were up to 24 % off while its starts agreed."""


def centre_checks(shots: Shots, size: float) -> list[Check]:
    """For a density that obeys Friedel's law. Empty unless the data show another centre than was used."""
    batch = next(shots.batches(0, 1))
    detector, frames = batch.detector, batch.frames
    if detector.picture is None or isinstance(frames, SparseFrames):
        return []
    places = detector.picture[detector.good]
    image = np.full(detector.picture.max(0) + 1, np.nan)
    image[tuple(places.T)] = frames[0, detector.good]
    friedel = match_friedel_mates(lambda start, stop: image[start:stop], image.shape)
    plane = np.linalg.lstsq(np.c_[places, np.ones(len(places))], detector.vectors[detector.good, :2])[0]
    used = np.linalg.lstsq(plane[:2].T, -plane[2])[0]
    if not friedel.contradicts(used):
        return []
    offset = size * float(np.linalg.norm((friedel.centre - used) @ plane[:2]))
    passed = offset <= MOST_OFFSET
    finding = (
        f"Friedel symmetry puts the centre {offset:.2f} Shannon pixels from the one that was used; "
        f"{MOST_OFFSET} is allowed."
    )
    finding = finding if passed else f"The beam's centre is wrong. {finding}"
    return [Check("The pattern is centred", passed, finding, "Leave out data.centre, or correct it.", offset)]
