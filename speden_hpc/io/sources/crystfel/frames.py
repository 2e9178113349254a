"""Giving frames the panels, wavelength, masks and bad regions of a CrystFEL geometry.

CrystFEL has the axes of CXI, and its corners too are the outer corners of the first pixels.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import BEAM, HC_JOULE_ANGSTROM, JOULES_PER_EV, METRES_PER_ANGSTROM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored, sides, split_member
from speden_hpc.io.containers.numbering import families, pattern_of
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.calibrate.mask_conventions import ALL_BITS
from speden_hpc.io.frames.flags import Flags
from speden_hpc.io.frames.stack import Camera, PanelMap, Stack, per_shot
from speden_hpc.io.sources import units
from speden_hpc.io.sources.crystfel.geom_file import NUMBER, GeomFile, Section
from speden_hpc.settings.data import DataSettings

MOST_MASKS = 8
MOST_AXES = 8
MOST_MASK_VALUES = 1 << 22
"""A mask for each frame is read at once up to this size, to learn which pixels no frame has."""
TRUE_WORDS = ("1", "true", "yes")


def _located(path: str, member: str) -> str:
    """A dataset as `open_array` names it. A % stands for any group, whose name must hold a number."""
    steps = member.strip("/").split("/")
    if "%" in steps and hdf5.is_hdf5(path):
        with hdf5.open_hdf5(path) as file:
            group = file
            for index, step in enumerate(steps):
                names = [str(name) for name in group] if hasattr(group, "keys") else []
                if step == "%" and names:
                    family = max(families(names), key=len)
                    steps[index] = pattern_of(family)
                    step = family[0]
                group = group.get(step) if names else None
    return f"{path}:/{'/'.join(steps).replace('%', '*')}"


def data_name(name: str, geometry: GeomFile) -> str:
    """The input's name, with the dataset that the geometry names if the file has it."""
    path, member = split_member(name)
    if member is not None or not hdf5.is_hdf5(path):
        return name
    members = {panel.values.get("data", "/data/data") for panel in geometry.panels}
    if len(members) > 1:
        raise InputError(
            f"the panels of {geometry.path} lie in {len(members)} datasets, and only one can be read.\n"
            "Stack them in one, as a virtual dataset perhaps, and number them with dim1 = 0, 1 and so on."
        )
    member = members.pop()
    with hdf5.open_hdf5(path) as file:
        if "%" in member:
            return _located(path, member)
        return name if hdf5.find(file, member) is None else f"{path}:{member}"


def names_own_mask(geometry: GeomFile) -> bool:
    """Whether the geometry says how to read a mask that lies in the data file."""
    values = geometry.panels[0].values
    return any(f"mask{n}_data" in values and f"mask{n}_file" not in values for n in range(MOST_MASKS))


def _axes(panel: Section) -> list[str | int]:
    """For each axis of one frame: `ss`, `fs`, or the index at which the panel lies."""
    keys = [key for n in range(MOST_AXES) if (key := f"dim{n}") in panel.values]
    words = [panel.values[key] for key in keys] or ["ss", "fs"]
    if words.count("ss") != 1 or words.count("fs") != 1 or "%" in words[1:]:
        raise InputError(
            f"panel {panel.name} of {panel.path} has the axes {', '.join(words)}.\n"
            "Give ss and fs once each, and % only as dim0."
        )
    if not keys:
        return list(words)
    pairs = zip(keys, words, strict=True)
    return [word if word in ("ss", "fs") else panel.integer(key) for key, word in pairs if word != "%"]


def _slices(panel: Section) -> tuple[slice, ...]:
    return tuple(
        slice(panel.integer(f"min_{axis}"), panel.integer(f"max_{axis}") + 1)
        if isinstance(axis, str)
        else slice(axis, axis + 1)
        for axis in _axes(panel)
    )


def _frame_shape(stack: Stack, geometry: GeomFile) -> tuple[int, ...]:
    """The shape of a frame as the geometry indexes it. A slab of modules is their stack, and the reverse."""
    ends = [[part.stop for part in _slices(panel)] for panel in geometry.panels]
    if len(set(map(len, ends))) > 1:
        raise InputError(f"the panels of {geometry.path} differ in their axes.\nGive all the same dimN.")
    needed = tuple(np.max(ends, axis=0).tolist())
    if len(needed) == len(stack.shape) and all(n <= m for n, m in zip(needed, stack.shape, strict=True)):
        return stack.shape
    if math.prod(needed) == stack.pixels and (len(stack.shape) == 1 or needed[-1] == stack.shape[-1]):
        return needed
    raise InputError(
        f"{stack.name} has frames of {sides(stack.shape)} pixels, but the panels of {geometry.path} need "
        f"{sides(needed)}.\nGive --detector the geometry that these frames were recorded with."
    )


