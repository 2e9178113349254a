"""Dragonfly's photon files: sparse or dense binary, and HDF5."""

from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import SparseFrames
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import file_size, first_bytes, raw_array
from speden_hpc.io.containers.limits import MOST_PIXELS, MOST_SHOTS, check_held
from speden_hpc.io.frames.stack import Stack

HEADER_BYTES = 1024
DENSE_TYPES = {1: "i4", 2: "f8"}
LISTS = ("place_ones", "place_multi", "count_multi")
SAMPLED_SHOTS = 16
"""Enough to size a batch."""


def photon_header(path: str) -> tuple[int, int, int, str] | None:
    """Frames, pixels, type and byte order, if the file starts as a binary photon file does."""
    head = first_bytes(path, 12)
    found = []
    for order in "<>" if len(head) == 12 else "":
        frames, pixels, kind = np.frombuffer(head, order + "i4").tolist()
        if 0 <= frames <= MOST_SHOTS and 0 < pixels <= MOST_PIXELS and kind in (0, 1, 2):
            found.append((frames, pixels, kind, order))
    return min(found, key=lambda header: header[0] * header[1], default=None)


def _joined(ones: Array, multi: Array, place_ones: Array, place_multi: Array, counts: Array) -> SparseFrames:
    """Put each frame's single photons and its larger counts one after the other."""
    is_multi = np.repeat(np.tile([False, True], len(ones)), np.stack([ones, multi], axis=1).ravel())
    pixels = np.empty(len(is_multi), np.int32)
    photons = np.ones(len(is_multi), np.float32)
    places = np.flatnonzero(is_multi)
    pixels[~is_multi] = place_ones
    pixels[places] = place_multi
    photons[places] = counts
    return SparseFrames(_offsets(ones + multi), pixels, photons)


def _offsets(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def read_binary_photons(path: str) -> Stack:
    header = photon_header(path)
    assert header is not None
    count, pixels, kind, order = header
    if kind in DENSE_TYPES:
        frames = raw_array(path, HEADER_BYTES, (count, pixels), np.dtype(order + DENSE_TYPES[kind]))
        _check_end(path, HEADER_BYTES + frames.size * frames.dtype.itemsize)
        return Stack(path, "Dragonfly", count, (pixels,), frames.read, layout="frames", files=(path,))
    word = np.dtype(order + "i4")
    lengths = raw_array(path, HEADER_BYTES, (2, count), word).whole()
    if (lengths < 0).any():
        raise InputError(
            f"{path} is damaged: shot {np.argmax((lengths < 0).any(0))} lists a negative number of pixels.\n"
            "Copy or write it again."
        )
    ones, multi = _offsets(lengths[0]), _offsets(lengths[1])
    singles, multiples = int(ones[-1]), int(multi[-1])
    start = HEADER_BYTES + lengths.nbytes
    needed = start + 4 * (singles + 2 * multiples)
    check_held(path, f"{count} shots with {singles + multiples} lit pixels", needed, file_size(path))
    _check_end(path, needed)
    words = raw_array(path, start, (singles + 2 * multiples,), word)

    def read(first: int, stop: int) -> SparseFrames:
        low, high = singles + int(multi[first]), singles + int(multi[stop])
        return _joined(
            np.diff(ones[first : stop + 1]),
            np.diff(multi[first : stop + 1]),
            words.read(int(ones[first]), int(ones[stop])),
            words.read(low, high),
            words.read(low + multiples, high + multiples),
        )

    entries = (singles + multiples) // max(count, 1)
    return Stack(path, "Dragonfly", count, (pixels,), read, entries, "frames", files=(path,))


def _check_end(path: str, needed: int) -> None:
    if file_size(path) != needed:
        raise InputError(
            f"{path} is damaged, or is not a Dragonfly photon file: its header accounts for {needed} bytes, "
            f"but it has {file_size(path)}.\nCopy or write it again."
        )


def read_hdf5_photons(path: str, file: Any) -> Stack:
    lists = [hdf5.stored(hdf5.require(file, name)) for name in LISTS]
    pixels = float(np.prod(hdf5.needed_numbers(file, "num_pix")))
    kinds = [each.dtype.metadata and each.dtype.metadata.get("vlen") for each in lists]
    whole = all(isinstance(kind, np.dtype) and kind.kind in "iu" for kind in kinds)
    if not whole or {each.shape for each in lists} != {lists[0].shape[:1]} or not 0 < pixels < np.inf:
        raise InputError(
            f"{path} is damaged: {', '.join(LISTS)} must each have one list of whole numbers a shot, "
            "and num_pix must be positive.\nWrite it again."
        )

    def read(start: int, stop: int) -> SparseFrames:
        rows = [each.read(start, stop) for each in lists]
        ones, multi, counted = (np.fromiter(map(len, each), np.int64, len(each)) for each in rows)
        if (multi != counted).any():
            raise InputError(
                f"{path} is damaged: place_multi and count_multi differ in length in shot "
                f"{start + np.argmax(multi != counted)}.\nWrite it again."
            )
        places, more, counts = (np.concatenate(list(each)).clip(max=2**31 - 1) for each in rows)
        return _joined(ones, multi, places, more, counts)

    count = lists[0].shape[0]
    sampled = min(count, SAMPLED_SHOTS)
    entries = len(read(0, sampled).pixels) // sampled if count else 0
    return Stack(path, "Dragonfly", count, (int(pixels),), read, entries, "frames", files=(path,))
