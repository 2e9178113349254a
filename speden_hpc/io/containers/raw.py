"""Binary files with no header. Their layout is stated by the user, or follows from their size."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.choice import Shape
from speden_hpc.io.containers.lazy_array import Stored, file_size, raw_array, sides
from speden_hpc.io.containers.limits import MOST_PIXELS

SMALLEST_SQUARE = 16
"""Smaller files too often have the size of a square by chance."""
PLAUSIBLE_SIZES = (1e-30, 1e30)
"""Integers that are read as floating-point numbers fall below this range, and random bytes on both sides."""


def _could_be_measured(values: Array) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    low, high = PLAUSIBLE_SIZES
    return sizes.size > 0 and bool(np.mean((sizes > low) & (sizes < high)) > 0.99)


def open_frames(path: str, frame: Shape, type_name: str | None, offset: int) -> Stored:
    """As many frames as follow the first `offset` bytes."""
    if type_name is None:
        raise InputError(
            f"{path} has no header to say what type its numbers have.\n"
            "Give it, as in --set data.raw_type=uint16 (or '>u2' if big-endian)."
        )
    dtype = np.dtype(type_name)
    size = math.prod(frame) * dtype.itemsize
    count, left = divmod(file_size(path) - offset, size)
    if count < 1 or left:
        raise InputError(
            f"{path} has {file_size(path) - offset} bytes of data, which is no whole number of frames of "
            f"{sides(frame)} {dtype.name} ({size} bytes each).\n"
            "Check data.raw_shape, data.raw_type and data.raw_offset, and that the file is whole."
        )
    return raw_array(path, offset, (count, *frame), dtype)


def open_companion(path: str, frame: Shape) -> Stored | None:
    """A mask or the like, if the file has 1, 2, 4 or 8 bytes for each pixel of a frame."""
    itemsize, left = divmod(file_size(path), math.prod(frame))
    if left or itemsize not in (1, 2, 4, 8):
        return None
    array = raw_array(path, 0, frame, np.dtype(f"<{'u' if itemsize < 4 else 'f'}{itemsize}"))
    if itemsize >= 4 and not _could_be_measured(array.whole()):
        array = raw_array(path, 0, frame, np.dtype(f"<i{itemsize}"))
    return array.noting(f"{path} has no header; by its size it is {sides(frame)} {array.dtype.name}.")


def open_square(path: str) -> Stored | None:
    """One square frame of float64, if the file's size and its values are those of one."""
    side = math.isqrt(file_size(path) // 8)
    if 8 * side**2 != file_size(path) or side < SMALLEST_SQUARE or side**2 > MOST_PIXELS:
        return None
    array = raw_array(path, 0, (side, side), np.dtype("<f8"))
    values = array.whole()
    # Pairs of float32 also look like float64, but then the less significant halves are numbers too.
    halves = values.view("<f4")
    lower, upper = halves[:, ::2], halves[:, 1::2]
    if not _could_be_measured(values) or (
        _could_be_measured(lower) and 2 * np.count_nonzero(lower) > np.count_nonzero(upper)
    ):
        return None
    return array.noting(
        f"{path} has no header; by its size it is {side} × {side} float64 (data.raw_shape, data.raw_type)."
    )


def is_square_not_cube(square: Stored, cube_side: int) -> bool:
    """For a size that fits both, as 512² and 64³ do: neighbouring rows are alike only in the true shape."""
    values = np.sqrt(np.abs(np.nan_to_num(square.whole().ravel(), posinf=0, neginf=0)))
    as_square, as_cube = (np.abs(values[row:] - values[:-row]).mean() for row in (square.shape[1], cube_side))
    return bool(as_square < as_cube)
