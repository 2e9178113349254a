"""Taking the stacks that were read through the steps calibrate and locate, to one data set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Batch, Detector, Layout, Origin, Shots
from speden_hpc.io.containers.limits import MOST_SHOTS, check_limit
from speden_hpc.io.frames.calibrate.extras import Extras, with_extras
from speden_hpc.io.frames.calibrate.frame_statistics import Survey, survey
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames
from speden_hpc.io.frames.calibrate.sampling import Selection, select
from speden_hpc.io.frames.calibrate.screening import screen
from speden_hpc.io.frames.file_batches import FileShots
from speden_hpc.io.frames.layout import ORIENTATIONS, joined_planes, layout_of, refuse_incomplete
from speden_hpc.io.frames.locate import pixel_geometry
from speden_hpc.io.frames.locate.binning import Bins
from speden_hpc.io.frames.locate.typed_values import refuse_unused
from speden_hpc.io.frames.orientation_tables import Orientations
from speden_hpc.io.frames.segments import segments_of
from speden_hpc.io.frames.shot_selection import (
    Choice,
    choose,
    chosen_shots,
    own_orientations,
    reasons_of,
    with_geometry,
)
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings, are_ranges

Need = bool | Literal["or find"]
"""Whether frames must come with their camera and orientations; `or find` asks only for the camera."""
NOT_COUNTS = "The values are not photon counts, and are taken as intensities (data.quantity)."
MOST_NOTES = 40
"""With many files, each may have a note of its own."""
MANY_NEGATIVE = 0.1
"""An MRC file with a larger share of negative values is more likely a density than an intensity."""


@dataclass(frozen=True)
class _Calibrated:
    selections: list[Selection]
    frames: list[CalibratedFrames]
    """One for each selection."""
    choice: Choice
    survey: Survey
    notes: list[str]


def assemble(
    stacks: Sequence[Stack], options: DataSettings, extras: Extras, need_orientations: Need
) -> Shots:
    name = stacks[0].name + (f" and {len(stacks) - 1} more" if len(stacks) > 1 else "")
    total = sum(stack.count for stack in stacks)
    if options.layout == "volume":
        stacks = joined_planes(name, stacks)
    check_limit(name, "shots", total, MOST_SHOTS)
    if options.sigma == "paper":
        raise InputError(f"data.sigma=paper is for reflection lists, which {name} is not.\nLeave it out.")
    origins = tuple(Origin(stack.name, stack.count, stack.events) for stack in stacks)
    shots = chosen_shots(name, origins, options)
    asked_to_find = options.orientations == "find"
    orientations = None if asked_to_find else extras.orientations or own_orientations(name, stacks, options)
    layout = layout_of(name, stacks, len(shots), asked_to_find or orientations is not None, options)
    if layout == "frames" and need_orientations:
        refuse_incomplete(name, stacks, orientations is not None or need_orientations == "or find", options)
    for stack in stacks:
        refuse_unused(stack, layout, options.for_file(stack.name))

    calibrated = _calibrate(name, stacks, shots, layout, orientations, extras, options)
    files, s_max = _locate(name, calibrated, layout, extras, options, total)

    notes = [note for file in files for note in (*file.frames.stack.notes, *file.geometry.notes)]
    notes = list(dict.fromkeys(notes))
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [f"{len(notes) - MOST_NOTES} more notes on single files are not shown."]
    notes += [*extras.notes, *calibrated.notes, *_remarks(stacks[0], layout, calibrated, options)]
    series = _Series(files)
    listing = [] if options.shots is None or are_ranges(options.shots) else [options.shots]
    all_used = series.count == total
    return Shots(
        name=name,
        format=" + ".join(dict.fromkeys(stack.format for stack in stacks)),
        count=series.count,
        quantity=calibrated.survey.quantity,
        layout=layout,
        unit="angstrom" if files[0].geometry.in_angstroms else "pixel",
        reach=s_max,
        detector=series.first_detector,
        batches=series.batches,
        has_scales=calibrated.choice.scales is not None,
        has_sigmas=files[0].frames.has_sigmas,
        files=tuple(
            dict.fromkeys([*(path for stack in stacks for path in stack.files), *extras.files, *listing])
        ),
        notes=tuple(dict.fromkeys(notes)),
        has_orientations=layout != "frames" or orientations is not None,
        numbers=None if all_used else calibrated.choice.shots,
        stored_count=None if all_used else total,
        origins=origins,
        reasons=None if all_used else reasons_of(total, shots, calibrated.choice.shots),
        segments=list if any(file.blanks for file in files) else partial(segments_of, files),
    )


def _calibrate(
    name: str,
    stacks: Sequence[Stack],
    shots: Array,
    layout: Layout,
    orientations: Orientations | None,
    extras: Extras,
    options: DataSettings,
) -> _Calibrated:
    """Decide which shots and pixels are measurements, and what their values are."""
    total = sum(stack.count for stack in stacks)
    selections = with_extras(select(stacks, shots), total, extras, options)
    screened = screen(name, selections, layout, options)
    shots, notes = with_geometry(screened.selections, options)
    stated = [stack.scales for stack in stacks if stack.scales is not None]
    scales = np.concatenate(stated) if len(stated) == len(stacks) else None
    choice = choose(name, total, scales, shots, orientations if layout == "frames" else None, options)
    selections = [own for each in screened.selections if (own := each.among(choice.shots)).shots.size]
    if any(each.stack.sigmas is None for each in selections):
        options = options.model_copy(update={"sigma": "none"})
    seen = survey(name, selections, options)
    frames = []
    for each in selections:
        stack = each.stack
        if layout == "pattern" and stack.shape in seen.means:
            stack = replace(stack, good=np.isfinite(seen.means[stack.shape].picture).ravel())
        frames.append(CalibratedFrames(stack, options.for_file(stack.name), seen.quantity, seen.unit))
    return _Calibrated(selections, frames, choice, seen, [*screened.notes, *notes, *choice.notes])


def _locate(
    name: str, calibrated: _Calibrated, layout: Layout, extras: Extras, options: DataSettings, total: int
) -> tuple[list[FileShots], float]:
    """Give each file its geometry. Also returns s_max."""
    files: list[FileShots] = []
    for selection, frames in zip(calibrated.selections, calibrated.frames, strict=True):
        stack = frames.stack
        mean = calibrated.survey.means.get(stack.shape)
        last = files[-1].frames if files else None
        if last and last.options == frames.options and pixel_geometry.are_placed_alike(stack, last.stack):
            geometry = files[-1].geometry
        else:
            geometry = pixel_geometry.locate(frames, selection.shots, mean, layout)
        choice = calibrated.choice.within(selection.first, stack.count)
        blanks = extras.of(stack).blanks_of(selection, total)
        background = (
            extras.of(stack).background_of(stack) if blanks is None else blanks(0, 1)[0].astype(float)
        )
        file = FileShots(frames, geometry, choice, background, blanks)
        if options.binning > 1:
            file = replace(file, bins=Bins(stack, file.unbinned(int(choice.shots[0])), options.binning))
        files.append(file)
    if len({file.geometry.in_angstroms for file in files}) > 1:
        raise InputError(f"of {name}, only some have a geometry.\nGive files of one kind.")
    responses, edges = zip(*(file.extremes() for file in files), strict=True)
    largest = max(responses)
    return [replace(file, response_unit=largest) for file in files], max(edges)


class _Series:
    """The shots of all files, one after another."""

    def __init__(self, files: Sequence[FileShots]) -> None:
        self.files = files
        self.firsts = np.cumsum([0, *(len(file.choice.shots) for file in files)]).tolist()
        self.count = self.firsts[-1]
        # Batches that share a geometry share one object, and many files take no more memory than one.
        self.detector_of = lru_cache(maxsize=1)(lambda file, shot: files[file].detector(shot))
        self.first_detector: Detector = self.detector_of(0, int(files[0].choice.shots[0]))

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        for number, file in enumerate(self.files):
            first, end = self.firsts[number : number + 2]
            detector_of = partial(self.detector_of, number)
            yield from file.batches(max(start, first) - first, min(stop, end) - first, first, detector_of)


def _remarks(stack: Stack, layout: Layout, calibrated: _Calibrated, options: DataSettings) -> Iterator[str]:
    choice = calibrated.choice
    seen = calibrated.survey
    if layout == "frames" and choice.quaternions is None:
        if options.orientations != "find":
            yield f"These frames come without {ORIENTATIONS}."
    elif layout == "frames" and len(choice.shots) == 1 and options.layout is None:
        yield "One oriented shot is solved in three dimensions; data.layout=pattern gives its projection."
    if layout == "pattern" and (options.orientations or options.angles):
        yield "A pattern is solved in its own plane, so its orientation is not used."
    if layout == "volume" and not (options.layout or stack.layout):
        yield "The array is taken as a volume with axes z, y, x, not as frames (data.layout)."
    if stack.format == "MRC" and any(
        np.mean(each.picture < 0) > MANY_NEGATIVE for each in seen.means.values()
    ):
        yield "Many values are negative: if this is a density map, it goes with --start, not as the input."
    if seen.unit != 1:
        yield f"The values are divided by {seen.unit:g} to fit single precision."
    if seen.quantity == "intensity" and not (options.quantity or stack.quantity):
        yield NOT_COUNTS
