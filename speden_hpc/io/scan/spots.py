"""Spots that other crystals throw into a scan."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.scan.frames import ScanFrames
from speden_hpc.io.scan.peak import Blocks

NEAREST = 6.0
"""In fringes from the peak. Nearer in, strain alone can make a lone spot."""
CONTRAST = 5.0
"""A spot is this much brighter than anything near its mate across the peak, and than all round it."""
STANDARD_ERRORS = 8.0
LARGEST = 4
"""Fringes from a spot's middle to where it must have faded. A facet's streak goes on."""
MOST_SPOTS = 200


def _mates(blocks: Blocks) -> Array:
    """The brightest block near the place opposite each. Infinite where that was not measured."""
    from scipy import ndimage

    means = blocks.means
    nearby = ndimage.maximum_filter(np.nan_to_num(means), 3)
    opposite = blocks.centre[:, None, None, None] - blocks.offsets
    nearby[np.isnan(means)] = np.inf
    return ndimage.map_coordinates(nearby, opposite, order=0, mode="grid-constant", cval=np.inf)


def find_spots(blocks: Blocks, are_counts: bool) -> list[tuple[slice, ...]]:
    """Boxes of the window's frames, rows and columns, round spots that stand alone and have no mate."""
    from scipy import ndimage

    means = np.nan_to_num(blocks.means)
    mates = np.maximum(_mates(blocks), 0)
    pixels = np.maximum(blocks.pixels, 1)
    noise = np.sqrt(np.maximum(means, 0) / pixels) if are_counts else np.median(np.abs(means))
    seeds = (means > CONTRAST * mates) & (means > mates + STANDARD_ERRORS * noise)
    seeds &= (means == ndimage.maximum_filter(means, 3)) & (np.linalg.norm(blocks.offsets, axis=0) > NEAREST)
    boxes = []
    for seed in np.argwhere(seeds)[np.argsort(-means[seeds])][:MOST_SPOTS]:
        first = np.maximum(seed - LARGEST, 0)
        around = means[tuple(map(slice, first, seed + LARGEST + 1))]
        height = means[tuple(seed)]
        labels = ndimage.label(around > height / CONTRAST, np.ones((3, 3, 3)))[0]
        spot = labels == labels[tuple(seed - first)]
        places = np.argwhere(spot) + first
        if np.abs(places - seed).max() < LARGEST and around[spot].max() <= height:
            low = np.maximum(places.min(0) - 1, 0) * blocks.sides
            boxes.append(tuple(map(slice, low.tolist(), ((places.max(0) + 2) * blocks.sides).tolist())))
    return boxes


def given_spots(
    frames: ScanFrames, spots: tuple[tuple[int, ...], ...], stored: tuple[int, ...]
) -> list[tuple[slice, ...]]:
    """The user's boxes, which number the `stored` frames and pixels, as boxes of the window."""
    boxes = []
    for spot in spots:
        if not np.less(spot[::2], stored).all():
            raise InputError(
                f"the box {list(spot)} of scan.spots lies outside {frames.name}, which has {stored[0]} "
                f"frames of {stored[1]} × {stored[2]} pixels.\nGive its frames, rows and columns, from 0."
            )
        edges = np.reshape(spot, (3, 2)) + np.array([0, 1])
        edges[0] = np.searchsorted(frames.shots, edges[0])
        edges[1:] -= np.array(frames.corner)[:, None]
        boxes.append(tuple(slice(*pair) for pair in np.maximum(edges, 0).tolist()))
    return boxes
