"""Finding the hits: the order of the steps. Functions that take a team are collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import Origin, Reason, Shots
from speden_hpc.hits import keep
from speden_hpc.hits.blocks import Blocks
from speden_hpc.hits.calibration import Calibration, calibrate, may_have_pedestal
from speden_hpc.hits.gallery import Gallery, gallery_of
from speden_hpc.hits.runs import Run, runs_of
from speden_hpc.hits.screening import faults_of
from speden_hpc.hits.survey import Survey, Wanted, samples_of, surveyed
from speden_hpc.io.files.hits_h5 import append, append_events
from speden_hpc.model.values import obeys_friedel
from speden_hpc.observations.from_frames import no_pixel_error
from speden_hpc.parallel.team import Team
from speden_hpc.settings.run import Settings

T = TypeVar("T")

GALLERIES = 4
"""The size comes from so many runs, spread over all."""
FIRST_VALUES = 1 << 26
FIRST_FRAMES = (32, 1500)
"""A first look reads so many pixel values, within these numbers of frames."""
EVENTS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Found:
    """The same on every rank. Arrays have a row for each chosen frame."""

    shots: Shots
    blocks: Blocks
    photons: Array
    reasons: Array
    """Blanks are among them only once the hits are stored."""
    surveys: list[Survey]
    galleries: tuple[Gallery, ...] = ()

    @property
    def changes_nothing(self) -> bool:
        is_plain = all(survey.beam is None and survey.sorter is None for survey in self.surveys)
        return is_plain and self.blocks.calibrations[0].histogram is None and not self.reasons.any()

    @property
    def size(self) -> float | None:
        sizes = [gallery.sizes.diameter for gallery in self.galleries if gallery.sizes]
        return float(f"{np.median(sizes):.3g}") if sizes else None


def may_have_hits(shots: Shots, settings: Settings) -> bool:
    """Whether these are recorded frames whose values may be photons."""
    is_stated = settings.data.quantity in ("intensity", "amplitude") or shots.quantity == "amplitude"
    is_recorded = shots.layout == "frames" and shots.count > 1 and shots.photons is None
    return is_recorded and not (is_stated or shots.has_sigmas or settings.bragg)


def find_hits(
    team: Team, shots: Shots, settings: Settings, folder: Path | None, poll: Callable[[], None]
) -> Found | None:
    """None if the frames are not in whole photons, or form no runs. `folder` keeps the pass's blocks."""
    with team.together():
        runs = runs_of(shots.segments(), s_max_of(settings))
    if not runs or not all(len(run.pixels) for run in runs):
        return None
    is_counted, calibrations = shots.quantity == "counts", None
    if not is_counted or (
        settings.data.quantity is None and team.on_root(lambda: may_have_pedestal(runs[0]))
    ):
        calibrations = _calibrations(team, runs)
    calibrations = calibrations or ([Calibration()] * len(runs) if is_counted else None)
    if calibrations is None:
        return None
    blocks = Blocks(runs, calibrations, folder)
    marks = blocks.read_all(team, poll)
    faults = faults_of(marks) * (settings.shots.junk is not False)
    found = Found(shots, blocks, marks["photons"].copy(), faults, [])
    return replace(found, surveys=_dealt(team, range(len(runs)), partial(_survey, found, settings), poll))


def with_galleries(team: Team, found: Found, settings: Settings, poll: Callable[[], None]) -> Found:
    def gallery(number: int) -> Gallery:
        frames = _samples(found, number)[0]
        return gallery_of(number, found.surveys[number], frames, found.blocks, settings.seed)

    picks = np.unique(np.linspace(0, len(found.surveys) - 1, GALLERIES).round().astype(int)).tolist()
    return replace(found, galleries=tuple(_dealt(team, picks, gallery, poll)))


