"""Volumes on one grid as VTK's XML image data, which ParaView opens."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file

COMPRESSION = 1
"""zlib's level. What lies outside a support is constant, and shrinks at any level."""


def _compressed(volume: Array) -> bytes:
    """A block for each z, with x running fastest, behind VTK's header of the blocks' sizes."""
    planes = np.ascontiguousarray(volume.T, "<f4")
    blocks = [zlib.compress(plane.tobytes(), COMPRESSION) for plane in planes]
    sizes = [len(blocks), planes[0].nbytes, 0, *map(len, blocks)]
    return np.array(sizes, "<u8").tobytes() + b"".join(blocks)


def _numbers(values: Array) -> str:
    return " ".join(f"{value:.12g}" for value in values)


def write_vti(
    path: Path, volumes: Mapping[str, Array], voxel: Array, origin: Array, vectors: Mapping[str, Array]
) -> None:
    """`volumes` have axes x, y, z, and the first is shown first. `vectors` become field data."""
    first, volume = next(iter(volumes.items()))
    extent = " ".join(f"0 {length - 1}" for length in volume.shape)
    contents = [_compressed(each) for each in volumes.values()]
    offsets = np.cumsum([0, *map(len, contents)])
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64" '
        'compressor="vtkZLibDataCompressor">',
        f'<ImageData WholeExtent="{extent}" Origin="{_numbers(origin)}" Spacing="{_numbers(voxel)}">',
        "<FieldData>",
        *(
            f'<DataArray type="Float64" Name={quoteattr(name)} NumberOfComponents="3" NumberOfTuples="1" '
            f'format="ascii">{_numbers(vector)}</DataArray>'
            for name, vector in vectors.items()
        ),
        "</FieldData>",
        f'<Piece Extent="{extent}">',
        f"<PointData Scalars={quoteattr(first)}>",
        *(
            f'<DataArray type="Float32" Name={quoteattr(name)} format="appended" offset="{offset}"/>'
            for name, offset in zip(volumes, offsets, strict=False)
        ),
        "</PointData>",
        "</Piece>",
        "</ImageData>",
        '<AppendedData encoding="raw">',
        "_",
    ]
    with whole_file(path) as draft, draft.open("wb") as file:
        file.writelines(["\n".join(lines).encode(), *contents, b"\n</AppendedData>\n</VTKFile>\n"])
