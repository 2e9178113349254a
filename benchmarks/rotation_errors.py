"""How far found orientations are from the true ones, when the particle's frame is arbitrary."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

HALF_TURN = Rotation.from_euler("z", np.pi)
"""About the beam. Only the curvature of the Ewald sphere tells a shot from its half turn."""
CANDIDATES = 200
AGREEING_DEGREES = 25.0


@dataclass(frozen=True)
class RotationErrors:
    """In degrees."""

    median: float
    """With the half turn forgiven."""
    mean: float
    """With the half turn counted as an error."""


def rotation_errors(found, true):
    """For (N, 4) quaternions w x y z, after the rotation of the frame that most shots agree on."""
    found, true = (Rotation.from_quat(each, scalar_first=True) for each in (found, true))
    frames = np.stack([(each.inv() * true).as_quat() for each in (found, HALF_TURN * found)])
    votes = frames.reshape(-1, 4)
    least_cosine = np.cos(np.radians(AGREEING_DEGREES) / 2)
    candidates = frames[:, :CANDIDATES].reshape(-1, 4)
    frame = candidates[(np.abs(candidates @ votes.T) > least_cosine).sum(1).argmax()]
    for _ in range(3):
        frame = Rotation.from_quat(votes[np.abs(votes @ frame) > least_cosine]).mean().as_quat()
    angles = np.degrees(2 * np.arccos(np.minimum(np.abs(frames @ frame), 1)))
    return RotationErrors(float(np.median(angles.min(0))), float(angles[0].mean()))
