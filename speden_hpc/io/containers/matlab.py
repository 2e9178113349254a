"""The numeric arrays of a MATLAB file of version 5 to 7. Version 7.3 is HDF5.

SciPy's `loadmat` is not used, because one wrong byte in the type of an array ends the process with a
segmentation fault (SciPy 1.17), where a damaged file must get a message.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.io.containers.lazy_array import reading
from speden_hpc.io.containers.limits import MOST_WHOLE_BYTES

HEADER_BYTES = 128
MATRIX = 14
COMPRESSED = 15
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
CELL = 1
STRUCTURE = 2
NUMERIC_CLASSES = range(6, 16)
COMPLEX_FLAG = 0x800
DEEPEST = 8


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(order + "II", content, at)
        if kind >> 16:  # up to four bytes share the tag's own eight
            yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(content):
            raise EOFError(f"a variable claims {size} bytes where {len(content) - at - 8} are left")
        yield kind, content[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == COMPRESSED else -size % 8)


def _arrays(content: memoryview, order: str, name: str = "", depth: int = 0) -> Iterator[tuple[str, Array]]:
    """The array in a matrix element, or those in the fields of a single structure, as `name/field`.

    A cell array of equal frames is one array, with the frames last.
    """
    parts = list(_elements(content, order))
    if len(parts) < 4:
        return
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    if flags & 0xFF not in (CELL, STRUCTURE, *NUMERIC_CLASSES):
        return
    shape = np.frombuffer(parts[1][1], order + "i4").tolist()
    name = name or bytes(parts[2][1]).decode("latin-1")
    if min(shape, default=0) <= 0:
        return
    if flags & 0xFF in NUMERIC_CLASSES:
        real, *imaginary = (np.frombuffer(part, order + TYPES[kind]) for kind, part in parts[3:5])
        values = real + 1j * imaginary[0] if flags & COMPLEX_FLAG else real
        yield name, values.reshape(shape, order="F")
    elif flags & 0xFF == CELL and depth < DEEPEST:
        cells = [values for _, part in parts[3:] for _, values in _arrays(part, order, name, depth + 1)]
        if len(cells) == math.prod(shape) and len({values.shape for values in cells}) == 1:
            yield name, np.stack(cells, axis=-1)
    elif math.prod(shape) == 1 and depth < DEEPEST:
        length = struct.unpack_from(order + "I", parts[3][1])[0]
        fields = bytes(parts[4][1])
        for index, (_, part) in enumerate(parts[5:]):
            field = fields[index * length : (index + 1) * length].rstrip(b"\0").decode("latin-1")
            yield from _arrays(part, order, f"{name}/{field}", depth + 1)


def read_variables(path: str) -> dict[str, Array]:
    """Arrays that were saved without compression stay in the file."""
    variables: dict[str, Array] = {}
    with reading(path, struct.error, KeyError, IndexError):
        content = np.memmap(path, np.uint8, "r").data
        order = {b"IM": "<", b"MI": ">"}.get(bytes(content[HEADER_BYTES - 2 : HEADER_BYTES]))
        if order is None:
            raise ValueError("its header does not end in a byte-order mark")
        for kind, part in _elements(content[HEADER_BYTES:], order):
            if kind == COMPRESSED:
                inflater = zlib.decompressobj()
                inflated = inflater.decompress(part, MOST_WHOLE_BYTES)
                if not inflater.eof:
                    raise EOFError("a compressed variable does not end")
                kind, part = next(_elements(memoryview(inflated), order), (0, part))
            if kind == MATRIX:
                variables.update(_arrays(part, order))
    return variables
