"""The frames of a NeXus file, which may lie in linked files, with their mask and geometry."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored, joined
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.calibrate.mask_conventions import NEXUS, with_own_mask
from speden_hpc.io.frames.flags import Flags
from speden_hpc.io.frames.stack import Stack, bare_stack
from speden_hpc.io.sources import units
from speden_hpc.io.sources.nexus.geometry import exact_text, members, read_camera, read_rotations
from speden_hpc.settings.data import DataSettings

LINKED_PART = re.compile(r"data_\d+")
"""How Eiger's master file names the frames of each data file."""


def entries_of(file: Any) -> list[Any]:
    return members(file, "NXentry")


def _signal(group: Any) -> Stored | None:
    """The frames of an NXdata or NXdetector group."""
    signal = exact_text(group.attrs.get("signal", "")) or "data"
    node = hdf5.find(group, signal, "data")
    if node is not None and not LINKED_PART.fullmatch(signal):
        return hdf5.stored(node) if node.ndim >= 2 else None
    names = sorted(
        (name for name in group if LINKED_PART.fullmatch(str(name))), key=lambda name: int(name[5:])
    )
    parts = [hdf5.stored(hdf5.require(group, name)).real() for name in names]
    if not parts:
        return None
    stacked = [part.as_one_frame() if len(part.shape) == 2 else part for part in parts]
    return joined(f"{group.file.filename}:{group.name}", stacked)


def _detectors(entry: Any) -> list[Any]:
    parents = [*members(entry, "NXinstrument"), entry]
    return [detector for parent in parents for detector in members(parent, "NXdetector")]


def _frames(path: str, entries: list[Any], member: str | None) -> tuple[Any, Stored]:
    """The entry to read, and its frames."""
    if member is not None:
        named = entries[0].file.get(member)
        signal = _signal(named) if hasattr(named, "keys") else None
        top = "/" + member.strip("/").split("/")[0]
        entry = next((each for each in entries if each.name == top), entries[0])
        return entry, signal or open_array(f"{path}:{member}")
    found = []
    for entry in entries:
        groups = (*members(entry, "NXdata"), *_detectors(entry))
        arrays = [array for group in groups if (array := _signal(group)) is not None]
        if arrays:  # a scan may also hold spectra, previews and regions of interest
            array = max(arrays, key=lambda each: (min(len(each.squeezed().shape), 3), each.size))
            if len({each.shape for each in arrays}) > 1:
                array = array.noting(f"Read {array.name}, the largest signal; name another as {path}:/NAME.")
            found.append((entry, array))
    if len(found) > 1:
        names = ", ".join(entry.name for entry, _ in found[:6])
        raise InputError(
            f"{path} has frames in {len(found)} entries: {names}.\n"
            f"Name those to read, as in {found[0][1].name}"
        )
    return found[0] if found else (entries[0], open_array(path))


def _detector_of(entry: Any, frames: Stored) -> Any:
    """The detector that holds these frames, or else the entry's only one."""
    detectors = _detectors(entry)
    if len(detectors) > 1:
        own = [(each, hdf5.find(each, "data")) for each in detectors]
        named = [each for each, data in own if data is not None and frames.name.endswith(data.name)]
        detectors = named or [each for each, data in own if data is not None and data.shape == frames.shape]
    return detectors[0] if len(detectors) == 1 else None


def _with_masks(stack: Stack, detector: Any, options: DataSettings) -> Stack:
    specific = detector.get("detectorSpecific")
    names = [name for name in detector if re.fullmatch(r"pixel_mask(_\d+)?", str(name))]
    nodes = [hdf5.find(detector, name) for name in names] or [hdf5.find(specific, "pixel_mask")]
    for node in nodes:
        if node is not None:
            stack = with_own_mask(stack, hdf5.stored(node), NEXUS, options)
    lowest = hdf5.scalar(detector, "underload_value")
    highest = hdf5.scalar([detector, specific], "saturation_value", "countrate_correction_count_cutoff")
    if options.flag_values is not None or not (highest or lowest):
        return stack
    flags = Flags(below=lowest or -np.inf, above=highest or np.inf)
    return masks.without_values(stack, flags.pixels).noting(
        f"Values outside the detector's range, {flags.below:g} to {flags.above:.10g}, are left out "
        "(data.flag_values)."
    )


def read_nexus(path: str, file: Any, member: str | None, options: DataSettings) -> Stack:
    entry, frames = _frames(path, entries_of(file), member)
    stack = bare_stack(frames, "NeXus", path)
    detector = _detector_of(entry, frames)
    if detector is None:
        return stack
    stack = _with_masks(replace(stack, name=path if member is None else stack.name), detector, options)
    if options.detector is None:
        stack = replace(stack, camera=read_camera(path, detector, stack.count, stack.shape, options.distance))
    if options.wavelength is None:
        holders = [*members(entry, "NXinstrument", "NXsample"), entry]
        # An NXsource is left aside: its energy is that of the storage ring.
        beams = [beam for each in holders for beam in members(each, "NXbeam", "NXmonochromator")]
        wavelengths, notes = units.read_wavelengths(path, beams, [], stack.count)
        stack = replace(stack, camera=replace(stack.camera, wavelength=wavelengths)).noting(*notes)
    if options.orientations is None and options.angles is None:
        stack = replace(stack, quaternions=read_rotations(entry, stack.count))
    return stack
