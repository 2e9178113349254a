"""The slices of a Bragg run: the crystal's modulus, its phase, and its strain."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.report.figures import Figure, Picture, Table
from speden_hpc.report.slices import Colours, picture, reduced
from speden_hpc.strain.crystal_maps import CrystalMaps

AXES = "xyz"
MARGIN = 4
"""Voxels shown round the support."""
SHOWN_STRAIN = 0.98
"""The colour scale ends at this quantile, so that a dislocation's core does not use it up."""
SIGN = (
    "The sign convention is F(s) = ∫ ρ exp(+2πi s·r) dr, so the phase is +2π G·u for a displacement u and "
    "the Bragg vector G. PyNX's phase has the opposite sign."
)
TWIN = (
    "One peak cannot tell a crystal from its twin, ρ*(−r). The twin is inverted through its centre and its "
    "displacement is reversed, but each place keeps the sign of its strain."
)


def _slices(crystal: CrystalMaps, volume: Array, colours: Colours, unit: str) -> list[Picture]:
    """Through the centre of the support, and cropped to it."""
    places = np.argwhere(crystal.support)
    low = np.maximum(places.min(0) - MARGIN, 0)
    part = volume[tuple(map(slice, low, places.max(0) + MARGIN + 1))]
    middle = np.rint(places.mean(0)).astype(int) - low
    voxel = float(crystal.voxel[0])
    pictures = []
    for axis in (2, 1, 0):
        across, up = (name for name in AXES if name != AXES[axis])
        view = View(f"Across {AXES[axis]}", part.take(middle[axis], axis).T, voxel, (across, up))
        pictures.append(picture(reduced(view), colours, unit, extent=max(part.shape) * voxel))
    return pictures


def _modulus(crystal: CrystalMaps, unit: str) -> Figure:
    modulus = np.abs(crystal.density)
    caption = (
        "How much of each place scatters into this peak. It should be even inside the crystal: a dark line "
        "is a dislocation, and a dark slab may be a twin domain or a failure of the phasing."
    )
    pictures = _slices(crystal, modulus, Colours.linear([modulus]), unit)
    return Figure("Modulus", caption, pictures=pictures, note=TWIN, wide=True)


def _phase(crystal: CrystalMaps, unit: str) -> Figure:
    wrapped = np.where(crystal.support, (crystal.phase + np.pi) % (2 * np.pi) - np.pi, np.nan)
    caption = (
        "In radians, inside the support, without its mean slope. The colours go round in a circle, so the "
        "step from π to −π leaves no edge."
    )
    pictures = _slices(crystal, wrapped, Colours(-np.pi, np.pi, colour_map="hsv"), unit)
    return Figure("Phase", caption, pictures=pictures, note=SIGN, wide=True)


def _strain(crystal: CrystalMaps, unit: str) -> Figure:
    title = "Strain along the Bragg vector"
    if crystal.along_bragg is None:
        return Figure(title, "The scan has no geometry, so its phase cannot be turned into a strain.")
    percent = np.where(crystal.support, 100 * crystal.along_bragg.strain, np.nan)
    most = float(np.quantile(np.abs(percent[crystal.support]), SHOWN_STRAIN)) or 1.0
    caption = (
        "In per cent of the crystal's mean d-spacing. Red is stretched, and blue compressed. The strain is "
        "least certain within half a resolution length of the surface."
    )
    pictures = _slices(crystal, percent, Colours(-most, most, colour_map="RdBu_r"), unit)
    return Figure(title, caption, pictures=pictures, wide=True)


def _facts(crystal: CrystalMaps, unit: str) -> Figure:
    rows = [
        ("Volume", f"{crystal.volume:.3g} {unit}³"),
        ("Principal r.m.s. radii", f"{', '.join(f'{radius:.4g}' for radius in crystal.radii)} {unit}"),
    ]
    if crystal.along_bragg is not None and crystal.bragg_vector is not None:
        rows += [
            ("Bragg vector (x, y, z)", f"{', '.join(f'{part:.4f}' for part in crystal.bragg_vector)} Å⁻¹"),
            ("Mean d-spacing", f"{crystal.along_bragg.mean_d_spacing:.4f} Å"),
            ("R.m.s. strain", f"{crystal.strain_rms:.2e}"),
        ]
    caption = "Of the support, whose surface output.support_level sets."
    return Figure("Size and lattice", caption, table=Table((), rows, "facts"))


def crystal_figures(crystal: CrystalMaps | None, unit: str) -> list[Figure | None]:
    if crystal is None:
        return []
    return [draw(crystal, unit) for draw in (_modulus, _phase, _strain, _facts)]
