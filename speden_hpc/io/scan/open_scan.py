"""From the frames of a scan to `Shots` whose scattering vectors are measured from the Bragg peak."""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.containers.lazy_array import split_member
from speden_hpc.io.containers.numbering import in_numeric_order, refuse_gaps
from speden_hpc.io.containers.open_array import container_of
from speden_hpc.io.containers.text import text_head
from speden_hpc.io.frames.calibrate.extras import Extras
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.open_shots import read_extras, read_stacks
from speden_hpc.io.scan.beamline import Beamline, read_beamline, with_beamline
from speden_hpc.io.scan.fields import read_fields
from speden_hpc.io.scan.frames import ScanFrames, check_stacks, read_frames
from speden_hpc.io.scan.geometry import ARM, ROCKING, locate_scan, unused_conventions
from speden_hpc.io.scan.monitor import read_monitor
from speden_hpc.io.scan.motors import Motors, frames_in, hdf5_motors, is_fio, read_fio
from speden_hpc.io.scan.parts import Parts
from speden_hpc.io.scan.peak import Peak, blocks_of, even_background, find_peak
from speden_hpc.io.scan.sampling import Sampling, from_geometry, on_array_axes, useful_s_max
from speden_hpc.io.scan.several import scans_among
from speden_hpc.io.scan.spec import is_spec, read_spec
from speden_hpc.io.scan.spots import find_spots, given_spots
from speden_hpc.io.sources.bare_arrays import read_bare
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.run import Settings
from speden_hpc.settings.scan import BEAMLINES, ScanSettings

MOST_SPOTS_NAMED = 4
EDGE_WIDTHS = 3.0
"""A peak that is fewer r.m.s. widths from the edge of the scan is cut off."""


def only_one(scans: Sequence[Shots]) -> Shots:
    if len(scans) > 1:
        raise InputError(
            f"{scans[0].name} and {scans[1].name} are different scans, which only a solve takes together.\n"
            "Give one at a time; if they are the parts of one, give --set scan.several=false."
        )
    return scans[0]


@np.errstate(all="ignore")  # a header may hold anything; what comes of it is checked
def open_scans(settings: Settings) -> list[Shots]:
    """Read the window round each peak into memory. Nothing is communicated: every rank calls this."""
    logs = [name for name in settings.inputs if _holds_motors(name)]
    names = [name for name in settings.inputs if name not in logs]
    logs = list(dict.fromkeys([*logs, *filter(None, [settings.scan.spec])]))
    options, beamline = settings.data, _beamline(settings.scan)
    names = in_numeric_order(names) if options.file_order == "numeric" else names
    as_frames = options.model_copy(update={"layout": options.layout or "frames"})
    if beamline and beamline.frames and all(container_of(split_member(name)[0]) == "HDF5" for name in names):
        stacks = [read_bare(frames_in(name, beamline.frames), as_frames) for name in names]
    else:
        stacks = read_stacks(names, as_frames)
    for key, tables in (("scan", settings.scan.by_file), ("data", options.by_file)):
        if strays := [own.name for own in tables if not any(own.is_for(stack.name) for stack in stacks)]:
            raise InputError(
                f"{key}.by_file names {strays[0]}, which is none of the inputs.\nCorrect the name."
            )
    groups, scans = scans_among(stacks, settings.series or settings.scan.several), []
    if not names or len(logs) not in (0, 1, len(groups)):
        raise InputError(
            f"the inputs are {len(logs)} SPEC files and {len(names)} others.\n"
            "Give the frames, and one SPEC or .fio file for all scans or for each, in their order."
        )
    for group, log in zip(groups, cycle(logs or [None]), strict=False):
        name = group[0].name
        scan = settings.scan.for_file(name).model_copy(update={"spec": log})
        own_settings = settings.model_copy(update={"scan": scan, "data": options.for_file(name)})
        extras = read_extras(own_settings.data, group[0].shape, rocking=True)
        scans.append(assemble_scan(group, extras, own_settings))
    return scans


