"""A crystal's surface as it would look, shaded and coloured by a value, with an arrow."""

import io
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.report.figures import Picture
from speden_hpc.report.plot_library import load_matplotlib
from speden_hpc.report.slices import MISSING, PNG_COMPRESSION, Colours, picture
from speden_hpc.strain.crystal_maps import CrystalMaps, interior_modulus
from speden_hpc.strain.tensors import orthonormal

PIXELS, DEPTHS = 168, 64
ROOM = 1.25
"""Times the crystal's radius, to hold the arrow."""
LIGHT = np.array([-0.35, 0.5, 0.79])
"""Right, up and toward the eye."""
EYES = {"From above": (0.5, 0.6, 0.62), "From behind": (-0.7, 0.3, -0.65), "From below": (0.5, -0.7, 0.5)}
INK = (29, 35, 48)


def surface_pictures(
    crystal: CrystalMaps, values: Array, colours: Colours, voxel: float, unit: str
) -> list[Picture]:
    """y is up in each. `voxel` is in `unit`."""
    from scipy import ndimage

    modulus = ndimage.gaussian_filter(np.abs(crystal.density), 1.0)
    modulus *= ndimage.binary_dilation(crystal.support, iterations=2) / (interior_modulus(modulus) or 1)
    nearest = ndimage.distance_transform_edt(~crystal.support, return_distances=False, return_indices=True)
    places = np.argwhere(crystal.support)
    middle = places.mean(0)
    radius = np.linalg.norm(places - middle, axis=1).max() + 2
    pictures = []
    for title, eye in EYES.items():
        toward, up, left = orthonormal(np.array([eye, (0, 1, 0)]))
        axes = np.array([-left, up, toward])
        is_hit, points = _first_hits(modulus, middle, axes * radius)
        normals = -np.stack(
            [ndimage.map_coordinates(each, points, order=1) for each in np.gradient(modulus)], 1
        )
        shade = 0.45 + 0.55 * (normals @ (LIGHT @ axes) / (np.linalg.norm(normals, axis=1) + 1e-30)).clip(0)
        shares = (ndimage.map_coordinates(values[tuple(nearest)], points, order=1) - colours.low) / (
            colours.high - colours.low
        )
        image = np.full((PIXELS, PIXELS, 3), MISSING, np.uint8)
        image[is_hit] = (
            load_matplotlib().colormaps[colours.colour_map](shares, bytes=True)[:, :3] * shade[:, None]
        )
        vector = crystal.bragg_vector
        png = _with_arrow(image, None if vector is None else axes @ vector / np.linalg.norm(vector))
        frame = View(title, np.zeros((PIXELS, PIXELS)), 2 * ROOM * radius * voxel / PIXELS, ("", ""))
        pictures.append(replace(picture(frame, colours, unit, sharp=False), png=png))
    return pictures


def _first_hits(modulus: Array, middle: Array, axes: Array) -> tuple[Array, Array]:
    """Which pixels' rays meet the level ½, and where, as (3, N) voxels. Row 0 is at the top."""
    from scipy import ndimage

    side, depths = np.linspace(-ROOM, ROOM, PIXELS), np.linspace(1, -1, DEPTHS)
    starts = middle + side[None, :, None] * axes[0] - side[:, None, None] * axes[1]
    steps = np.c_[
        -axes[1] * (side[1] - side[0]), axes[0] * (side[1] - side[0]), axes[2] * (depths[1] - depths[0])
    ]
    along = ndimage.affine_transform(
        modulus, steps, starts[0, 0] + axes[2], (PIXELS, PIXELS, DEPTHS), order=1
    )
    is_hit = along.max(2) > 0.5
    rays = along[is_hit]
    first = (rays > 0.5).argmax(1).clip(1)
    before, after = (rays[np.arange(len(rays)), first - k] for k in (1, 0))
    depth = np.interp(first - ((after - 0.5) / (after - before + 1e-9)).clip(0, 1), np.arange(DEPTHS), depths)
    return is_hit, (starts[is_hit] + depth[:, None] * axes[2]).T


def _with_arrow(pixels: Array, direction: Array | None) -> bytes:
    """It is drawn from the middle, and is hollow where it points away."""
    from PIL import Image, ImageDraw

    image = Image.fromarray(pixels).resize((2 * PIXELS, 2 * PIXELS), Image.Resampling.BILINEAR)
    if direction is not None:
        way = complex(direction[0], -direction[1])
        start, head = PIXELS * (1 + 1j), 18 * way / (abs(way) or 1)
        tip = start + 0.97 * PIXELS * way
        points = [
            (z.real, z.imag)
            for z in (start, tip - head, tip, tip - head * (1 + 0.4j), tip - head * (1 - 0.4j))
        ]
        draw = ImageDraw.Draw(image)
        draw.line(points[:2], INK, 3)
        draw.polygon(points[2:], INK if direction[2] > 0 else (255, 255, 255), INK, 2)
    file = io.BytesIO()
    image.quantize(256).save(file, "PNG", compress_level=PNG_COMPRESSION)
    return file.getvalue()
