import struct
import zlib

import numpy as np
import pytest

from speden_hpc.report.png import png


def chunks(content):
    assert content[:8] == bytes([137, 80, 78, 71, 13, 10, 26, 10])
    found, at = {}, 8
    while at < len(content):
        (length,) = struct.unpack_from(">I", content, at)
        body = content[at + 4 : at + 8 + length]
        assert struct.unpack_from(">I", content, at + 8 + length) == (zlib.crc32(body),)
        found[body[:4]] = body[4:]
        at += 12 + length
    return found


@pytest.mark.parametrize(
    ("shape", "palette", "kind"), [((3, 5), False, 0), ((3, 5, 3), False, 2), ((3, 5), True, 3)]
)
def test_a_png_holds_its_pixels_row_by_row(shape, palette, kind):
    pixels = np.random.default_rng(0).integers(0, 9, shape, np.uint8)
    found = chunks(png(pixels, np.arange(27).reshape(9, 3) if palette else None))
    assert struct.unpack(">IIBBBBB", found[b"IHDR"]) == (5, 3, 8, kind, 0, 0, 0)
    assert zlib.decompress(found[b"IDAT"]) == b"".join(b"\0" + row.tobytes() for row in pixels)
    assert found.get(b"PLTE") == (bytes(range(27)) if palette else None)


def test_floats_are_refused():
    with pytest.raises(ValueError, match="float64"):
        png(np.zeros((2, 2)))
