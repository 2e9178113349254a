"""The figures of a Bragg run: the crystal's surface, modulus, phase, displacement, strain and facets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.report.figures import Axis, Chart, Figure, Picture, Series, Table
from speden_hpc.report.isosurface import surface_pictures
from speden_hpc.report.slices import Colours, picture, reduced
from speden_hpc.report.wording import number
from speden_hpc.strain.crystal_maps import CrystalMaps

AXES = "xyz"
LENGTHS = {"angstrom": ("nm", 10.0), "pixel": ("px", 1.0)}
BINS = 41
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


def slices_of(
    crystal: CrystalMaps, volume: Array, colours: Colours, unit: str, through: Array | None = None
) -> list[Picture]:
    """Through the centre of the support or another voxel, and cropped to the support."""
    places, (name, length) = np.argwhere(crystal.support), LENGTHS[unit]
    middle = np.rint(places.mean(0) if through is None else through).astype(int)
    low = np.clip(places.min(0) - MARGIN, 0, middle)
    part = volume[tuple(map(slice, low, np.maximum(places.max(0) + MARGIN, middle) + 1))]
    voxel = float(crystal.voxel[0]) / length
    pictures = []
    for axis in (2, 1, 0):
        across, up = (name for name in AXES if name != AXES[axis])
        view = View(f"Across {AXES[axis]}", part.take((middle - low)[axis], axis).T, voxel, (across, up))
        pictures.append(picture(reduced(view), colours, name, extent=max(part.shape) * voxel))
    return pictures


def signed_colours(values: Array) -> Colours:
    most = float(np.nanquantile(np.abs(values), SHOWN_STRAIN)) or 1.0
    return Colours(-most, most, colour_map="RdBu_r")


def _surface(crystal: CrystalMaps, unit: str) -> Figure:
    (name, length), values, shown = LENGTHS[unit], crystal.phase, "phase in radians"
    if crystal.along_bragg is not None:
        values, shown = 100 * crystal.along_bragg.strain, "strain in per cent. The arrow is the Bragg vector"
    colours = signed_colours(values[crystal.support])
    pictures = surface_pictures(crystal, values, colours, float(crystal.voxel[0]) / length, name)
    caption = f"Where the modulus is half of the interior's, with y up, coloured by the {shown}."
    return Figure("Surface", caption, pictures=pictures, wide=True)


def _modulus(crystal: CrystalMaps, unit: str) -> Figure:
    modulus = np.abs(crystal.density)
    caption = (
        "How much of each place scatters into this peak. It should be even inside the crystal: a dark line "
        "is a dislocation, and a dark slab may be a twin domain or a failure of the phasing."
    )
    pictures = slices_of(crystal, modulus, Colours.linear([modulus]), unit)
    return Figure("Modulus", caption, pictures=pictures, note=TWIN, wide=True)


def _phase(crystal: CrystalMaps, unit: str) -> Figure:
    wrapped = np.where(crystal.support, (crystal.phase + np.pi) % (2 * np.pi) - np.pi, np.nan)
    caption = (
        "In radians, inside the support, without its mean slope. The colours go round in a circle, so the "
        "step from π to −π leaves no edge."
    )
    pictures = slices_of(crystal, wrapped, Colours(-np.pi, np.pi, colour_map="hsv"), unit)
    return Figure("Phase", caption, pictures=pictures, note=SIGN, wide=True)


def _displacement(crystal: CrystalMaps, unit: str) -> Figure | None:
    if crystal.along_bragg is None:
        return None
    values = np.where(crystal.support, crystal.along_bragg.displacement / 10, np.nan)
    pictures = slices_of(crystal, values, signed_colours(values), unit)
    return Figure(
        "Displacement along the Bragg vector", "In nm, from the mean lattice.", pictures=pictures, wide=True
    )


def _strain(crystal: CrystalMaps, unit: str) -> Figure:
    title = "Strain along the Bragg vector"
    if crystal.along_bragg is None:
        return Figure(title, "The scan has no geometry, so its phase cannot be turned into a strain.")
    percent = np.where(crystal.support, 100 * crystal.along_bragg.strain, np.nan)
    caption = (
        "In per cent of the crystal's mean d-spacing. Red is stretched, and blue compressed. The strain is "
        "least certain within half a resolution length of the surface."
    )
    return Figure(
        title, caption, pictures=slices_of(crystal, percent, signed_colours(percent), unit), wide=True
    )


def _histogram(crystal: CrystalMaps, unit: str) -> Figure | None:
    if crystal.along_bragg is None:
        return None
    percent = 100 * crystal.along_bragg.strain[crystal.support]
    most = 1.5 * signed_colours(percent).high
    counts, edges = np.histogram(percent, BINS, (-most, most))
    bars = Series(
        "", (edges[1:] + edges[:-1]) / 2, 100 * counts / len(percent), style="bars", bar_width=2 * most / BINS
    )
    chart = Chart(Axis("Strain (%)"), Axis("Share of the volume (%)", (0,)), [bars])
    return Figure("Histogram of the strain", "Over the support.", chart)


def _facts(crystal: CrystalMaps, unit: str) -> Figure:
    name, length = LENGTHS[unit]
    rows = [
        ("Volume", f"{crystal.volume / length**3:.3g} {name}³"),
        ("Principal r.m.s. radii", f"{', '.join(f'{each / length:.4g}' for each in crystal.radii)} {name}"),
    ]
    if crystal.along_bragg is not None and crystal.bragg_vector is not None:
        rows += [
            ("Bragg vector (x, y, z)", f"{', '.join(f'{part:.4f}' for part in crystal.bragg_vector)} Å⁻¹"),
            ("Mean d-spacing", f"{crystal.along_bragg.mean_d_spacing:.4f} Å"),
            ("R.m.s. strain", f"{crystal.strain_rms:.2e}"),
        ]
    caption = "Of the support, whose surface output.support_level sets."
    return Figure("Size and lattice", caption, table=Table((), rows, "facts"))


def _facets(facets: Sequence[Mapping[str, Any]], unit: str) -> Figure | None:
    if not facets:
        return None
    name, length = LENGTHS[unit]
    rows = [
        (
            "–" if each["hkl"] is None else f"({' '.join(map(number, each['hkl']))})",
            number(each["off_degrees"], 2),
            ", ".join(f"{part:.2f}" for part in each["normal"]),
            number(each["area"] / length**2),
            number(each["strain"] and 100 * each["strain"], 2),
        )
        for each in facets
    ]
    head = ("hkl", "Off by (°)", "Normal", f"Area ({name}²)", "Mean strain (%)")
    caption = (
        "The flat parts of the surface, without their rounded edges. Unless crystal.hkl names two peaks, the "
        "indices are those of the cubic lattice that suits them best."
    )
    return Figure("Facets", caption, table=Table(head, rows), wide=True)


def crystal_figures(
    crystal: CrystalMaps, facets: Sequence[Mapping[str, Any]], unit: str
) -> list[Figure | None]:
    """`facets` and `unit` are as in the summary."""
    draws = (_surface, _modulus, _phase, _displacement, _strain, _histogram, _facts)
    return [*(draw(crystal, unit) for draw in draws), _facets(facets, unit)]
