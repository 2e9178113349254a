"""What was fitted for each shot, as a table and as the report shows it."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import quaternions_of
from speden_hpc.diffraction.shots import REJECTED_BELOW, Shots
from speden_hpc.method.macrocycles import ShotModel
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.from_frames import known_scales, usable_pixels
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.stream import Stream
from speden_hpc.validation.evidence import Cycle, ShotEvidence, Spread
from speden_hpc.validation.previews import SHOWN_SHOTS, detector_picture, shot_fits


def shot_table(data: Dataset, shots: Shots) -> dict[str, Array]:
    """The columns of `shots.csv` after the first. Collective."""
    given = np.zeros((shots.count, 5), np.float32)
    for batch in Stream(data.team, shots).batches("Listing shots"):
        given[batch.first : batch.first + len(batch)] = np.c_[
            quaternions_of(batch.rotations), known_scales(batch)
        ]
    given = data.team.sum_array(given).astype(np.float32)
    fitted = data.parameters
    orientations = given[:, :4] if fitted.orientations is None else fitted.orientations
    table = dict(zip("wxyz", orientations.T, strict=True))
    table["scale"] = given[:, 4] if fitted.scales is None else given[:, 4] * fitted.scales
    table["weight"] = np.ones(shots.count, np.float32) if fitted.weights is None else fitted.weights
    if fitted.orientations is not None:
        cosines = np.abs(np.einsum("fi,fi->f", orientations, given[:, :4], dtype=float))
        table["rotated_by"] = np.degrees(2 * np.arccos(np.minimum(cosines, 1)))
    if fitted.levels is not None:
        table["background_level"] = fitted.levels
    if fitted.sizes is not None:
        table["size"] = fitted.sizes
    if fitted.shifts is not None:
        table["shift_sx"], table["shift_sy"] = fitted.shifts.T
    return table


def shot_evidence(
    data: Dataset,
    model: DensityModel,
    shots: Shots,
    fit: ShotModel,
    estimate: Estimate,
    table: dict[str, Array],
) -> ShotEvidence | None:
    """None if no more than scales were fitted. Collective."""
    if not fit.flaws.beyond_scales:
        return None
    good = table["weight"] >= REJECTED_BELOW
    by_scale = np.argsort(-table["scale"], kind="stable")
    best, rejected = by_scale[good[by_scale]], by_scale[~good[by_scale]]
    shown = rejected[np.linspace(0, len(rejected) - 1, min(SHOWN_SHOTS, len(rejected))).astype(int)]
    background = data.parameters.background
    if background is not None:
        used = usable_pixels(shots.detector, data.about.s_max)
        given = shots.detector.background
        background = detector_picture(
            shots.detector, used, background[used] + (0 if given is None else given[used])
        )
    return ShotEvidence(
        fitted=fit.flaws.names,
        spreads=_spreads(data, table, good),
        background=background,
        background_share=background_share(data),
        best=shot_fits(data, model, shots, estimate, best[:SHOWN_SHOTS].tolist()),
        rejected=shot_fits(data, model, shots, estimate, shown.tolist()),
        rejected_count=len(rejected),
        cycles=tuple(
            Cycle(
                ("map" if cycle.against_map else "no map") + "".join(f", {name}" for name in cycle.fitted),
                cycle.free_deviance,
                cycle.kept,
            )
            for cycle in fit.cycles
        ),
    )


def background_share(data: Dataset) -> float | None:
    """Of the photons in the good shots; None if no background was fitted. Collective."""
    observations = data.observations
    if data.parameters.background is None or observations.background is None:
        return None
    sums = [
        np.sum(observations.weight * x, dtype=float)
        for x in (observations.background, observations.intensity)
    ]
    stray, total = data.team.sum_array(np.array(sums))
    return float(stray / total)


def _spreads(data: Dataset, table: dict[str, Array], good: Array) -> tuple[Spread, ...]:
    fitted = data.parameters
    shifts = None if fitted.shifts is None else np.linalg.norm(fitted.shifts, axis=1) * data.about.size
    of_good_shots = (
        ("scale", "", fitted.scales),
        ("background level", "", fitted.levels),
        ("orientation change", "degrees", table.get("rotated_by")),
        ("relative size", "", fitted.sizes),
        ("beam shift", "Shannon pixels", shifts),
    )
    spreads = [
        Spread(name, unit, np.where(good, values, np.nan))
        for name, unit, values in of_good_shots
        if values is not None
    ]
    return (*spreads, Spread("weight", "", fitted.weights)) if fitted.weights is not None else tuple(spreads)
