"""Detectors that write a file for each module, or several shots for each train of pulses."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.frames.calibrate.mask_conventions import EUROPEAN_XFEL, with_own_mask
from speden_hpc.io.frames.stack import Camera, Stack, bare_stack
from speden_hpc.io.sources.bare_arrays import read_bare
from speden_hpc.settings.data import DataSettings

XFEL_MODULE = re.compile(r"-(AGIPD|LPD|DSSC|JNGFR)(\d\d)-S\d")
XFEL_FRAMES = re.compile(r"/?(INSTRUMENT/.+/(?:image(?=(?:/data)?/?$)|data(?=/adc/?$)))(/data|/adc)?/?")


def read_european_xfel(path: str, file: Any, member: str, options: DataSettings) -> Stack | None:
    """Its corrected frames have a mask beside them. A JUNGFRAU's have the axes train and memory cell."""
    if (match := XFEL_FRAMES.fullmatch(member)) is None:
        return None
    mask, cells = (hdf5.find(file, f"{match[1]}/{name}") for name in ("mask", "memoryCell"))
    if cells is None or cells.ndim != 2:
        stack = read_bare(f"{path}:{member}", options)
        return stack if mask is None else with_own_mask(stack, hdf5.stored(mask), EUROPEAN_XFEL, options)
    frames = hdf5.stored(hdf5.require(file, member)).first_axes_joined()
    stack = replace(bare_stack(frames, "HDF5", path), layout="frames")
    stack = stack.noting(f"Each of the {cells.shape[1]} memory cells of a train is a shot.")
    return (
        stack
        if mask is None
        else with_own_mask(stack, hdf5.stored(mask).first_axes_joined(), EUROPEAN_XFEL, options)
    )


def with_modules_joined(stacks: Sequence[Stack]) -> list[Stack]:
    """Files that state other places on one detector, and stand together, become one stack."""
    named = {
        match[2]: stack
        for stack in stacks
        if (match := XFEL_MODULE.search(Path(stack.files[0]).name if stack.files else ""))
    }
    if len(named) > 1:
        one, other, *_ = named.values()
        raise InputError(
            f"{one.name} and {other.name} are modules of one detector, and not other shots.\n"
            "Join them by their trains with extra-data-make-virtual-cxi, and give that file with a .geom."
        )
    groups: list[list[Stack]] = []
    for stack in stacks:
        places = [each.place for each in groups[-1]] if groups else [None]
        if stack.place is None or None in places or stack.place in places:
            groups.append([])
        groups[-1].append(stack)
    return [group[0] if len(group) == 1 else _stitched(group) for group in groups]


def _stitched(modules: Sequence[Stack]) -> Stack:
    first = modules[0]
    for module in modules:
        is_plain = module.dark is module.gains is module.bad is module.camera.corners is None
        if module.count != first.count or len(module.shape) != 2 or not is_plain:
            raise InputError(
                f"the modules {first.name} and {module.name} have {first.count} and {module.count} frames, "
                "or corrections of their own.\nStitch them, or give one."
            )
    corners = np.array([module.place for module in modules])
    corners -= corners.min(0)
    shape = tuple((corners + [module.shape for module in modules]).max(0).tolist())
    windows = [
        tuple(map(slice, corner, corner + each.shape)) for corner, each in zip(corners, modules, strict=True)
    ]

    def stitched(parts: Sequence[Array]) -> Array:
        whole = np.zeros((len(parts[0]), *shape), np.result_type(*parts))
        for part, window, module in zip(parts, windows, modules, strict=True):
            whole[:, *window] = part.reshape(-1, *module.shape)
        return whole

    def constant(name: str, default: Any) -> Array:
        own = (getattr(each, name) for each in modules)
        return stitched(
            [np.full((1, m.pixels), default if x is None else x) for m, x in zip(modules, own, strict=True)]
        ).ravel()

    return replace(
        first,
        shape=shape,
        read=lambda start, stop: stitched([module.dense(start, stop) for module in modules]),
        camera=Camera(first.camera.wavelength, first.camera.distance, bases=first.camera.bases),
        good=constant("good", True),
        flat=None if all(module.flat is None for module in modules) else constant("flat", 1.0),
        files=tuple(path for module in modules for path in module.files),
        notes=(
            *first.notes,
            f"{len(modules)} files are modules of one detector, and are stitched as they state.",
        ),
    )
