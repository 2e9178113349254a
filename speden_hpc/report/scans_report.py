"""The page of a job with several Bragg scans."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.report.crystal import LENGTHS, signed_colours, slices_of
from speden_hpc.report.figures import ORANGE, Axis, Chart, Figure, Series, Table
from speden_hpc.report.pages import render_page
from speden_hpc.report.slices import Colours
from speden_hpc.report.wording import number
from speden_hpc.strain.crystal_maps import CrystalMaps
from speden_hpc.strain.tensors import Deformation

Facts = Mapping[str, Any]
SHOWN = {
    "modulus": (1.0, "as a share of the interior's"),
    "displacement": (0.1, "in nm"),
    "strain": (100.0, "in per cent"),
    "rotation": (1000.0, "in mrad"),
}


def render_scans(
    title: str,
    summary: Facts,
    maps: Sequence[CrystalMaps],
    deformation: Deformation | None,
    changes: Sequence[Mapping[str, Array]],
) -> str:
    """The page, to be written as UTF-8."""
    unit, scans = summary["unit"], summary["scans"]
    kinds = ("displacement", "strain", "rotation") if deformation else ()
    sections: dict[str, list[Figure | None]] = {
        "The scans": [_table(scans, unit), _mean_strain(scans)],
        "The deformation": [_components(kind, maps[0], deformation, unit) for kind in kinds if deformation],
        "Changes from scan 1": [
            _change(kind, volume, own, maps[0], unit)
            for own, change in zip(scans[1:], changes, strict=False)
            for kind, volume in change.items()
        ],
    }
    name, length = LENGTHS[unit]
    values = {"scans": scans, "unit": name, "length": length, "warnings": summary["warnings"]}
    return render_page("scans.html", sections, title=title, **values)


def _table(scans: Sequence[Facts], unit: str) -> Figure:
    name, length = LENGTHS[unit]
    head = ("Scan", "d (Å)", f"Volume ({name}³)", "R.m.s. strain (%)", "Outline match", "Misalignment (°)")
    rows = [
        (
            str(own["scan"]),
            number(own["d_spacing"], 6),
            number(own["volume"] / length**3),
            number(own["strain_rms"] and 100 * own["strain_rms"], 2),
            number(own["outline_match"], 2),
            number(own["misalignment"], 2),
        )
        for own in scans
    ]
    caption = "The match is between the outline that a scan gave alone and that of the surest scan."
    return Figure("Side by side", caption, table=Table(head, rows), wide=True)


def _mean_strain(scans: Sequence[Facts]) -> Figure | None:
    if scans[0]["mean_strain"] is None:
        return None
    numbers = np.arange(1, len(scans) + 1)
    mean, spread = (100 * np.array([own[key] for own in scans]) for key in ("mean_strain", "strain_rms"))
    series = [Series("Mean", numbers, mean), Series("R.m.s. about it", numbers, spread, ORANGE)]
    caption = (
        "The mean is that of the d-spacing, against scan 1's. A drift of the angles or the energy enters it."
    )
    return Figure(
        "Strain over the series", caption, Chart(Axis("Scan", kind="whole"), Axis("Strain (%)", (0,)), series)
    )


def _components(kind: str, crystal: CrystalMaps, deformation: Deformation, unit: str) -> Figure | None:
    factor, words = SHOWN[kind]
    volumes = {
        name.partition("_")[2]: np.where(deformation.support, factor * volume, np.nan)
        for name, volume in deformation.components.items()
        if name.startswith(kind)
    }
    if not volumes:
        return None
    colours = signed_colours(np.array(list(volumes.values())))
    pictures = [
        replace(slices_of(crystal, volume, colours, unit)[0], title=name) for name, volume in volumes.items()
    ]
    caption = f"Each known component {words}, from the mean lattice, in the middle section across z."
    return Figure(kind.capitalize(), caption, pictures=pictures, wide=True)


def _change(kind: str, volume: Array, own: Facts, crystal: CrystalMaps, unit: str) -> Figure:
    (factor, words), levels = SHOWN[kind], own["changes"][kind]
    most = factor * levels["peak"] or 1.0
    place = np.array(np.unravel_index(np.abs(volume).argmax(), volume.shape))
    pictures = slices_of(crystal, factor * volume, Colours(-most, most, colour_map="RdBu_r"), unit, place)
    caption = (
        f"Through the largest change, {words}. The r.m.s. noise is {number(factor * levels['noise'], 2)}, "
        "and more at the surface. Among so many voxels, noise alone reaches about five times that."
    )
    return Figure(f"Scan {own['scan']}: {kind}", caption, pictures=pictures, wide=True)
