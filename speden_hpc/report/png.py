"""PNG files from arrays."""

import struct
import zlib

import numpy as np

from speden_hpc.base.arrays import Array

SIGNATURE = b"\x89PNG\r\n\x1a\n"
GREY, COLOUR, INDEXED = 0, 2, 3


def png(pixels: Array, palette: Array | None = None) -> bytes:
    """Encode bytes, top row first: (h, w) greys or indices into a (K, 3) `palette`, or (h, w, 3) colours."""
    height, width = pixels.shape[:2]
    if pixels.dtype != np.uint8 or pixels.shape[2:] not in ((), (3,)) or pixels.size == 0:
        raise ValueError(f"a picture is (h, w) or (h, w, 3) bytes, not {pixels.shape} of {pixels.dtype}")
    kind = COLOUR if pixels.ndim == 3 else GREY if palette is None else INDEXED
    rows = np.zeros((height, 1 + pixels[0].size), np.uint8)  # each starts with its filter: none
    rows[:, 1:] = pixels.reshape(height, -1)
    chunks = [(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, kind, 0, 0, 0))]
    if kind == INDEXED:
        chunks.append((b"PLTE", np.asarray(palette, np.uint8).tobytes()))
    chunks += [(b"IDAT", zlib.compress(rows.tobytes(), 3)), (b"IEND", b"")]
    return SIGNATURE + b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks
    )