def _blocks(geometry: GeomFile, shape: tuple[int, ...]) -> list[Array]:
    """For each panel, the places of its pixels in a flattened frame, with axes ss and fs."""
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    blocks = []
    taken = 0
    for panel in geometry.panels:
        axes = _axes(panel)
        block = np.moveaxis(places[_slices(panel)], (axes.index("ss"), axes.index("fs")), (-2, -1))
        if not block.size:
            raise InputError(f"panel {panel.name} of {panel.path} has no pixels.\nCorrect its ranges.")
        blocks.append(block.reshape(block.shape[-2:]))
        taken += block.size
        if taken > places.size:
            break
    if taken > places.size or np.bincount(np.concatenate(blocks, axis=None)).max() > 1:
        raise InputError(f"some panels of {geometry.path} share pixels.\nCorrect their ranges.")
    return blocks


def _quantity(
    stack: Stack, section: Section, key: str, known: dict[str, float], literal: str, stored: str
) -> Array:
    """A number or a dataset of the data file, with a unit or else in the `literal` or `stored` one."""
    match = re.fullmatch(rf"([-+]?{NUMBER}|/\S+)\s*([A-Za-z]*)", section.values.get(key, ""))
    if match is None or (match[2] and match[2].lower() not in known):
        raise section.fault(key, f"a number in {literal}, or a dataset of the data file")
    where, unit = match[1], match[2].lower()
    if not where.startswith("/"):
        return np.array([float(where) * known[unit or literal.lower()]])
    path = split_member(stack.name)[0]
    if not hdf5.is_hdf5(path):
        raise InputError(
            f"{section.path} takes {key} from {where} in the data file, but {path} is not HDF5.\n"
            "Put the number itself in the geometry file."
        )
    array = open_array(_located(path, where)).real()
    if not unit and "%" not in where:
        with hdf5.open_hdf5(path) as file:
            unit = units.unit_of(hdf5.require(file, where))
    values = per_shot(path, where, array.whole().astype(float), stack.count)
    return (values[:1] if (values == values[0]).all() else values) * known.get(unit, known[stored.lower()])


def _wavelengths(stack: Stack, top: Section) -> Array | None:
    if "wavelength" in top.values:
        return _quantity(stack, top, "wavelength", units.METRES, "m", "m") / METRES_PER_ANGSTROM
    if "photon_energy" in top.values:
        energies = _quantity(stack, top, "photon_energy", units.ELECTRONVOLTS, "eV", "eV")
        return HC_JOULE_ANGSTROM / (energies * JOULES_PER_EV)
    return stack.camera.wavelength


def _camera(stack: Stack, geometry: GeomFile, panels: PanelMap, options: DataSettings) -> Camera:
    shift = np.zeros((1, 3))
    for axis, key in enumerate(("detector_shift_x", "detector_shift_y")):
        if key in geometry.top.values:
            shift = (
                shift + _quantity(stack, geometry.top, key, units.METRES, "m", "m")[:, None] * np.eye(3)[axis]
            )
    lengths: dict[str | None, Array] = {}
    corners = []
    bases = []
    for panel in geometry.panels:
        text = panel.values.get("clen")
        if options.distance is not None and (text is None or text.startswith("/")):
            lengths[text] = np.zeros(1)  # the typed distance takes its place
        elif text not in lengths:
            lengths[text] = _quantity(stack, panel, "clen", units.METRES, "m", "mm")
        if not panel.number("res") > 0:
            raise panel.fault("res", "the number of pixels in a metre")
        pixel = 1 / panel.number("res")
        corner = [
            panel.number("corner_x") * pixel,
            panel.number("corner_y") * pixel,
            panel.number("coffset", 0),
        ]
        corners.append(corner + lengths[text][:, None] * BEAM + shift)
        bases.append([panel.direction("ss") * pixel, panel.direction("fs") * pixel])
    return Camera(
        wavelength=_wavelengths(stack, geometry.top) if options.wavelength is None else None,
        corners=np.stack(np.broadcast_arrays(*corners), axis=1),
        bases=np.array(bases)[None],
        panels=panels,
    )


