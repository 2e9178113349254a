"""Hawk's HDF5 images, version 2."""

from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.formats import hdf5, masks
from speden_hpc.formats.stack import Stack, bare_stack
from speden_hpc.formats.stored import in_memory

NOTE = "Hawk's wavelength, distance and pixel size are often left unset, and are not used."


def is_hawk(file: Any) -> bool:
    return all(name in file for name in ("real", "mask", "shifted", "scaled"))


def read_hawk(path: str, file: Any) -> Stack:
    values = hdf5.stored(hdf5.require(file, "real")).real()
    if hdf5.scalar(file, "phased") == 1:
        imaginary = hdf5.stored(hdf5.require(file, "imag")).real()
        if imaginary.shape != values.shape:
            raise InputError(f"real and imag differ in shape in {path}.\nWrite it again.")
        values = in_memory(values.name, np.hypot(values.whole(), imaginary.whole()))
    stack = bare_stack(values, "Hawk", path)
    axes = len(stack.shape) + (stack.count > 1)
    centre = hdf5.numbers(file, "image_center")
    stack = replace(
        stack,
        name=path,
        layout="volume" if stack.count > 1 else None,
        quantity="amplitude" if hdf5.scalar(file, "scaled") == 1 else None,
        corner_origin=hdf5.scalar(file, "shifted") == 1,
        centre=None if centre is None or centre.size < axes else centre.flat[:axes][::-1],
        notes=(NOTE,),
    )
    return masks.with_mask(stack, hdf5.stored(hdf5.require(file, "mask")), lambda mask: mask == 0)
