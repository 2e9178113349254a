"""CXI 1.6: detector frames with their geometry, and processed images and volumes."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import HC_JOULE_ANGSTROM
from speden_hpc.diffraction.rotations import from_direction_cosines
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored, sides
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.locate.panel_geometry import METRES, square_bases
from speden_hpc.io.frames.stack import Camera, Stack, frame_reader, frames_of, per_shot
from speden_hpc.settings.data import DataSettings

SMALLEST_ELECTRONVOLTS = 100.0
"""A photon energy above this can be neither in joules nor in keV."""


def numbered(group: Any, kind: str) -> list[Any]:
    """The groups `kind_1`, `kind_2` and so on, in order."""
    names = [
        name for name in (group if hasattr(group, "keys") else ()) if re.fullmatch(rf"{kind}_\d+", str(name))
    ]
    nodes = (group.get(name) for name in sorted(names, key=lambda name: int(name.rsplit("_", 1)[1])))
    return [node for node in nodes if hasattr(node, "keys")]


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
            others = ", ".join(f"{path}:{data.name}" for data in found[1:4])
            notes = (f"Read {found[0].name}; to read another, name it: {others}.",) * bool(others)
            stacks.append(replace(stack, notes=stack.notes + notes))
    if not stacks:
        raise InputError(f"{path} has no /entry_1/data_1/data, or its link is broken.\n{hdf5.listing(file)}")
    return stacks


def _holders(groups: list[Any], data: Any) -> list[Any]:
    return [group for group in groups if group == data.parent or hdf5.find(group, "data") == data]


def _frames(data: Any, detectors: list[Any]) -> Stored:
    """Tell a stack of pictures from one shot on several modules."""
    array = hdf5.stored(data)
    if array.dtype.kind == "c":  # amplitudes with phases
        phased = array
        array = replace(array, dtype=np.dtype(float), read=lambda a, b: np.abs(phased.read(a, b)))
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
    sources = _members(entry, "source")
    beams = [*_members(entry, "beam"), *(b for s in numbered(entry, "sample") for b in numbered(s, "beam"))]
    energy = hdf5.numbers([*sources, *beams], "energy", "incident_energy", "photon_energy")
    if energy is None:
        metres = hdf5.numbers([*sources, *beams], "incident_wavelength", "wavelength")
        return None if metres is None else per_shot(path, "wavelength", metres, count) / METRES, []
    energy, notes = per_shot(path, "photon energy", energy, count), []
    if (energy > SMALLEST_ELECTRONVOLTS).any():
        energy = energy * 1.602176634e-19
        notes.append(
            "The photon energy is far too large for joules, and is taken to be in eV (--wavelength)."
        )
    return HC_JOULE_ANGSTROM / energy, notes


def _camera(path: str, detectors: list[Any], frames: Stored, wavelengths: Array | None) -> Camera:
    count, modules = frames.shape[0], math.prod(frames.shape[1:-2])

    def read(shape: tuple[int, ...], *names: str) -> Array | None:
        values = hdf5.numbers(detectors, *names)
        return None if values is None else per_shot(path, names[0], values, count, shape)

    basis = hdf5.find(detectors, "basis_vectors")
    bases = read((1 if basis is not None and basis.size == 6 else modules, 2, 3), "basis_vectors")
    if bases is None:
        width, height = read((), "x_pixel_size", "y_pixel_size"), read((), "y_pixel_size", "x_pixel_size")
        bases = None if width is None or height is None else square_bases(-height, -width)
    corners = read((modules, 3), "corner_position", "corner_positions")
    distance = read((), "distance") if modules == 1 or corners is None else None
    if modules > 1 and (each := hdf5.numbers(detectors, "distance")) is not None and each.size in (1, count):
        distance = each.ravel()
    if corners is not None and distance is not None:
        # A stage that moves between shots is often logged in `distance` alone.
        if not corners[..., 2].any():
            corners = corners + distance[:, None, None] * [0, 0, 1]
        elif len(corners) < len(distance) and np.ptp(distance) != 0:
            corners = corners + (distance - corners[0, :, 2].min())[:, None, None] * [0, 0, 1]
    return Camera(wavelengths, distance, corners, bases)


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


def _read_entry(path: str, entry: Any, data: Any, options: DataSettings) -> Stack:
    images, detectors = _holders(numbered(entry, "image"), data), _members(entry, "detector")
    holders = _holders(detectors, data)
    own = [data.parent, *_holders(numbered(entry, "data"), data), *images, *holders]
    detectors = holders or [*(numbered(images[0], "detector") if images else []), *detectors][:1]
    frames = _frames(data, detectors)
    count, shape = frames.shape[0], frames.shape[1:]
    with np.errstate(all="ignore"):
        unknown = options.wavelength is None or hdf5.find(own, "counts_per_joule") is not None
        wavelengths, notes = _wavelengths(path, entry, count) if unknown else (None, [])
        camera = _camera(path, detectors, frames, wavelengths)
    given = options.orientations is not None or options.angles is not None
    stacked = hdf5.words(data.attrs.get("axes")).split(":")[0] not in ("", "z", "y")
    stack = Stack(
        path, "CXI", count, shape, frames.read,
        layout="frames" if stacked else None,
        quantity="amplitude" if data.dtype.kind == "c" else None,
        camera=camera,
        quaternions=None if given else _quaternions(path, entry, own),
        files=tuple(dict.fromkeys([path, data.file.filename])),
        notes=tuple(notes),
    )  # fmt: skip
    if (errors := hdf5.find(own, "errors", "data_error")) is not None:
        stack = replace(stack, sigmas=frame_reader(hdf5.stored(errors), count, shape))
    if images:
        from speden_hpc.io.sources.cxi.images import as_image

        return as_image(stack, images[0], options)
    for mask in dict.fromkeys(hdf5.find(group, "mask") for group in (*own, *detectors)):
        if mask is not None and (holders or mask.parent in own or mask.size in (stack.pixels, data.size)):
            stack = masks.with_mask(stack, hdf5.stored(mask), masks.cxi_rule(options))
    return _calibrated(stack, own)


def _calibrated(stack: Stack, groups: list[Any]) -> Stack:
    """Only a detector's own frames are raw; a copy elsewhere has been processed."""
    if (dark := hdf5.find(groups, "data_dark")) is not None:
        stack = replace(
            stack,
            dark=frame_reader(hdf5.stored(dark), stack.count, stack.shape),
            notes=(*stack.notes, "The file's data_dark is subtracted."),
        )
    per_joule, wavelengths = hdf5.numbers(groups, "counts_per_joule"), stack.camera.wavelength
    if per_joule is None or wavelengths is None:
        return stack
    with np.errstate(all="ignore"):
        gains = (
            per_shot(stack.name, "counts_per_joule", per_joule, stack.count) * HC_JOULE_ANGSTROM / wavelengths
        )
    if not ((gains > 0) & (gains < np.inf)).any():
        return replace(stack, notes=(*stack.notes, "The file's counts_per_joule is unusable (data.gain)."))
    note = f"By counts_per_joule, a photon gives {np.nanmedian(gains):.4g} detector units (data.gain)."
    return replace(stack, gains=np.broadcast_to(gains, stack.count), notes=(*stack.notes, note))