def _in_regions(geometry: GeomFile, panel: Section, shape: tuple[int, ...]) -> Array:
    """Which pixels of a panel its own settings and the bad regions leave out."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    edge = panel.integer("mask_edge_pixels", 0)
    bad = (rows < edge) | (rows >= shape[0] - edge) | (columns < edge) | (columns >= shape[1] - edge)
    bad |= panel.values.get("no_index", "").lower() in TRUE_WORDS
    for region in geometry.bad_regions:
        if "min_x" in region.values or "min_y" in region.values:
            steps = (rows[..., None] + 0.5) * panel.direction("ss") + (
                columns[..., None] + 0.5
            ) * panel.direction("fs")
            places = {
                "x": steps[..., 0] + panel.number("corner_x"),
                "y": steps[..., 1] + panel.number("corner_y"),
            }
        elif region.values.get("panel", panel.name) == panel.name:
            places = {"ss": rows + panel.integer("min_ss"), "fs": columns + panel.integer("min_fs")}
        else:
            continue
        first, second = (
            (place >= region.number(f"min_{axis}")) & (place <= region.number(f"max_{axis}"))
            for axis, place in places.items()
        )
        bad |= first & second
    return bad


def _open_mask(stack: Stack, geometry: GeomFile, file: str | None, member: str) -> Stored:
    """A relative name is looked for here, as CrystFEL does, and then beside the geometry file."""
    path = Path(split_member(stack.name)[0] if file is None else file)
    beside = Path(geometry.path).parent / (file or "")
    if file is not None and not path.is_file():
        path = beside if beside.is_file() else Path(geometry.path).parent / path.name
    if not path.is_file():
        raise InputError(
            f"{geometry.path} names the mask file {file}, which is missing.\n"
            "Put it beside the geometry file, or take its line out."
        )
    mask = open_array(_located(str(path), member)).real()
    for shape in (stack.shape, (stack.count, *stack.shape)):  # it may be a slab where the frames are stacked
        if mask.size == math.prod(shape) and mask.shape[-1] == shape[-1] and mask.shape != shape:
            if shape == stack.shape:
                return mask.viewed(shape, lambda a, b: mask.whole().reshape(stack.shape)[a:b])
            return mask.viewed(shape, lambda a, b: mask.read(a, b).reshape(-1, *stack.shape))
    return mask


def _within(rule: masks.Rule, blocks: Sequence[Array], pixels: int) -> masks.Rule:
    """A rule that holds only on some panels."""
    inside = np.zeros(pixels, bool)
    inside[np.concatenate(blocks, axis=None)] = True
    return lambda values: rule(values) & inside


def _with_masks(stack: Stack, geometry: GeomFile, blocks: list[Array], options: DataSettings) -> Stack:
    users = defaultdict(list)
    for panel, block in zip(geometry.panels, blocks, strict=True):
        for key in (f"mask{n}" for n in range(MOST_MASKS)):
            if (member := panel.values.get(f"{key}_data")) is not None:
                good = panel.integer(f"{key}_goodbits", 0)
                bad = panel.integer(f"{key}_badbits", 0 if good else ALL_BITS)
                bad = bad if options.mask_bits is None else options.mask_bits
                users[panel.values.get(f"{key}_file"), member, bad, good].append(block)
    for (file, member, bad, good), own in users.items():
        rule = _within(masks.by_bits(bad, good), own, stack.pixels)
        stack = masks.with_mask(stack, _open_mask(stack, geometry, file, member), rule)
        stack = stack.noting(f"The mask {member} leaves out pixels with the bits {bad:#x} (data.mask_bits).")
    if stack.bad is not None and stack.count * stack.pixels <= MOST_MASK_VALUES:
        stack = masks.without(stack, np.logical_and.reduce(stack.bad(0, stack.count)))
    return stack


def _with_flags(stack: Stack, geometry: GeomFile, blocks: list[Array]) -> Stack:
    users = defaultdict(list)
    for panel, block in zip(geometry.panels, blocks, strict=True):
        equal = (panel.number("flag_equal"),) if "flag_equal" in panel.values else ()
        above = min(panel.number("flag_morethan", np.inf), panel.number("max_adu", np.inf))
        if (flags := Flags(equal, panel.number("flag_lessthan", -np.inf), above)) != Flags():
            users[flags].append(block)
    for flags, own in users.items():
        stack = masks.without_values(stack, _within(flags.pixels, own, stack.pixels))
        stack = stack.noting(f"The values that {geometry.path} flags are left out (data.flag_values).")
    return stack


def with_geometry(stack: Stack, geometry: GeomFile, options: DataSettings) -> Stack:
    if stack.entries is not None:
        raise InputError(
            f"{stack.name} lists photons by the pixels of a Dragonfly detector.\n"
            f"Give that file as --detector, and not {geometry.path}."
        )
    needs_modules = len(_axes(geometry.panels[0])) == 3 and "%" not in geometry.panels[0].values.values()
    if needs_modules and len(stack.shape) == 2:  # one shot, whose modules were taken for frames
        read, modules = stack.read, stack.count
        stack = replace(
            stack,
            count=1,
            shape=(modules, *stack.shape),
            read=lambda a, b: np.asarray(read(0, modules))[None],
        )
    blocks = _blocks(geometry, _frame_shape(stack, geometry))
    names = {panel.name for panel in geometry.panels}
    for region in geometry.bad_regions:
        if region.values.get("panel", geometry.panels[0].name) not in names:
            raise region.fault("panel", "the name of a panel")
    bad = np.ones(stack.pixels, bool)
    for panel, block in zip(geometry.panels, blocks, strict=True):
        bad[block] = _in_regions(geometry, panel, block.shape)
    stack = replace(
        masks.without(stack, bad),
        layout="frames",
        detector=None,
        camera=_camera(stack, geometry, PanelMap.of(blocks, stack.pixels), options),
        files=(*stack.files, geometry.path),
    ).noting(
        f"{geometry.path} places {len(blocks)} panels; {bad.sum():,} pixels are in its bad regions or on no "
        "panel, and are left out. Its adu_per_photon or adu_per_eV is not applied (data.gain)."
    )
    stack = _with_masks(stack, geometry, blocks, options)
    return _with_flags(stack, geometry, blocks) if options.flag_values is None else stack