def _holds_motors(name: str) -> bool:
    path = split_member(name)[0]
    head = (container_of(path) is None and text_head(path)) or ""
    return is_spec(head) or is_fio(head)


def _beamline(scan: ScanSettings) -> Beamline | None:
    return None if scan.beamline is None else read_beamline(scan.beamline)


def _motors(stacks: Sequence[Stack], scan: ScanSettings, beamline: Beamline | None) -> Motors | None:
    count, files = sum(stack.count for stack in stacks), stacks[0].files
    if scan.spec is not None:
        is_desy = is_fio(text_head(scan.spec) or "")
        return (
            read_fio(scan.spec, count)
            if is_desy
            else read_spec(scan.spec, scan.number, scan.repeat, files, count)
        )
    if len(stacks) == 1 and files and container_of(files[0]) == "HDF5":
        return hdf5_motors(stacks[0].name, count, beamline.motors if beamline else {})
    return None


@np.errstate(all="ignore")
def assemble_scan(stacks: Sequence[Stack], extras: Extras, settings: Settings) -> Shots:
    name = stacks[0].name + (f" and {len(stacks) - 1} more" if len(stacks) > 1 else "")
    check_stacks(name, stacks)
    stored = (sum(stack.count for stack in stacks), *stacks[0].shape)
    scan = settings.scan
    beamline = _beamline(scan)
    motors = _motors(stacks, scan, beamline)
    _refuse_unused(name, settings.data, scan, motors)
    options, scan, known = with_beamline(beamline, motors, settings.data, scan)
    fields = read_fields(extras, stored[1:], scan, stacks[0].flat)
    if scan.step is not None or not (scan.sample or options.angles or options.orientations):
        refuse_gaps(
            [stack.name for stack in stacks if stack.count == 1], "Give each frame's angle with data.angles."
        )

    frames = read_frames(name, stacks, fields, options, scan).noting(*known, *fields.notes, *extras.notes)
    for box in given_spots(frames, scan.spots, stored):
        frames.values[box] = np.nan
    peak = find_peak(frames.values, None if scan.peak is None else np.subtract(scan.peak, frames.corner))
    frames, background = _without_stray_light(
        frames, peak, fields.extras.background_of(stacks[0]), stored, scan
    )
    monitor = read_monitor(stacks, motors, scan, frames.shots)

    pixel = peak.centre[1:] + frames.corner
    geometry = locate_scan(name, stacks, pixel, extras.orientations, motors, options, scan)
    if geometry is None:
        cell = stored[::-1] if options.cell is None else options.cell[:3]
        sampling = on_array_axes(peak, frames.values.shape[1:], frames.shots, np.array(cell, float))
        frames = frames.noting(_note_on_axes(stored, options), *unused_conventions(options))
    elif options.cell is not None:
        raise InputError(f"{name} has a geometry, which gives its scale.\nLeave out data.cell.")
    else:
        sampling = from_geometry(frames, peak, geometry, stored[1:])
        frames = frames.noting(*geometry.notes)
    if settings.resolution is None:
        s_max = useful_s_max(frames, sampling, background, settings.size)
    else:
        s_max = 1 / settings.resolution

    parts = Parts(frames, sampling, fields.response[frames.window], background, monitor, s_max)
    files = [*(path for stack in stacks for path in stack.files), *fields.extras.files]
    files += [split_member(each)[0] for each in (scan.spec, scan.monitor_file) if each is not None]
    files += [scan.beamline] if scan.beamline and scan.beamline not in BEAMLINES else []
    notes = [*(note for stack in stacks for note in stack.notes), *frames.notes]
    if options.sigma == "paper":
        notes.append("data.sigma=paper is not used: it is for reflection lists.")
    return Shots(
        name=name,
        format=f"Bragg scan, {stacks[0].format}",
        count=len(parts.frames),
        quantity="counts" if frames.are_counts else "intensity",
        layout="volume",
        unit="pixel" if geometry is None and options.cell is None else "angstrom",
        detector=next(parts.batches(0, 1)).detector,
        batches=parts.batches,
        reach=parts.s_max,
        has_scales=monitor is not None,
        files=tuple(dict.fromkeys(files)),
        notes=(*dict.fromkeys(notes), *_notes_on_peak(frames, peak, sampling)),
        bragg_vector=None if sampling.bragg_vector is None else tuple(sampling.bragg_vector.tolist()),
        beam_vector=None if sampling.beam_vector is None else tuple(sampling.beam_vector.tolist()),
    )


