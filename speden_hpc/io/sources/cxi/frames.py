"""CXI 1.6: detector frames with their geometry, masks and orientations."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import HC_JOULE_ANGSTROM
from speden_hpc.diffraction.rotations import from_direction_cosines
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored, sides
from speden_hpc.io.frames.calibrate.mask_conventions import (
    CHEETAH,
    CXI,
    EUROPEAN_XFEL,
    Convention,
    with_own_mask,
)
from speden_hpc.io.frames.stack import Camera, Stack, frame_reader, frames_of, per_shot
from speden_hpc.io.sources import units
from speden_hpc.io.sources.cxi import cheetah, pynx
from speden_hpc.io.sources.cxi.camera import read_camera
from speden_hpc.io.sources.cxi.images import as_image
from speden_hpc.settings.data import DataSettings

MOST_OTHERS_NAMED = 3


def numbered(group: Any, kind: str) -> list[Any]:
    """The groups `kind_1`, `kind_2` and so on, in order."""
    names = [
        name for name in (group if hasattr(group, "keys") else ()) if re.fullmatch(rf"{kind}_\d+", str(name))
    ]
    nodes = (hdf5.follow(group, name) for name in sorted(names, key=lambda name: int(name.rsplit("_", 1)[1])))
    return [node for node in nodes if hasattr(node, "keys")]


def is_cxi(file: Any) -> bool:
    """Some NeXus files number their entries too, but name nothing else as CXI does."""
    entries = numbered(file, "entry")
    kinds = ("data", "instrument", "image", "detector")
    return bool(entries) and ("cxi_version" in file or any(numbered(entries[0], kind) for kind in kinds))


def _members(entry: Any, kind: str) -> list[Any]:
    """Detectors and sources may stand under an instrument, under an image, or under both."""
    images = numbered(entry, "image")
    instruments = [group for parent in (entry, *images) for group in numbered(parent, "instrument")]
    return [group for parent in (*instruments, *images, entry) for group in numbered(parent, kind)]


def read_cxi(path: str, file: Any, member: str | None, options: DataSettings) -> list[Stack]:
    entries = numbered(file, "entry")
    if member is not None:
        data = hdf5.require(file, member, f"{member}/data", f"{member}/data_1/data")
        entry = file.get(member.strip("/").split("/")[0])
        return [_read_entry(path, entry if entry in entries else entries[0], data, options)]
    stacks = []
    for entry in entries:
        groups = [*numbered(entry, "data"), *_members(entry, "detector"), *numbered(entry, "image")]
        found = list(
            dict.fromkeys(data for group in groups if (data := hdf5.find(group, "data")) is not None)
        )
        if found:
            stack = _read_entry(path, entry, found[0], options)
            if others := ", ".join(f"{path}:{data.name}" for data in found[1 : 1 + MOST_OTHERS_NAMED]):
                stack = stack.noting(f"Read {found[0].name}; to read another, name it: {others}.")
            stacks.append(stack)
    if not stacks:
        raise InputError(f"{path} has no /entry_1/data_1/data, or its link is broken.\n{hdf5.listing(file)}")
    return stacks


def _holders(groups: list[Any], data: Any) -> list[Any]:
    def holds(group: Any) -> bool:
        return data.parent == group or hdf5.find(group, "data") == data

    return [group for group in groups if holds(group) or cheetah.is_version(data.parent, of=group)]


def _frames(data: Any, detectors: list[Any]) -> Stored:
    """Tell a stack of pictures from one shot on several modules."""
    array = hdf5.stored(data)
    if array.dtype.kind == "c":  # amplitudes with phases
        phased = array
        array = replace(
            phased.viewed(phased.shape, lambda a, b: np.abs(phased.read(a, b))), dtype=np.dtype(float)
        )
    axes = hdf5.words(data.attrs.get("axes")).split(":")
    corners = hdf5.find(detectors, "corner_position", "corner_positions")
    corner_axes = "" if corners is None else hdf5.words(corners.attrs.get("axes"))
    if len(array.shape) == 3 and (axes[0].startswith("module") or corner_axes.startswith("module")):
        return array.real().as_one_frame()
    if len(array.shape) == 2 and axes[0] in ("experiment_identifier", "orientation"):
        return array.real()
    if len(array.shape) > 4 or (len(array.shape) == 4 and axes[0].startswith("module")):
        raise InputError(
            f"{array.name} is {sides(array.shape)}, with axes {':'.join(axes)!r}.\n"
            "Store frames as (shot, y, x) or (shot, module, y, x)."
        )
    return array.real() if len(array.shape) == 4 else frames_of(array)


def _wavelengths(path: str, entry: Any, count: int) -> tuple[Array | None, list[str]]:
    samples = numbered(entry, "sample")
    beams = [*_members(entry, "beam"), *(beam for sample in samples for beam in numbered(sample, "beam"))]
    found, notes = units.read_wavelengths(path, beams, _members(entry, "source"), count)
    if found is None and not notes:  # where Cheetah puts what the LCLS recorded
        return units.read_wavelengths(path, [entry.file.get("LCLS")], [], count)
    return found, notes


def _quaternions(path: str, entry: Any, groups: list[Any]) -> Array | None:
    geometries = [group for sample in numbered(entry, "sample") for group in numbered(sample, "geometry")]
    cosines = hdf5.numbers([*geometries, *groups], "orientation")
    if cosines is None:
        return None
    if cosines.shape[-1] != 6 and cosines.shape[-2:] != (2, 3):
        raise InputError(
            f"the orientation in {path} is {sides(cosines.shape)}; CXI has six direction cosines a shot.\n"
            f"For another form, name the dataset: --orientations {path}:/PATH"
        )
    return from_direction_cosines(cosines.reshape(-1, 6))


def _events(groups: list[Any], count: int) -> Callable[[int, int], list[str]] | None:
    node = hdf5.find(groups, "experiment_identifier")
    if node is None or node.shape != (count,):
        return None
    path, name = node.file.filename, node.name

    def read(start: int, stop: int) -> list[str]:
        with hdf5.open_hdf5(path) as file:
            values = file[name][start:stop].tolist()
        return [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values]

    return read


def _mask_convention(entry: Any, is_cheetah: bool) -> Convention:
    if is_cheetah:
        return CHEETAH
    return EUROPEAN_XFEL if "trainId" in entry else CXI  # as EXtra-data writes a run


def _read_entry(path: str, entry: Any, data: Any, options: DataSettings) -> Stack:
    images = _holders(numbered(entry, "image"), data)
    all_detectors = _members(entry, "detector")
    holders = _holders(all_detectors, data)
    own = [data.parent, *_holders(numbered(entry, "data"), data), *images, *holders]
    detectors = holders or [*(numbered(images[0], "detector") if images else []), *all_detectors][:1]
    is_cheetah = cheetah.is_cheetah(own)
    frames = _frames(data, detectors)
    count = frames.shape[0]
    camera = Camera()
    if options.detector is None:
        camera = read_camera(path, [*own[:1], *detectors] if holders else detectors, frames.shape, is_cheetah)
    notes: list[str] = []
    if options.wavelength is None or hdf5.find(own, "counts_per_joule") is not None:
        wavelengths, notes = _wavelengths(path, entry, count)
        camera = replace(camera, wavelength=wavelengths)
    given = options.orientations is not None or options.angles is not None
    stacked = hdf5.words(data.attrs.get("axes")).split(":")[0] not in ("", "z", "y")
    stack = Stack(
        name=path,
        format="CXI",
        count=count,
        shape=frames.shape[1:],
        read=frames.read,
        layout="frames" if stacked else None,
        quantity="amplitude" if data.dtype.kind == "c" else None,
        camera=camera,
        quaternions=None if given else _quaternions(path, entry, own),
        events=_events([*own, entry], count),
        files=tuple(dict.fromkeys([path, data.file.filename, *frames.files])),
        notes=(*frames.notes, *notes),
    )
    if (errors := hdf5.find(own, "errors", "data_error")) is not None:
        stack = replace(stack, sigmas=frame_reader(hdf5.stored(errors), count, stack.shape))
    if images and not is_cheetah:
        return as_image(stack, images[0], options)
    if images:
        stack = cheetah.with_image_pixels(stack, numbered(entry, "image"), detectors, options)
    elif is_cheetah and len(stack.shape) == 2 and options.detector is None:
        stack = stack.noting(
            "Cheetah did not assemble these frames; if they are tiled, give --detector FILE.geom."
        )
    for mask in dict.fromkeys(hdf5.find(group, "mask", "mask_shared") for group in (*own, *detectors)):
        if mask is not None and (holders or mask.parent in own or mask.size in (stack.pixels, data.size)):
            stack = with_own_mask(stack, hdf5.stored(mask), _mask_convention(entry, is_cheetah), options)
    stack = _with_calibration(stack, own)
    return pynx.as_volume(stack, options) if pynx.is_pynx(entry) else stack


def _with_calibration(stack: Stack, groups: list[Any]) -> Stack:
    """Only a detector's own frames are raw; a copy elsewhere has been processed."""
    if (dark := hdf5.find(groups, "data_dark")) is not None:
        stack = replace(stack, dark=frame_reader(hdf5.stored(dark), stack.count, stack.shape))
        stack = stack.noting("The file's data_dark is subtracted.")
    per_joule = hdf5.numbers(groups, "counts_per_joule")
    wavelengths = stack.camera.wavelength
    if per_joule is None or wavelengths is None:
        return stack
    gains = per_shot(stack.name, "counts_per_joule", per_joule, stack.count) * HC_JOULE_ANGSTROM / wavelengths
    if not ((gains > 0) & (gains < np.inf)).any():
        return stack.noting("The file's counts_per_joule is unusable (data.gain).")
    note = f"By counts_per_joule, a photon gives {np.nanmedian(gains):.4g} detector units (data.gain)."
    return replace(stack, gains=np.broadcast_to(gains, stack.count)).noting(note)
