"""From the stacks that readers yield, and the settings, to one data set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Batch, Layout, Shots
from speden_hpc.io.containers.lazy_array import Stored, sides
from speden_hpc.io.containers.limits import MOST_SHOTS, check_limit
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.calibrate.frame_statistics import Survey, survey
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames
from speden_hpc.io.frames.file_batches import Part
from speden_hpc.io.frames.locate import grid_geometry, pixel_geometry
from speden_hpc.io.frames.locate.binning import Bins
from speden_hpc.io.frames.orientation_tables import Orientations
from speden_hpc.io.frames.shot_selection import Choice, choose, chosen_shots, own_orientations
from speden_hpc.io.frames.stack import Stack, frame_reader, is_constant
from speden_hpc.settings.data import DataSettings

ORIENTATIONS = "the orientations (--orientations FILE, or --set data.angles=FILE for a rotation series)"


@dataclass(frozen=True)
class Extras:
    """What the user gives beside the frames, already opened."""

    orientations: Orientations | None = None
    mask: Stored | None = None
    dark: Stored | None = None
    background: Stored | float | None = None
    files: tuple[str, ...] = ()


def _layout(name: str, stacks: Sequence[Stack], oriented: bool, options: DataSettings) -> Layout:
    stack, chosen = stacks[0], len(chosen_shots(name, sum(each.count for each in stacks), options))
    could_be_volume = len(stacks) == 1 and len(stack.shape) == 2 and stack.entries is None
    if (options.layout or stack.layout) == "volume":
        if not could_be_volume or options.binning > 1:
            raise InputError(
                f"a volume is one array with three axes, and is not binned; {name} has frames of "
                f"{sides(stack.shape)}.\nGive one such array, with no data.binning."
            )
        return "volume"
    if options.layout == "pattern" and chosen > 1:
        raise InputError(f"a pattern is one frame, but {name} has {chosen}.\nChoose one: --set data.shots=0.")
    if options.layout is not None:
        return options.layout
    if chosen == 1 and not oriented:
        return "pattern"
    bare = (
        could_be_volume
        and not (oriented or stack.layout or options.shots)
        and pixel_geometry.lacking(stack, options)
    )
    return "volume" if bare and 2 * stack.count >= min(stack.shape) > 1 else "frames"


def _refuse_unknowns(name: str, stacks: Sequence[Stack], oriented: bool, options: DataSettings) -> None:
    for stack in stacks:
        missing = [] if options.cell and len(stack.shape) == 2 else pixel_geometry.lacking(stack, options)
        if missing := missing + [ORIENTATIONS] * (not oriented):
            other = "" if oriented else " Or solve one frame as a pattern: --set data.shots=0."
            if not oriented and len(stacks) == 1 and stack.layout is None and len(stack.shape) == 2:
                other += " If it is a volume: --set data.layout=volume."
            raise InputError(
                f"{name} holds {sum(each.count for each in stacks)} frames of {sides(stack.shape)} pixels, "
                f"but not all that is needed to use them.\nGive {'; '.join(missing)}.{other}"
            )


def _with_extras(stack: Stack, first: int, total: int, extras: Extras, options: DataSettings) -> Stack:
    """`first` is the number of the stack's first shot among the `total` of all inputs."""

    def own(array: Stored) -> Stored:
        if is_constant(array, total, stack.shape):
            return array
        rows = array.squeezed()
        return replace(
            rows, shape=(stack.count, *rows.shape[1:]), read=lambda a, b: rows.read(first + a, first + b)
        )

    if stack.detector is not None:
        good = stack.detector.good
        stack = replace(stack, good=good if stack.good is None else good & stack.good)
    if extras.mask is not None:
        if options.mask_bits is None:
            rule, note = masks.by_polarity(extras.mask, options)
            stack = replace(stack, notes=(*stack.notes, note))
        else:
            rule = masks.by_bits(options.mask_bits)
        stack = masks.with_mask(stack, own(extras.mask), rule)
    if extras.dark is not None:
        stack = replace(stack, dark=frame_reader(own(extras.dark), stack.count, stack.shape))
    converted = stack.dark or options.gain or options.threshold is not None
    if stack.entries is not None and (converted or stack.bad or options.quantity == "amplitude"):
        raise InputError(
            f"{stack.name} already holds photons, under one mask for all frames.\n"
            "Leave out data.dark, data.gain, data.threshold, data.quantity and any mask for each frame."
        )
    return masks.with_rectangles(stack, options)


def _background(stack: Stack, background: Stored | float | None) -> Array | None:
    if not isinstance(background, Stored):
        return None if background is None else np.full(stack.pixels, background)
    return frame_reader(background, 1, stack.shape)(0, 1)[0].astype(float)