def _refuse_unused(name: str, options: DataSettings, scan: ScanSettings, motors: Motors | None) -> None:
    unused = {
        "data.layout": options.layout not in (None, "frames"),
        "data.origin": options.origin == "corner",
        "--orientations find": options.orientations == "find",
        "data.binning": options.binning > 1,
        "the angles of data.cell": any(angle != 90 for angle in (options.cell or ())[3:]),
    }
    if typed := [key for key, is_typed in unused.items() if is_typed]:
        raise InputError(f"{' and '.join(typed)} cannot be used for the Bragg scan {name}.\nLeave that out.")
    if (motors is None and scan.monitor is not None) or (scan.spec is None and scan.number is not None):
        raise InputError(
            f"scan.monitor and scan.number refer to a SPEC file, and {name} comes with none.\n"
            "Give it among the inputs; a list of monitor counts goes with scan.monitor_file."
        )


def _without_stray_light(
    frames: ScanFrames, peak: Peak, given: Array | None, stored: tuple[int, ...], scan: ScanSettings
) -> tuple[ScanFrames, Array]:
    """Mask the spots of other crystals, in place. Also returns the background of the window's pixels."""
    blocks = blocks_of(frames.values, peak)
    places = []
    for box in find_spots(blocks, frames.are_counts) if scan.find_spots else ():
        spot = np.nan_to_num(frames.values[box])
        frame, row, column = np.add(np.unravel_index(spot.argmax(), spot.shape), [each.start for each in box])
        places.append(
            f"frame {frames.shots[frame]}, row {row + frames.corner[0]}, column {column + frames.corner[1]}"
        )
        frames.values[box] = np.nan
    if places:
        frames = frames.noting(
            f"Left out {len(places)} spot{'s' * (len(places) > 1)} of other crystals, at "
            f"{'; '.join(places[:MOST_SPOTS_NAMED])} (scan.find_spots)."
        )
    if given is not None:
        background = given.reshape(stored[1:])[frames.window] / frames.unit
        if not ((background >= 0) & (background < np.inf)).all():
            raise InputError(f"the background of {frames.name} is negative or not a number.\nCorrect it.")
        return frames, background
    if level := even_background(blocks):
        frames = frames.noting(
            f"An even background of {level:.2g} a pixel is added to the model (data.background)."
        )
    return frames, np.full(frames.values.shape[1:], level)


def _note_on_axes(stored: tuple[int, ...], options: DataSettings) -> str:
    scale = "data.cell gives their scale"
    if options.cell is None:
        scale = f"lengths are in pixels of the transform of all {' × '.join(map(str, stored))} values"
    return (
        f"The scan has no geometry, so frames, rows and columns are z, y and x, and {scale}. For strain, "
        f"give the energy, the distance, the pixel size, {ARM} and {ROCKING}."
    )


def _notes_on_peak(frames: ScanFrames, peak: Peak, sampling: Sampling) -> Iterator[str]:
    frame = np.interp(peak.centre[0], np.arange(len(frames.shots)), frames.shots)
    row, column = peak.centre[1:] + frames.corner
    spacing = ""
    if sampling.bragg_vector is not None:
        spacing = f", at a d-spacing of {1 / np.linalg.norm(sampling.bragg_vector):.4f} Å"
    yield f"The Bragg peak is at frame {frame:.1f}, row {row:.1f}, column {column:.1f}{spacing} (scan.peak)."
    margins = np.minimum(peak.centre, np.array(frames.values.shape) - 1 - peak.centre)
    if (margins < EDGE_WIDTHS * peak.widths).any():
        yield "The peak lies at the edge of the scan, so that one side of it is missing."
