"""What was fitted for each shot, as the columns of `shots.csv` and as the report shows it."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import quaternions_of
from speden_hpc.diffraction.shots import REJECTED_BELOW, Batch, Shots, SparseFrames
from speden_hpc.diffraction.sparse import frame_numbers
from speden_hpc.observations.from_frames import known_scales, usable_pixels
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.reconstruction import Merged, Solved
from speden_hpc.reduction.stream import Stream
from speden_hpc.validation.evidence import Cycle, ShotEvidence, Spread
from speden_hpc.validation.previews import SHOWN_SHOTS, detector_picture, shot_fits

MOST_SHOWN = 20_000
"""The report's histograms are of so many shots, from all through the run."""


def shot_columns(team: Team, shots: Shots, fitted: ShotTable) -> dict[str, Array]:
    """This rank's rows of `shots.csv`, after the first column. Collective."""
    stream = Stream(team, shots)
    given = np.zeros((len(stream.owners.mine), 6), np.float32)
    for batch, _ in stream.batches("Listing shots", ShotTable()):
        rows = given[batch.first - stream.owners.mine.start :][: len(batch)]
        rows[:] = np.c_[quaternions_of(batch.rotations), known_scales(batch), _totals(batch)]
    orientations = given[:, :4] if fitted.orientations is None else fitted.orientations
    table = dict(zip("wxyz", orientations.T, strict=True))
    table["scale"] = given[:, 4] if fitted.scales is None else given[:, 4] * fitted.scales
    table["weight"] = np.ones(len(given), np.float32) if fitted.weights is None else fitted.weights
    more = {"background_level": fitted.levels, "size": fitted.sizes}
    if fitted.orientations is not None and shots.has_orientations:
        cosines = np.abs(np.einsum("fi,fi->f", orientations, given[:, :4], dtype=float))
        table["rotated_by"] = np.degrees(2 * np.arccos(np.minimum(cosines, 1))).astype(np.float32)
    if fitted.shifts is not None:
        more["shift_sx"], more["shift_sy"] = fitted.shifts.T
    more["orientation_error"] = fitted.errors
    more["class"] = (table["weight"] >= REJECTED_BELOW) * np.float32(shots.particle)
    more["photons"] = given[:, 5]
    return table | {name: column for name, column in more.items() if column is not None}


def _totals(batch: Batch) -> Array:
    frames, good = batch.frames, batch.detector.good
    if isinstance(frames, SparseFrames):
        return np.bincount(frame_numbers(frames), frames.counts * good[frames.pixels], len(batch))
    return np.nan_to_num(frames) @ good.astype(np.float32)


def shown_rows(now: Merged) -> ShotTable:
    """The same on every rank. Collective."""
    return now.fit.table.gathered(Slabs(now.data.team, now.data.about.shots), _shown_shots(now))


def _shown_shots(now: Merged) -> Array:
    return np.arange(0, now.data.about.shots, -(-now.data.about.shots // MOST_SHOWN))


def shot_evidence(solved: Solved, shots: Shots, columns: dict[str, Array]) -> ShotEvidence | None:
    """None if no more than scales were fitted. Collective."""
    data, fit, numbers = solved.data, solved.fit, _shown_shots(solved)
    if not fit.flaws.beyond_scales:
        return None
    owners, rows = Slabs(data.team, shots.count), shown_rows(solved)
    scales, weights, turns = (
        owners.gathered(columns[name], numbers) if name in columns else None
        for name in ("scale", "weight", "rotated_by")
    )
    assert scales is not None and weights is not None
    good, by_scale = weights >= REJECTED_BELOW, np.argsort(-scales, kind="stable")
    best, rejected = numbers[by_scale[good[by_scale]]], numbers[by_scale[~good[by_scale]]]
    shown = rejected[np.linspace(0, len(rejected) - 1, min(SHOWN_SHOTS, len(rejected))).astype(int)]
    background = None
    if _has_stray_light(solved):
        used, given = usable_pixels(shots.detector, data.about.s_max), shots.detector.background
        total = np.sum([part for part in (fit.table.background, given) if part is not None], axis=0)
        background = detector_picture(shots.detector, used, total[used])
    shifts = None if rows.shifts is None else np.linalg.norm(rows.shifts, axis=1) * data.about.size
    of_good_shots = (
        ("scale", "", rows.scales),
        ("background level", "", rows.levels),
        ("orientation change", "degrees", turns),
        ("relative size", "", rows.sizes),
        ("beam shift", "Shannon pixels", shifts),
    )
    spreads = [
        Spread(name, unit, np.where(good, x, np.nan)) for name, unit, x in of_good_shots if x is not None
    ]
    return ShotEvidence(
        fitted=fit.flaws.names,
        spreads=(*spreads, *([] if rows.weights is None else [Spread("weight", "", rows.weights)])),
        background=background,
        background_share=background_share(solved),
        best=shot_fits(solved, best[:SHOWN_SHOTS].tolist()),
        rejected=shot_fits(solved, shown.tolist()),
        rejected_count=int(data.team.sum(np.sum(columns["weight"] < REJECTED_BELOW))),
        cycles=tuple(
            Cycle(
                ", ".join(["map" if cycle.against_map else "no map", *cycle.fitted]),
                cycle.free_deviance,
                cycle.kept,
            )
            for cycle in fit.cycles
        ),
    )


def _has_stray_light(now: Merged) -> bool:
    """Whether any was fitted, in finding the hits or since."""
    shots = now.shots
    with_hits = shots is not None and shots.photons is not None and shots.detector.background is not None
    with_tilts = now.series is not None and now.series.tilts.background is not None
    return with_hits or with_tilts or now.fit.table.background is not None


def background_share(now: Merged) -> float | None:
    """Of the photons in the good shots; None if no background was fitted. Collective."""
    observations = now.data.observations
    if not _has_stray_light(now) or observations.background is None:
        return None
    sums = [
        np.sum(observations.weight * x, dtype=float)
        for x in (observations.background, observations.intensity)
    ]
    stray, total = now.data.team.sum_array(np.array(sums))
    return float(stray / total)
