"""Opening diffraction data of any format. Formats are told apart by content, never by name."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import Stored, split_member
from speden_hpc.io.containers.numbering import in_numeric_order
from speden_hpc.io.containers.open_array import container_of, open_array
from speden_hpc.io.containers.text import text_head
from speden_hpc.io.files.hits_h5 import is_hits
from speden_hpc.io.frames.build_shots import Need, assemble
from speden_hpc.io.frames.calibrate.extras import Extras
from speden_hpc.io.frames.calibrate.mask_conventions import (
    DRAGONFLY,
    Convention,
)
from speden_hpc.io.frames.orientation_tables import (
    Orientations,
    open_table,
    orientations_of,
    series_of,
    table_of,
)
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.open_hits import open_hits
from speden_hpc.io.sources import condor, hawk, skopi
from speden_hpc.io.sources.bare_arrays import read_bare
from speden_hpc.io.sources.crystfel import frames as crystfel
from speden_hpc.io.sources.crystfel.bad_pixels import names_own_mask
from speden_hpc.io.sources.crystfel.geom_file import GeomFile, is_geom_file, read_geom_file
from speden_hpc.io.sources.crystfel.places import data_name
from speden_hpc.io.sources.cxi import frames as cxi
from speden_hpc.io.sources.dragonfly import config as dragonfly_config
from speden_hpc.io.sources.dragonfly import output as dragonfly_output
from speden_hpc.io.sources.dragonfly import photons as dragonfly_photons
from speden_hpc.io.sources.dragonfly import run as dragonfly_run
from speden_hpc.io.sources.dragonfly.detector import read_detector, with_detector
from speden_hpc.io.sources.dragonfly.search import Search
from speden_hpc.io.sources.modules import read_european_xfel, with_modules_joined
from speden_hpc.io.sources.nexus import frames as nexus
from speden_hpc.settings.data import DataSettings

WIDEST_LIST = 15
"""Text with more columns of numbers is a pattern, and not a reflection list."""


@np.errstate(all="ignore")  # a header may hold anything; what comes of it is checked
def open_shots(inputs: Sequence[str], options: DataSettings, need_orientations: Need = True) -> Shots:
    """Read headers and a sample of the frames. Nothing is communicated: every rank calls this.

    Unless `need_orientations`, frames that lack orientations or a camera open all the same, with a note.
    """
    if not inputs:
        raise InputError("there is no input.\nName the data files, or a run file that does.")
    names = [str(name) for name in inputs]
    for own in options.by_file:
        if not any(map(own.is_for, names)):
            raise InputError(
                f"data.by_file names {own.name}, which is none of the inputs.\nCorrect the name."
            )
    if options.file_order == "numeric" and (ordered := in_numeric_order(names)) != names:
        shots = open_shots(ordered, options.model_copy(update={"file_order": "given"}), need_orientations)
        note = f"The files are taken in the order of their numbers, {ordered[0]} first (data.file_order)."
        return replace(shots, notes=(note, *shots.notes))
    if any(map(is_hits, names)):
        return open_hits(names, options, read_extras(options).orientations, need_orientations)
    heads = {name: None if options.raw_shape else _text(name) for name in names}
    configs = [name for name, head in heads.items() if head and dragonfly_config.SECTION.search(head)]
    if configs:
        return _open_run(
            configs[0], [name for name in names if name != configs[0]], options, need_orientations
        )
    if any(head is not None and not _is_picture(head, options) for head in heads.values()):
        from speden_hpc.io.sources.reflection_data import open_lists

        return open_lists(names, options)
    stacks = read_stacks(names, options)
    return assemble(stacks, options, read_extras(options, stacks[0].shape), need_orientations)


def read_stacks(names: Sequence[str], options: DataSettings) -> list[Stack]:
    """The frames of each file as they are stored, with what its header and the detector file say."""
    if (geometry := _geom_file(options.detector)) is not None:
        return with_modules_joined(
            [stack for name in names for stack in _read_by_geometry(name, geometry, options.for_file(name))]
        )
    stacks = with_modules_joined([stack for name in names for stack in _read(name, options.for_file(name))])
    return with_detector_files([(stack, options.detector) for stack in stacks], options)


def _text(name: str) -> str | None:
    path = split_member(name)[0]
    return text_head(path) if container_of(path) is None else None


def _is_picture(head: str, options: DataSettings) -> bool:
    """Whether text is a pattern, with a row a line, and not a list."""
    rows = (re.split(r"[\s,;]+", line.strip()) for line in head.splitlines())
    wide = any(
        len(row) > WIDEST_LIST and all(re.match(r"[-+.\d]|nan", cell, re.I) for cell in row) for row in rows
    )
    return wide or options.layout == "pattern"


def _open_run(path: str, others: list[str], options: DataSettings, need_orientations: Need) -> Shots:
    run = dragonfly_config.read_config(path, others, options)
    pairs = [
        (stack, detector)
        for name, detector in zip(run.photons, run.detectors, strict=True)
        for stack in _read(name, run.options.model_copy(update={"detector": detector}))
    ]
    stacks = with_detector_files(pairs, run.options)
    extras = read_extras(run.options, stacks[0].shape, run.search)
    stacks, extras, options = dragonfly_run.completed(run, stacks, extras)
    shots = assemble(stacks, options, extras, need_orientations)
    return replace(shots, files=(path, *shots.files), notes=run.notes + shots.notes)


def _geom_file(name: str | None) -> GeomFile | None:
    return read_geom_file(name) if name is not None and is_geom_file(split_member(name)[0]) else None


def _read_by_geometry(name: str, geometry: GeomFile, options: DataSettings) -> list[Stack]:
    """The geometry says where in the file the frames are, and may say how to read the file's mask."""
    unmasked = options.model_copy(update={"mask_bits": 0}) if names_own_mask(geometry) else options
    stacks = _read(data_name(name, geometry), unmasked)
    return [crystfel.with_geometry(stack, geometry, options) for stack in stacks]


