"""The CRC-32 of an array that is split over ranks, whatever the split."""

import zlib
from functools import reduce
from operator import xor

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.parallel.team import Team

POLYNOMIAL = 0xEDB88320
"""That of zlib. The highest bit is the coefficient of x⁰."""


def crc32(values: Array) -> int:
    """zlib's CRC-32 of the array's bytes in row-major order."""
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def crc32_of_slabs(team: Team, rows: Array) -> int:
    """`crc32` of all ranks' rows in rank order. Collective.

    The checksum is linear: that of A followed by B is crc(A) · x^(bits in B) + crc(B).
    """
    following = sum(team.gather_all(rows.nbytes)[team.rank + 1 :])
    return reduce(xor, team.gather_all(_times_power_of_x(crc32(rows), 8 * following)))


def _times_power_of_x(value: int, exponent: int) -> int:
    square = 1 << 30
    while exponent:
        if exponent & 1:
            value = _product(value, square)
        square = _product(square, square)
        exponent >>= 1
    return value


def _product(left: int, right: int) -> int:
    product = 0
    for bit in range(31, -1, -1):
        if left >> bit & 1:
            product ^= right
        right = (right >> 1) ^ (POLYNOMIAL if right & 1 else 0)
    return product