def _part(
    stack: Stack, choice: Choice, layout: Layout, seen: Survey, extras: Extras, options: DataSettings
) -> Part:
    mean = seen.means.get(stack.shape)
    if layout == "pattern" and mean is not None:
        stack = replace(stack, good=np.isfinite(mean.picture).ravel())
    values = CalibratedFrames(stack, options, seen.quantity, seen.unit)

    def planes(start: int, stop: int) -> Array:
        return values.exact(np.arange(start, stop)).reshape(-1, *stack.shape)

    if layout == "volume":
        geometry = grid_geometry.volume_geometry(stack, options, planes, choice.shots)
    else:
        geometry = pixel_geometry.place_frames(stack, options, choice.shots, mean, layout == "pattern")
    background = _background(stack, extras.background)
    part = Part(values, geometry, choice.shots, choice.quaternions, choice.scales, background)
    if options.binning > 1:
        detector = part.unbinned(int(choice.shots[0]))
        if detector.picture is None:
            raise InputError(f"the pixels of {stack.name} have no rows and columns.\nLeave out data.binning.")
        part.bins = Bins(detector, stack.shape, options.binning)
    return part


def _split(choice: Choice, first: int, count: int) -> Choice:
    own = slice(*np.searchsorted(choice.shots, [first, first + count]))
    quaternions, scales = (
        None if each is None else each[own] for each in (choice.quaternions, choice.scales)
    )
    return Choice(choice.shots[own] - first, quaternions, scales)


def _remarks(stack: Stack, layout: Layout, choice: Choice, seen: Survey, options: DataSettings) -> list[str]:
    unoriented, guessed = choice.quaternions is None, not (options.quantity or stack.quantity)
    negative = any(np.mean(mean.picture < 0) > 0.1 for mean in seen.means.values())
    remarks = {
        f"To solve these frames, give {ORIENTATIONS}.": layout == "frames" and unoriented,
        "One oriented shot is solved in three dimensions; data.layout=pattern gives its projection.": (
            layout == "frames" and not unoriented and len(choice.shots) == 1 and options.layout is None
        ),
        "The array is taken as a volume with axes z, y, x, not as frames (data.layout).": (
            layout == "volume" and not (options.layout or stack.layout)
        ),
        "Many values are negative: if this is a density map, it goes with --start, not as the input.": (
            negative and stack.format == "MRC"
        ),
        f"The values are divided by {seen.unit:g} to fit single precision.": seen.unit != 1,
        "The values are not photon counts, and are taken as intensities (data.quantity).": (
            seen.quantity == "intensity" and guessed
        ),
    }
    return [remark for remark, applies in remarks.items() if applies]


def assemble(
    stacks: Sequence[Stack], options: DataSettings, extras: Extras, need_orientations: bool
) -> Shots:
    name = stacks[0].name + f" and {len(stacks) - 1} more" * (len(stacks) > 1)
    firsts = np.cumsum([0, *(stack.count for stack in stacks)]).tolist()
    check_limit(name, "shots", firsts[-1], MOST_SHOTS)
    if options.sigma == "paper":
        raise InputError(f"data.sigma=paper is for reflection lists, which {name} is not.\nLeave it out.")
    found = extras.orientations or own_orientations(name, stacks)
    layout = _layout(name, stacks, found is not None, options)
    if layout == "frames" and need_orientations:
        _refuse_unknowns(name, stacks, found is not None, options)
    choice = choose(name, stacks, found if layout == "frames" else None, options)
    chosen = [
        (_with_extras(stack, first, firsts[-1], extras, options), own)
        for stack, first in zip(stacks, firsts, strict=False)
        if (own := _split(choice, first, stack.count)).shots.size
    ]
    if any(stack.sigmas is None for stack, _ in chosen):
        options = options.model_copy(update={"sigma": "none"})
    seen = survey(name, [(stack, own.shots) for stack, own in chosen], options)
    parts = [_part(stack, own, layout, seen, extras, options) for stack, own in chosen]
    if len({part.geometry.in_angstroms for part in parts}) > 1:
        raise InputError(f"of {name}, only some have a geometry.\nGive files of one kind.")
    responses, reaches = zip(*(part.extremes() for part in parts), strict=True)
    for part in parts:
        part.response_unit, part.latest = max(responses), parts[0].latest
    notes = [note for part in parts for note in (*part.values.stack.notes, *part.geometry.notes)]
    notes += [*choice.notes, *_remarks(stacks[0], layout, choice, seen, options)]
    starts = np.cumsum([0, *(len(part.shots) for part in parts)]).tolist()

    def batches(start: int, stop: int) -> Iterator[Batch]:
        for part, first in zip(parts, starts, strict=False):
            yield from part.batches(max(start - first, 0), min(stop - first, len(part.shots)), first)

    return Shots(
        name=name,
        format=" + ".join(dict.fromkeys(stack.format for stack in stacks)),
        count=starts[-1],
        quantity=seen.quantity,
        layout=layout,
        unit="angstrom" if parts[0].geometry.in_angstroms else "pixel",
        reach=max(reaches),
        detector=parts[0].detector(int(parts[0].shots[0])),
        batches=batches,
        has_scales=choice.scales is not None,
        has_sigmas=parts[0].values.has_sigmas,
        files=tuple(dict.fromkeys([*(path for stack in stacks for path in stack.files), *extras.files])),
        notes=tuple(dict.fromkeys(notes)),
        has_orientations=layout != "frames" or found is not None,
        numbers=choice.shots if starts[-1] < firsts[-1] else None,
        stored_count=firsts[-1] if starts[-1] < firsts[-1] else None,
    )
