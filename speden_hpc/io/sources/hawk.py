"""Hawk's HDF5 images, version 2."""

from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import in_memory
from speden_hpc.io.frames.calibrate import masks
from speden_hpc.io.frames.stack import Stack, bare_stack

NOTE = "Hawk's wavelength, distance and pixel size are often left unset, and are not used."


def is_hawk(file: Any) -> bool:
    return all(name in file for name in ("real", "mask", "shifted", "scaled"))


def _roughness(values: Array) -> float:
    """The mean step from one row or plane to the next."""
    levels = np.log1p(np.abs(np.nan_to_num(values.astype(float))))
    return float(np.abs(np.diff(levels, axis=0)).mean())


def read_hawk(path: str, file: Any) -> Stack:
    names = ("real", "mask", *(["imag"] if hdf5.scalar(file, "phased") == 1 else []))
    values, mask, *imaginary = (hdf5.stored(hdf5.require(file, name)).real().squeezed() for name in names)
    if any(each.shape != values.shape for each in (mask, *imaginary)):
        raise InputError(f"the datasets {', '.join(names)} of {path} differ in shape.\nWrite it again.")
    if imaginary:
        values = in_memory(path, np.hypot(values.whole(), imaginary[0].whole()))
    centre = hdf5.numbers(file, "image_center")
    axes = len(values.shape)
    order = -1
    if (reverse := values.shape[::-1]) != values.shape:
        # The shape is declared as x, y, z even where x runs fastest. Only the true one is smooth.
        whole = values.whole()
        if _roughness(whole.reshape(reverse)) < _roughness(whole):
            values, mask = (in_memory(path, each.reshape(reverse)) for each in (whole, mask.whole()))
        else:
            order = 1
    stack = replace(
        bare_stack(values, "Hawk", path),
        name=path,
        layout="volume" if axes == 3 else None,
        quantity="amplitude" if hdf5.scalar(file, "scaled") == 1 else None,
        corner_origin=hdf5.scalar(file, "shifted") == 1,
        centre=None if centre is None or centre.size < axes else centre.flat[:axes][::order],
        x_first=order == 1,
        notes=(NOTE,),
    )
    return masks.with_mask(stack, mask, lambda flags: flags == 0)