def with_detector_files(pairs: Sequence[tuple[Stack, str | None]], options: DataSettings) -> list[Stack]:
    """Give each stack its detector file, if it has one."""
    if (geometry := _geom_file(options.detector)) is not None:
        return [crystfel.with_geometry(stack, geometry, options) for stack, _ in pairs]
    files = {name: read_detector(name) for name in {name for _, name in pairs} if name is not None}
    stacks = []
    for stack, name in pairs:
        if name is None and stack.format == "Dragonfly":
            missing = ["--detector FILE"] + ["--wavelength LENGTH"] * (options.wavelength is None)
            raise InputError(
                f"{stack.name} holds {stack.count} Dragonfly frames of {stack.pixels} pixels, and no "
                f"geometry.\nGive {', '.join(missing)}; or give the run's config.ini as the input."
            )
        own = options.for_file(stack.name)
        stacks.append(
            stack if name is None or stack.layout == "volume" else with_detector(stack, files[name], own)
        )
    return stacks


def _read(name: str, options: DataSettings) -> list[Stack]:
    """The read step: find the file's format, and have its reader make the stacks."""
    path, member = split_member(name)
    container = container_of(path)
    if container == "HDF5":
        with hdf5.open_hdf5(path) as file:
            if (stacks := _read_hdf5(path, file, member, options)) is not None:
                return stacks
    return [read_bare(name, options)]


def _read_hdf5(path: str, file: Any, member: str | None, options: DataSettings) -> list[Stack] | None:
    if condor.is_condor(file):
        return [condor.read_condor(path, file, member, options)]
    if cxi.is_cxi(file):
        return cxi.read_cxi(path, file, member, options)
    if skopi.POSITIONS in file:
        return [skopi.read_skopi(path, file, member, options)]
    if "intens" in file and (member or "intens").strip("/") == "intens":
        return [dragonfly_output.read_intensity(path, file, options)]
    if nexus.entries_of(file):
        return [nexus.read_nexus(path, file, member, options)]
    if member is not None:
        stack = read_european_xfel(path, file, member, options)
        return None if stack is None else [stack]
    if "place_ones" in file:
        return [dragonfly_photons.read_hdf5_photons(path, file)]
    if hawk.is_hawk(file):
        return [hawk.read_hawk(path, file)]
    if "qx" in file and "corr" in file:
        raise InputError(
            f"{path} is a Dragonfly detector, and holds no frames.\n"
            f"Give the photon file as the input, with --detector {path}."
        )
    return None


def _orientations(options: DataSettings, search: Search | None, rocking: bool) -> Orientations | None:
    if options.orientations is not None and options.angles is not None:
        raise InputError("both data.orientations and data.angles are set.\nGive one of them.")
    if isinstance(options.angles, str):
        return series_of(open_table(options.angles), options, rocking)
    if options.angles is not None:
        return series_of(table_of("data.angles", np.array(options.angles or [np.nan])), options, rocking)
    if options.orientations is None or options.orientations == "find":
        return None
    indexed = dragonfly_output.read_indexed(options.orientations, options, search)
    return indexed or orientations_of(open_table(options.orientations), options, rocking)


def _mask_convention(name: str, mask: Stored) -> Convention | None:
    """Dragonfly's masks are raw bytes of 0, 1 and 2."""
    is_raw = mask.dtype == np.uint8 and container_of(split_member(name)[0]) is None
    return DRAGONFLY if is_raw and mask.whole().max() == 2 else None


def read_extras(
    options: DataSettings,
    frame: tuple[int, ...] | None = None,
    search: Search | None = None,
    *,
    rocking: bool = False,
) -> Extras:
    """Open the files that the settings name, the detector aside. `rocking` is true for a Bragg scan."""

    def companion(name: str | None, *usual: str) -> Stored | None:
        return None if name is None else open_array(name, usual, frame).real()

    level = options.background
    table = None if options.orientations == "find" else options.orientations
    names: tuple[object, ...] = (
        table,
        options.angles,
        options.rotation_table,
        options.mask,
        options.dark,
        level,
    )
    mask = companion(options.mask, "mask")

    def by_file(stack: Stack) -> Extras | None:
        own = options.for_file(stack.name)
        if (own.mask, own.dark, own.background) == (options.mask, options.dark, options.background):
            return None
        return read_extras(own.model_copy(update={"orientations": None, "angles": None}), stack.shape)

    names += tuple(name for each in options.by_file for name in (each.mask, each.dark, each.background))
    return Extras(
        by_file=by_file,
        orientations=_orientations(options, search, rocking),
        mask=mask,
        dark=companion(options.dark, "dark", "data_dark"),
        background=companion(level, "background", "data_white") if isinstance(level, str) else level,
        files=tuple(split_member(name)[0] for name in names if isinstance(name, str)),
        mask_convention=_mask_convention(options.mask, mask) if options.mask and mask else None,
    )
