"""Giving frames the panels, wavelength, masks and bad regions of a CrystFEL geometry.

CrystFEL has the axes of CXI, and its corners too are the outer corners of the first pixels.
"""

import re
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import BEAM, HC_JOULE_ANGSTROM, JOULES_PER_EV, METRES_PER_ANGSTROM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import split_member
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.stack import Camera, PanelMap, Stack, per_shot
from speden_hpc.io.sources import units
from speden_hpc.io.sources.crystfel.bad_pixels import in_regions, with_flags, with_masks
from speden_hpc.io.sources.crystfel.geom_file import NUMBER, GeomFile, Section
from speden_hpc.io.sources.crystfel.places import axes_of, frame_shape, located, panel_blocks
from speden_hpc.settings.data import DataSettings

ELECTRON_EV = 510_998.95


def _quantity(
    stack: Stack,
    section: Section,
    key: str,
    known: dict[str, float],
    literal: str,
    stored: str,
    notes: list[str],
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
    array = open_array(located(path, where)).real()
    if not unit and "%" not in where:
        with hdf5.open_hdf5(path) as file:
            node = hdf5.require(file, where)
            if (unit := hdf5.unit_of(node)) and unit not in known:
                notes.append(units.unknown_unit(node, stored))
    values = per_shot(path, where, array.whole().astype(float), stack.count)
    return (values[:1] if (values == values[0]).all() else values) * known.get(unit, known[stored.lower()])


def _wavelengths(stack: Stack, top: Section, notes: list[str]) -> Array | None:
    if "wavelength" in top.values:
        return _quantity(stack, top, "wavelength", units.METRES, "m", "m", notes) / METRES_PER_ANGSTROM
    if "photon_energy" in top.values:
        energies = _quantity(stack, top, "photon_energy", units.ELECTRONVOLTS, "eV", "eV", notes)
        return HC_JOULE_ANGSTROM / (energies * JOULES_PER_EV) * top.number("photon_energy_scale", 1)
    if "electron_voltage" in top.values:
        energies = _quantity(stack, top, "electron_voltage", {"v": 1, "kv": 1e3}, "V", "V", notes)
        momenta = np.sqrt(energies * (energies + 2 * ELECTRON_EV))
        notes.append("The beam is of electrons, so the map shows the potential.")
        return HC_JOULE_ANGSTROM / (momenta * JOULES_PER_EV)
    return stack.camera.wavelength


def _camera(
    stack: Stack, geometry: GeomFile, panels: PanelMap, options: DataSettings, notes: list[str]
) -> Camera:
    shift = np.zeros((1, 3))
    for axis, key in enumerate(("detector_shift_x", "detector_shift_y")):
        if key in geometry.top.values:
            along = _quantity(stack, geometry.top, key, units.METRES, "m", "m", notes)
            shift = shift + along[:, None] * np.eye(3)[axis]
    lengths: dict[str | None, Array] = {}
    corners = []
    bases = []
    for panel in geometry.panels:
        text = panel.values.get("clen")
        if options.distance is not None and (text is None or text.startswith("/")):
            lengths[text] = np.zeros(1)  # the typed distance takes its place
        elif text not in lengths:
            lengths[text] = _quantity(stack, panel, "clen", units.METRES, "m", "mm", notes)
        if not panel.number("res") > 0:
            raise panel.fault("res", "the number of pixels in a metre")
        pixel = 1 / panel.number("res")
        corner = [
            panel.number("corner_x") * pixel,
            panel.number("corner_y") * pixel,
            panel.number("coffset", 0),
        ]
        # Older geometries may move the detector along a rail that is not quite the beam.
        rail = panel.direction("rail_direction") if "rail_direction" in panel.values else BEAM
        centred = panel.number("clen_for_centering", None if "rail_direction" in panel.values else 0)
        corners.append(corner + centred * BEAM + (lengths[text][:, None] - centred) * rail + shift)
        bases.append([panel.direction("ss") * pixel, panel.direction("fs") * pixel])
    return Camera(
        wavelength=_wavelengths(stack, geometry.top, notes) if options.wavelength is None else None,
        corners=np.stack(np.broadcast_arrays(*corners), axis=1),
        bases=np.array(bases)[None],
        panels=panels,
    )


def with_geometry(stack: Stack, geometry: GeomFile, options: DataSettings) -> Stack:
    if stack.entries is not None:
        raise InputError(
            f"{stack.name} lists photons by the pixels of a Dragonfly detector.\n"
            f"Give that file as --detector, and not {geometry.path}."
        )
    needs_modules = len(axes_of(geometry.panels[0])) == 3 and "%" not in geometry.panels[0].values.values()
    if needs_modules and len(stack.shape) == 2:  # one shot, whose modules were taken for frames
        read, modules = stack.read, stack.count
        stack = replace(
            stack,
            count=1,
            shape=(modules, *stack.shape),
            read=lambda a, b: np.asarray(read(0, modules))[None],
        )
    blocks = panel_blocks(geometry, frame_shape(stack, geometry))
    names = {panel.name for panel in geometry.panels}
    for region in geometry.bad_regions:
        if region.values.get("panel", geometry.panels[0].name) not in names:
            raise region.fault("panel", "the name of a panel")
    bad = np.ones(stack.pixels, bool)
    for panel, block in zip(geometry.panels, blocks, strict=True):
        bad[block] = in_regions(geometry, panel, block.shape)
    notes = [f"{geometry.path} has keys that are not known, and not used: {', '.join(geometry.unknown[:8])}."]
    notes = notes * bool(geometry.unknown)
    camera = _camera(stack, geometry, PanelMap.of(blocks, stack.pixels), options, notes)
    stack = replace(
        masks.without(stack, bad),
        layout="frames",
        detector=None,
        camera=camera,
        files=(*stack.files, geometry.path),
    ).noting(
        f"{geometry.path} places {len(blocks)} panels; {bad.sum():,} pixels are in its bad regions or on no "
        "panel, and are left out. Its adu_per_photon or adu_per_eV is not applied (data.gain).",
        *notes,
    )
    stack = with_masks(stack, geometry, blocks, options)
    return with_flags(stack, geometry, blocks) if options.flag_values is None else stack
