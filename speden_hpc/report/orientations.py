"""Figures of the orientations that were recovered from the shots."""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.report.figures import Axis, Chart, Figure, by_iteration
from speden_hpc.report.slices import Colours, picture
from speden_hpc.report.wording import number
from speden_hpc.validation.evidence import OrientationEvidence

SHOTS_PER_CELL = 10
"""At least so many on average, so that an even spread leaves a cell empty once in 20,000 times."""
MOST_RINGS = 12
"""The cells are then about 6 degrees across."""
SIDE = 320
"""Of a hemisphere's picture, in pixels: about what a screen shows."""


def orientation_figures(orientation: OrientationEvidence | None, unit: str) -> list[Figure | None]:
    if orientation is None:
        return []
    return [_views(orientation, unit), _convergence(orientation)]


def hemisphere_maps(views: Array) -> list[View]:
    """The number of views in cells of equal solid angle, for z ≥ 0 and for z < 0.

    Each hemisphere is a disc in Lambert's azimuthal projection, where the radius is √(1 − |z|).
    """
    x, y, z = views[np.isfinite(views).all(axis=1)].T
    rings = int(np.clip(math.sqrt(len(z) / (8 * SHOTS_PER_CELL)), 1, MOST_RINGS))
    cells = _cell(np.sqrt(np.maximum(1 - np.abs(z), 0)), np.arctan2(y, x), rings)
    up, across = (np.indices((SIDE, SIDE)) + 0.5) * 2 / SIDE - 1
    radius = np.hypot(up, across)
    cell_of_pixel = _cell(radius, np.arctan2(up, across), rings)
    maps = []
    for title, here in (("beam toward +z", z >= 0), ("beam toward −z", z < 0)):
        counts = np.bincount(cells[here], minlength=4 * rings**2)
        maps.append(View(title, np.where(radius <= 1, counts[cell_of_pixel], np.nan), 1.0, ("x", "y")))
    return maps


def _cell(radius: Array, azimuth: Array, rings: int) -> Array:
    """Ring k of a unit disc has 2k + 1 times the area of ring 0, and is cut into 4(2k + 1) equal cells."""
    ring = np.minimum((radius * rings).astype(int), rings - 1)
    sectors = 4 * (2 * ring + 1)
    return 4 * ring**2 + np.floor(azimuth / (2 * np.pi) * sectors).astype(int) % sectors


def _views(orientation: OrientationEvidence, unit: str) -> Figure:
    maps = hemisphere_maps(np.reshape(orientation.views, (-1, 3)))
    most = max(float(np.nanmax(view.image)) for view in maps)
    colours = Colours(0, max(most, 1), colour_map="YlGnBu_r", marks_zero=True)
    caption = (
        "The direction of the beam in the particle's frame, as the number of shots in cells of equal solid "
        "angle. Each disc is a hemisphere, with its pole in the middle. Randomly oriented particles fill the "
        "discs evenly, and red cells hold no shot. A few bright cells mean that the particle has preferred "
        "orientations, or that the orientations were not found."
    )
    if math.isfinite(orientation.accuracy_degrees):
        caption += f" The estimated angular accuracy is {number(orientation.accuracy_degrees, 2)}°."
    if orientation.joint_resolution:
        caption += (
            f" Out to {number(orientation.joint_resolution)} {unit} the half sets were oriented against one "
            "intensity, so their FSC is an independent test only at finer resolutions."
        )
    pair = (picture(maps[0], colours), picture(maps[1], colours))
    return Figure("From which directions was the particle seen?", caption, pairs=[pair])


def _convergence(orientation: OrientationEvidence) -> Figure | None:
    if not orientation.convergence:
        return None
    caption = (
        "The mean log-likelihood gain per shot, at each iteration of the orientation search. It should rise, "
        "then flatten. If it never rises, the shots were not oriented."
    )
    gain = by_iteration("", orientation.convergence)
    chart = Chart(Axis("iteration", kind="whole"), Axis("log-likelihood gain"), [gain])
    return Figure("Did the orientations converge?", caption, chart)
