"""New parameters for every shot."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import quaternions_of
from speden_hpc.observations.shot_parameters import ShotParameters
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.shots import junk
from speden_hpc.refinement.shots.fit import fit_from_present, relocate, suspects
from speden_hpc.refinement.shots.flaws import Flaws
from speden_hpc.refinement.shots.frames import frames_of
from speden_hpc.refinement.shots.newton import optimum
from speden_hpc.refinement.shots.reference import Reference
from speden_hpc.refinement.shots.unknowns import LEVEL, ROTATION, SCALE, SHIFT, SIZE, Unknowns

SCALES_ERROR = 0.03
"""Where only scales are fitted, bright pixels count for more. All shots share those near the beam, while
a map can take up the error of a scale further out."""
LEAST_KEPT = 0.1
"""If a smaller share of the shots fit, the reference is at fault, and none is rejected."""
NEGLIGIBLE = 1e-3
"""A smaller weight becomes zero. A junk shot may be a thousand times brighter than a good one."""


def refit_shots(stream: Stream, data: Dataset, reference: Reference, flaws: Flaws) -> ShotParameters:
    """From the parameters of `data`, whose background is kept. Collective."""
    if not flaws.beyond_scales:
        flaws = replace(flaws, error=SCALES_ERROR)
    columns = _Columns(stream.shots.count, flaws, data.about.size)
    for batch in stream.batches("Fitting shots"):
        for frames in frames_of(batch, stream.shots.quantity, data, reference):
            start = Unknowns.of(data.parameters, batch, frames.shots, data.about.size)
            if flaws.shares is None and not flaws.lost and not start.relocated.any():
                columns.put(frames.shots, optimum(frames, start, reference, flaws).unknowns, np.ones(1))
                continue
            fitted = fit_from_present(frames, start, reference, flaws)
            if flaws.lost:
                relocate(frames, fitted, suspects(fitted, flaws.rung), reference, flaws)
            weights = np.ones(1)
            if flaws.shares is not None:
                weights = junk.probabilities(fitted.likelihoods.by_kind(flaws.rung), flaws.shares)[
                    :, junk.SINGLE
                ]
            columns.put(frames.shots, fitted.optimum.unknowns, weights * (weights > NEGLIGIBLE))
    return columns.parameters(data.team, data.parameters, reference.is_map)


class _Columns:
    """Only those that are fitted. Each rank fills in its own shots, and leaves the others zero."""

    def __init__(self, count: int, flaws: Flaws, size: float) -> None:
        widths = {
            "scales": () if flaws.fits(SCALE) else None,
            "levels": () if flaws.fits(LEVEL) else None,
            "orientations": (4,) if flaws.fits(ROTATION) or flaws.lost else None,
            "relocated": () if flaws.lost else None,
            "sizes": () if flaws.fits(SIZE) else None,
            "shifts": (2,) if flaws.fits(SHIFT) else None,
            "weights": (),
            "seen": (),
        }
        self._columns = {
            name: np.zeros((count, *width), np.float32) for name, width in widths.items() if width is not None
        }
        self._has_junk = flaws.shares is not None
        self._size = size

    def put(self, shots: Array, unknowns: Unknowns, weights: Array) -> None:
        found = {
            "scales": unknowns.scales,
            "levels": unknowns.levels,
            "orientations": quaternions_of(unknowns.rotations),
            "relocated": unknowns.relocated,
            "sizes": unknowns.sizes,
            "shifts": unknowns.values[:, SHIFT] / self._size,
            "weights": weights,
            "seen": 1,
        }
        for name, column in self._columns.items():
            column[shots] = found[name]

    def parameters(self, team: Team, before: ShotParameters, against_map: bool) -> ShotParameters:
        """The reference takes up a common scale or size, and the pattern a common level."""
        columns: dict[str, Array] = {
            name: team.sum_array(column).astype(np.float32) for name, column in self._columns.items()
        }
        unseen = columns.pop("seen") == 0
        if columns["weights"][~unseen].mean() < LEAST_KEPT:
            columns["weights"] = (~unseen).astype(np.float32)
        weights = columns["weights"] if self._has_junk else columns.pop("weights")
        background = before.background
        for name in columns.keys() & {"scales", "sizes", "levels"}:
            mean = np.average(columns[name], weights=weights) if weights.any() else 1
            if name == "levels" and background is None:
                mean = 1  # of a given background, which has no pattern to take it up
            columns[name] = np.where(unseen, 1, columns[name] / (mean or 1)).astype(np.float32)
        if columns.keys() >= {"levels", "scales"} and not against_map:
            columns["levels"] = _without_trend(columns["levels"], columns["scales"], weights)
        if "orientations" in columns:
            columns["orientations"][unseen, 0] = 1
        if "relocated" in columns:
            columns["relocated"] = columns["relocated"] > 0
        return ShotParameters(**columns, background=background, half=before.half)


def _without_trend(levels: Array, scales: Array, weights: Array) -> Array:
    """Merged shots take up a background that follows the scale, so only a map can tell of one."""
    (variance, covariance), _ = np.cov(scales, levels, aweights=weights + NEGLIGIBLE, ddof=0)
    return np.maximum(levels - covariance / (variance or 1) * (scales - 1), 0).astype(np.float32)
