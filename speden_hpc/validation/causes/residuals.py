"""What the map leaves unexplained in the frames, by shot and across the detector."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import REJECTED_BELOW
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.inputs import count_pixel_values
from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.shots import junk
from speden_hpc.refinement.shots.fit import FittedFrames, fit_frames
from speden_hpc.refinement.shots.frames import PixelFrames, frames_of
from speden_hpc.refinement.shots.reference import WIDEST, map_reference
from speden_hpc.refinement.shots.unknowns import Unknowns
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.solved import Solved

FEWEST_SHOTS = 10
"""With fewer, what stays still on the detector cannot be told from speckles."""
SAMPLED_VALUES = 1_000_000
FEWEST_SAMPLED, MOST_SAMPLED = 40, 1000
HALF_SIDE = int(WIDEST) + 1
SIDE = 2 * HALF_SIDE + 1
"""Of the grid of Shannon pixels in which the detector's residuals are summed."""
MAP_ERROR = 0.5
"""A pixel is weighted as if its prediction had this relative error, so that no speckle decides alone."""
STANDARD_ERRORS = 4.0
MOST_STILL = 0.5
"""Sound shots reached 0.4 in the training runs."""
CLEARLY_WORSE = 5.0
"""The log-odds against being one well-placed particle at which a shot counts as fitting badly."""
MOST_MISFITTING = 0.3
"""Of the shots that are used. Junk alone gave over 0.4 in the training runs, and other faults under 0.15."""


@dataclass(frozen=True)
class Residuals:
    """Noise alone makes both zero."""

    still: float
    """The largest relative excess that one Shannon pixel of the detector has over its ring, in all shots,
    less `STANDARD_ERRORS`."""
    misfitting: float
    """The share of the used shots that fit far worse than the typical one."""


def residuals_of(solved: Solved) -> Residuals | None:
    """From a sample of the shots; None if they are too few. Collective."""
    data, shots = solved.data, solved.shots
    if shots is None or shots.layout != "frames" or shots.count < FEWEST_SHOTS:
        return None
    reference = map_reference(data, solved.model, solved.final.estimate)
    each = max(1, count_pixel_values(shots, data.about.s_max) // shots.count)
    sums = np.zeros((3, SIDE**2))
    likelihoods = []
    for batch in Stream(data.team, shots).sample(
        int(np.clip(SAMPLED_VALUES // each, FEWEST_SAMPLED, MOST_SAMPLED))
    ):
        for frames in frames_of(batch, shots.quantity, data, reference):
            if len(frames := _used(frames, data)):
                start = Unknowns.of(data.parameters, batch, frames.shots, data.about.size)
                fitted = fit_frames(frames, start, reference, solved.fit.flaws)
                sums += _patch_sums(frames, fitted)
                likelihoods.append(vars(fitted.likelihoods).values())
    parts = [part for parts in data.team.gather_all([list(part) for part in likelihoods]) for part in parts]
    if not parts:
        return None
    whole = junk.Likelihoods(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    by_kind = whole.by_kind(whole.typical_rung())
    misfitting = float(np.mean(by_kind.max(1) - by_kind[:, junk.SINGLE] > CLEARLY_WORSE))
    return Residuals(_still_excess(data.team.sum_array(sums)), misfitting)


def _used(frames: PixelFrames, data: Dataset) -> PixelFrames:
    weights = data.parameters.weights
    return frames if weights is None else frames[weights[frames.shots] >= REJECTED_BELOW]


def _patch_sums(frames: PixelFrames, fitted: FittedFrames) -> Array:
    """For each Shannon pixel, over the shots: the weighted residual, its square, and the typical count."""
    unknowns, inner = fitted.optimum.unknowns, frames.pixels.inner
    expected = frames.signal(unknowns.scales, fitted.optimum.linearised.intensity) + frames.stray(
        unknowns.levels
    )
    typical = frames.signal(unknowns.scales, frames.pixels.radial_mean) + frames.stray(unknowns.levels)
    weight = 1 / (1 + MAP_ERROR**2 * typical)
    patches = (np.rint(frames.pixels.vectors[:2, :inner].T).astype(int) + HALF_SIDE) @ [SIDE, 1]
    cells = (patches + SIDE**2 * np.arange(len(frames))[:, None]).ravel()
    residual, due = (
        np.bincount(cells, (weight * values)[:, :inner].ravel(), len(frames) * SIDE**2).reshape(-1, SIDE**2)
        for values in (frames.counts - expected, np.maximum(expected, typical))
    )
    # The second term is photon noise, which a patch with no photons would otherwise seem to lack.
    return np.array([residual.sum(0), np.maximum(residual**2, due * weight.mean()).sum(0), due.sum(0)])


def _still_excess(sums: Array) -> float:
    """A ring's median is left out, since an error of the map at that resolution stays still too."""
    measured = sums[2] > 0
    residual, squares, due = sums[:, measured]
    excess, error = residual / due, np.sqrt(squares) / due
    rings = np.rint(np.hypot(*(np.indices((SIDE, SIDE)) - HALF_SIDE))).ravel()[measured]
    for ring in np.unique(rings):
        excess[rings == ring] -= np.median(excess[rings == ring])
    return float(np.max(np.abs(excess) - STANDARD_ERRORS * error, initial=0))


def detector_warnings(residuals: Residuals | None) -> list[str]:
    if residuals is None or residuals.still <= MOST_STILL:
        return []
    return [
        "A background or bad pixels are left unfitted: beyond noise, one place on the detector is "
        f"{100 * residuals.still:.0f} % off the prediction in all shots.\n"
        "Give --set shots.background=true or data.background, or mask the place that `speden inspect` shows."
    ]


def misfit_checks(residuals: Residuals | None) -> list[Check]:
    if residuals is None:
        return []
    passed = residuals.misfitting <= MOST_MISFITTING
    finding = (
        f"{100 * residuals.misfitting:.0f} % of the shots that were used fit far worse than the rest; "
        f"a perfect map leaves 0 %, and {100 * MOST_MISFITTING:.0f} % is allowed."
    )
    finding = finding if passed else f"The shots are largely junk, or wrongly oriented. {finding}"
    advice = "Choose single hits with data.shots, or give --set shots.junk=true --set orient.refine=true."
    return [Check("The shots show one particle", passed, finding, advice, residuals.misfitting)]
