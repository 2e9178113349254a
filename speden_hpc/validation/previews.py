"""Small pictures of a map in slabs, and of shots beside their fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.diffraction.shots import Detector
from speden_hpc.intensity.sources import intensities_at
from speden_hpc.observations.from_frames import usable_pixels, weigh
from speden_hpc.observations.placement import Placement
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.inputs import has_frames
from speden_hpc.validation.evidence import ShotFit

SHOWN_SHOTS = 3
AXES = "xyz"


def map_views(team: Team, slab: Array, voxel: float) -> tuple[tuple[View, ...], tuple[View, ...]]:
    """Sections through the centre of the density, and sums along each axis. `slab` has axes x, y, z."""
    rows = Slabs(team, int(team.sum(len(slab))))

    def whole(part: Array) -> Array:
        image = np.zeros((rows.length, part.shape[1]))
        image[rows.slice] = part
        return team.sum_array(image)

    def view(title: str, image: Array, through: int) -> View:
        across, up = (name for name in AXES if name != AXES[through])
        return View(title, image.T, voxel, (across, up))

    sums = {2: whole(slab.sum(2)), 1: whole(slab.sum(1)), 0: team.sum_array(slab.sum(0))}
    if slab.shape[2] == 1:
        return (view("The projected density", sums[2], 2),), ()
    lines = np.abs(sums[2]).sum(1), np.abs(sums[2]).sum(0), np.abs(sums[1]).sum(0)
    x, y, z = (
        round(np.arange(len(line)) @ line / line.sum()) if line.sum() > 0 else len(line) // 2
        for line in lines
    )
    across_x = team.sum_array(slab[x - rows.mine.start] if x in rows.mine else np.zeros(slab.shape[1:]))
    cuts = {2: whole(slab[:, :, z]), 1: whole(slab[:, y]), 0: across_x}
    return (
        tuple(view(f"Across {AXES[axis]}", image, axis) for axis, image in cuts.items()),
        tuple(view(f"Along {AXES[axis]}", image * voxel, axis) for axis, image in sums.items()),
    )


def shot_fits(solved: Solved, numbers: Sequence[int] | None = None) -> tuple[ShotFit, ...]:
    """In the data's own units. By default of the first, middle and last shot. Collective."""
    data, model, shots = solved.data, solved.model, solved.shots
    if shots is None or not has_frames(shots) or shots.detector.picture is None:
        return ()
    if numbers is None:
        numbers = sorted(set(np.linspace(0, shots.count - 1, SHOWN_SHOTS).astype(int).tolist()))
    fits = []
    for shot in numbers:
        with data.team.together():
            batch = next(iter(shots.batches(shot, shot + 1)))
        pixels = usable_pixels(batch.detector, data.about.s_max)
        intensity, weight, exposure = (part[0] for part in weigh(batch, shots.quantity, pixels, slice(0, 1)))
        measured = detector_picture(
            batch.detector, pixels, np.where(weight > 0, intensity * exposure, np.nan)
        )
        if measured is None:
            continue
        row = solved.fit.table.gathered(Slabs(data.team, shots.count), np.array([shot]))
        row = replace(row, background=row.background_on(batch.detector, shots.detector))
        placement = Placement.of(batch, pixels, row, data.split)
        vectors = placement.vectors(batch, slice(0, 1))[0].astype(model.dtype)
        fitted = intensities_at(data.team, model, solved.final.estimate, vectors) * data.amplitude_unit**2
        fitted *= exposure * placement.scales[0]
        if placement.background is not None:
            fitted += placement.levels[0] * placement.background[0]
        picture = detector_picture(batch.detector, pixels, fitted)
        stored = shot if shots.numbers is None else int(shots.numbers[shot])
        fits += [] if picture is None else [ShotFit(stored, measured, picture)]
    return tuple(fits)


def detector_picture(detector: Detector, pixels: Array, values: Array) -> Array | None:
    """Cropped to the pixels with these numbers, and NaN between them. None if they cannot be drawn."""
    if detector.picture is None or not len(pixels):
        return None
    places = detector.picture[pixels] - detector.picture[pixels].min(0)
    picture = np.full(places.max(0) + 1, np.nan, np.float32)
    picture[places[:, 0], places[:, 1]] = values
    return picture
