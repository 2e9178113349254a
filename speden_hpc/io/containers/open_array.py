"""Opening a bare array, whichever container holds it. Containers are told apart by their content."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5, images, matlab, mrc, numpy_files, raw
from speden_hpc.io.containers.choice import DATA_NAMES, Shape, Wanted, choose
from speden_hpc.io.containers.hdf5_arrays import open_dataset
from speden_hpc.io.containers.lazy_array import Stored, deferred, first_bytes, in_memory, sides, split_member
from speden_hpc.io.containers.tables import read_table
from speden_hpc.io.containers.text import text_head

SIGNATURES = {
    "NumPy": (b"\x93NUMPY",),
    "NumPy archive": (b"PK\x03\x04",),
    "MATLAB": (b"MATLAB",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}


def container_of(path: str) -> str | None:
    """The name of a file's container; None for text and for binary data with no known header."""
    head = first_bytes(path)
    for kind, signatures in SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if hdf5.is_hdf5(path):
        return "HDF5"
    return images.image_format(path) or ("MRC" if mrc.is_map(path) else None)


def open_array(name: str, preferred: Sequence[str] = DATA_NAMES, frame: Shape | None = None) -> Stored:
    """The array in a file or `file:member`. Among several, one with a `preferred` name is taken.

    For an array that goes with frames, such as a mask, give their shape as `frame`. It helps to choose
    among several arrays, and lets the file be raw binary or have its frames last.
    """
    path, member = split_member(name)
    array = _open(path, member, Wanted(tuple(preferred), frame))
    if frame is not None and len(frame) > 1 and array.shape[:-1] == frame != array.shape[1:]:
        return array.last_axis_first()
    return array


def _open(path: str, member: str | None, wanted: Wanted) -> Stored:
    kind = container_of(path)
    if kind == "HDF5":
        return open_dataset(path, member, wanted)
    if kind == "MATLAB":
        return _matlab(path, member, wanted)
    if kind == "NumPy archive":
        return numpy_files.open_npz(path, member, wanted)
    if member is not None:
        raise InputError(f"{path} holds one array, with no name.\nLeave out ':{member}'.")
    match kind:
        case None:
            return _without_header(path, wanted.frame)
        case "NumPy":
            return numpy_files.open_npy(path)
        case "TIFF":
            return images.open_tiff(path)
        case "MRC":
            return _map(path)
        case _:
            return images.open_image(path, kind)


def _without_header(path: str, frame: Shape | None) -> Stored:
    head = text_head(path)
    if head is not None and any(character.isdigit() for character in head):
        table = read_table(path)
        return in_memory(path, table.columns(range(table.width)))
    array = raw.open_square(path) if frame is None else raw.open_companion(path, frame)
    if array is None:
        other = "" if frame is None else f", or as raw binary with {sides(frame)} values"
        raise InputError(
            f"{path} is not an array.\nGive it as .npy, .npz, .mat, TIFF, EDF, CBF, MRC, HDF5 or text{other}."
        )
    return array


def _matlab(path: str, member: str | None, wanted: Wanted) -> Stored:
    if hdf5.is_hdf5(path):  # version 7.3 stores the axes in reverse; give them as their user saw them
        reverse = replace(wanted, frame=wanted.frame and wanted.frame[::-1])
        return open_dataset(path, member, reverse).transposed()
    variables = matlab.read_variables(path)
    key, notes = choose(path, {name: values.shape for name, values in variables.items()}, member, wanted)
    array = deferred(
        path, variables[key].shape, variables[key].dtype, lambda: matlab.read_variables(path)[key]
    )
    return array.noting(*notes)


def _map(path: str) -> Stored:
    file = mrc.open_map(path, skewed=True)
    shape = file.shape[::-1]
    if file.compressed:
        return deferred(path, shape, np.dtype("f4"), lambda: file.read().values.T)

    def read(start: int, stop: int) -> Array:
        return file.read((slice(None), slice(None), slice(start, stop))).values.T

    return Stored(path, shape, np.dtype("f4"), read)