def first_frames(shots: Shots, times: int = 1) -> Shots:
    """So many times those of a first look. Only their `segments` may be read."""
    segments, left = [], times * int(np.clip(FIRST_VALUES // len(shots.detector.good), *FIRST_FRAMES))
    for segment in shots.segments():
        if (count := min(left, segment.count)) > 0:
            rows: dict[str, Any] = {
                name: column[:count]
                for name, column in vars(segment).items()
                if isinstance(column, np.ndarray)
            }
            segments.append(replace(segment, count=count, **rows))
        left -= count
    count = sum(segment.count for segment in segments)
    return replace(
        shots,
        count=count,
        segments=lambda: segments,
        numbers=None,
        stored_count=None,
        reasons=None,
        origins=(Origin(shots.name, count),),
    )


def first_hits(shots: Shots, settings: Settings) -> Found | None:
    """Of the first frames alone, on one process. Blanks are not marked."""
    found = find_hits(Team(), first_frames(shots), settings, None, lambda: None)
    return found and with_galleries(Team(), found, settings, lambda: None)


def s_max_of(settings: Settings) -> float:
    return np.inf if settings.resolution is None else 1 / settings.resolution


def store_hits(
    team: Team, found: Found, size: float | None, s_max: float, file: h5py.File | None
) -> tuple[Found, bool]:
    """Only the first rank has the `file`. Also returns whether pixels were added up."""
    shots, runs, reasons = found.shots, found.blocks.runs, found.reasons.copy()
    numbers = np.arange(shots.count) if shots.numbers is None else shots.numbers
    bins, sides = zip(*(keep.bins_of(survey, size, s_max) for survey in found.surveys), strict=True)
    if not all(map(len, bins)):
        raise no_pixel_error(shots.name, s_max)

    def take(kept: keep.Kept) -> None:
        assert file is not None
        number, frames = kept.block.run, kept.block.frames
        if not frames.start:
            keep.store_detector(file, number, found.surveys[number], bins[number], sides[number])
        reasons[runs[number].first :][frames.start : frames.stop] = kept.reasons
        keep.store_block(file, kept, numbers[runs[number].first :], runs[number].column("stretches"))

    keep.keep_hits(team, found.blocks, found.surveys, bins, found.reasons, take)
    team.broadcast_into(reasons, 0)
    found = replace(found, reasons=reasons)
    team.on_root(lambda: _store_frames(file, found, numbers))
    return found, max(sides) > 1


def _store_frames(file: h5py.File, found: Found, numbers: Array) -> None:
    shots = found.shots
    stored = shots.stored_count or shots.count
    reasons = np.zeros(stored, np.uint8) if shots.reasons is None else shots.reasons.copy()
    photons = np.zeros(stored, np.float32)
    reasons[numbers], photons[numbers] = found.reasons, found.photons
    append(file, {"frames/reason": reasons, "frames/photons": photons})
    for name, column in (("orientations", "quaternions"), ("scales", "scales")):
        parts = [part for run in found.blocks.runs if (part := run.column(column)) is not None]
        if parts:
            values = np.zeros((stored, *parts[0].shape[1:]))
            values[numbers] = np.concatenate(parts)
            append(file, {f"frames/{name}": values})
    for origin in shots.origins if any(origin.events for origin in shots.origins) else ():
        for start in range(0, origin.count, EVENTS_AT_ONCE):
            stop = min(start + EVENTS_AT_ONCE, origin.count)
            append_events(file, origin.events(start, stop) if origin.events else [""] * (stop - start))


def _dealt(team: Team, items: Sequence[int], work: Callable[[int], T], poll: Callable[[], None]) -> list[T]:
    results: list[T] = []
    for first in range(0, len(items), team.size):
        poll()
        with team.together():
            mine = [work(item) for item in items[first : first + team.size][team.rank :][:1]]
        results += [result for part in team.gather_all(mine) for result in part]
    return results


def _calibrations(team: Team, runs: Sequence[Run]) -> list[Calibration] | None:
    """A run with too few photons to show its gain takes that of the others."""
    found = _dealt(team, range(len(runs)), lambda k: calibrate(runs[k]), lambda: None)
    if not any(found):
        return None
    gain = float(np.median([each.gain for each in found if each]))
    found = _dealt(team, range(len(runs)), lambda k: found[k] or calibrate(runs[k], gain), lambda: None)
    return [each for each in found if each] if all(found) else None


def _samples(found: Found, number: int) -> tuple[Array, Array]:
    run = found.blocks.runs[number]
    own = slice(run.first, run.first + run.count)
    return samples_of(found.blocks, number, found.photons[own], found.reasons[own] == Reason.USED)


def _survey(found: Found, settings: Settings, number: int) -> Survey:
    run, asked = found.blocks.runs[number], settings.shots
    fits, quaternions = asked.cycles > 0, run.column("quaternions")
    wanted = Wanted(
        centre=fits
        and asked.shift is not False
        and obeys_friedel(settings.density)
        and not run.segments[0].has_centre,
        blanks=fits and asked.junk is not False,
        stray_light=fits and asked.background is not False and run.detector.background is None,
        has_random_views=quaternions is None or _are_random(quaternions),
        seed=settings.seed,
    )
    sample, bright = (found.blocks.chosen(number, frames) for frames in _samples(found, number))
    return surveyed(run.detector, sample, bright, wanted)


def _are_random(quaternions: Array) -> bool:
    """Whether no axis of the particle prefers a direction across the beam, as it does in a tilt series."""
    rotations = matrices_of(quaternions[:: 1 + len(quaternions) // 4096])
    across = rotations[:, 0] + 1j * rotations[:, 1]
    moments = np.einsum("fi,fj->ij", across, across) / len(across)
    return bool(np.linalg.norm(moments) < 0.1 + 4 / np.sqrt(len(across)))
