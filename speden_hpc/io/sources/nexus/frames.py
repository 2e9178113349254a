"""The frames of a NeXus file, which may lie in linked files, with their mask and geometry."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored, joined
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.stack import Stack, bare_stack
from speden_hpc.io.sources import units
from speden_hpc.io.sources.nexus import values
from speden_hpc.io.sources.nexus.chains import Chains, exact_text, members
from speden_hpc.io.sources.nexus.geometry import read_camera, read_rotations
from speden_hpc.settings.data import DataSettings

LINKED_PART = re.compile(r"data_\d+")
"""How Eiger's master file names the frames of each data file."""
STOPPED = "as when a collection is stopped early; the others are read"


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
    planned = len(names)
    while len(names) > 1 and group.get(names[-1]) is None:
        names.pop()
    parts = [hdf5.stored(hdf5.require(group, name)).real() for name in names]
    if not parts:
        return None
    numbers = [int(name[5:]) for name in names]
    if numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        parts[0] = parts[0].noting(f"The data files of {group.file.filename} skip some numbers.")
    if len(parts) < planned:
        parts[0] = parts[0].noting(
            f"The last {planned - len(parts)} of {planned} data files are missing, {STOPPED}."
        )
    stacked = [part.as_one_frame() if len(part.shape) == 2 else part for part in parts]
    return joined(f"{group.file.filename}:{group.name}", stacked)


def _detectors(entry: Any) -> list[Any]:
    parents = [*members(entry, "NXinstrument"), entry]
    return [detector for parent in parents for detector in members(parent, "NXdetector")]


def _frames(path: str, entries: list[Any], member: str | None) -> tuple[Any, Any, Stored]:
    """The entry to read, the group that holds its frames, and those."""
    if member is not None:
        named = entries[0].file.get(member)
        signal = _signal(named) if hasattr(named, "keys") else None
        top = "/" + member.strip("/").split("/")[0]
        entry = next((each for each in entries if each.name == top), entries[0])
        return (
            entry,
            named.parent if hdf5.is_dataset(named) else named,
            signal or open_array(f"{path}:{member}"),
        )
    found = []
    for entry in entries:
        groups = (*members(entry, "NXdata"), *_detectors(entry))
        arrays = {array: group for group in groups if (array := _signal(group)) is not None}
        if arrays:  # a scan may also hold spectra, previews and regions of interest
            array = max(arrays, key=lambda each: (min(len(each.squeezed().shape), 3), each.size))
            group = arrays[array]
            if len({each.shape for each in arrays}) > 1:
                array = array.noting(f"Read {array.name}, the largest signal; name another as {path}:/NAME.")
            found.append((entry, group, array))
    if len(found) > 1:
        names = ", ".join(entry.name for entry, *_ in found[:6])
        raise InputError(
            f"{path} has frames in {len(found)} entries: {names}.\n"
            f"Name those to read, as in {found[0][2].name}"
        )
    return found[0] if found else (entries[0], None, open_array(path))


def _detector_of(entry: Any, frames: Stored) -> Any:
    """The detector that holds these frames, or else the entry's only one."""
    detectors = _detectors(entry)
    if len(detectors) > 1:
        own = [(each, hdf5.find(each, "data")) for each in detectors]
        named = [each for each, data in own if data is not None and frames.name.endswith(data.name)]
        detectors = named or [each for each, data in own if data is not None and data.shape == frames.shape]
    return detectors[0] if len(detectors) == 1 else None


def _beams(stack: Stack, entry: Any, chains: Chains, options: DataSettings) -> Stack:
    holders = [*members(entry, "NXinstrument", "NXsample"), entry]
    if options.wavelength is None:
        # An NXsource is left aside: its energy is that of the storage ring.
        beams = [beam for each in holders for beam in members(each, "NXbeam", "NXmonochromator")]
        wavelengths, notes = units.read_wavelengths(stack.files[0], beams, [], stack.count)
        stack = replace(stack, camera=replace(stack.camera, wavelength=wavelengths)).noting(*notes)
    attenuators = [each for holder in holders for each in members(holder, "NXattenuator")]
    node = hdf5.find(attenuators, "attenuator_transmission")
    if node is not None and len(shares := chains.by_frame(node)) > 1:
        stack = replace(stack, scales=shares).noting(f"{node.name} gives each frame's share of the beam.")
    return stack


def read_nexus(path: str, file: Any, member: str | None, options: DataSettings) -> Stack:
    entry, group, frames = _frames(path, entries_of(file), member)
    if (detector := _detector_of(entry, frames)) is None:
        return values.with_scaling(bare_stack(frames, "NeXus", path), [group])
    chains = Chains(0, is_cut_short=any(STOPPED in note for note in frames.notes))
    frames, channel = values.one_channel(frames, group, detector, options.channel)
    stack = bare_stack(frames, "NeXus", path)
    stack, chains.count = replace(stack, name=path if member is None else stack.name), stack.count
    holders = [
        each for each in (channel, detector, detector.get("detectorSpecific")) if hasattr(each, "keys")
    ]
    stack = values.with_flat_field(values.with_masks(stack, holders, options), holders)
    stack = _beams(values.with_scaling(stack, [group]), entry, chains, options)
    if options.detector is None:
        camera = read_camera(chains, detector, stack.shape, options.distance)
        stack = replace(stack, camera=replace(camera, wavelength=stack.camera.wavelength))
        if camera.panels is not None:
            stack = masks.without(stack, camera.panels.is_on_none)
    if (place := hdf5.numbers(detector, "translation/distance")) is not None and place.size == 3:
        stack = replace(stack, place=_pixel_of(path, place.ravel()))
    if options.orientations is None and options.angles is None:
        stack = replace(stack, quaternions=read_rotations(chains, entry))
    return stack.noting(*chains.notes)


def _pixel_of(path: str, place: Array) -> tuple[int, int]:
    """A Lambda detector gives each module's x and y in pixels."""
    if not (np.abs(place[:2]) < 1 << 14).all():
        raise InputError(f"the module in {path} has no usable translation.\nCorrect it.")
    return round(place[1]), round(place[0])
