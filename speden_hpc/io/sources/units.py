"""Lengths and photon energies in HDF5 files, in the unit that their `units` attribute names."""

import re
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import HC_JOULE_ANGSTROM, JOULES_PER_EV, METRES_PER_ANGSTROM
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.hdf5 import unit_of
from speden_hpc.io.frames.stack import per_shot


def _spelt(prefixes: dict[tuple[str, str], float], symbol: str, *words: str) -> dict[str, float]:
    """Each prefix with the symbol, and written out with each word in the singular and the plural."""
    units = {}
    for (short, long), factor in prefixes.items():
        units[short + symbol] = factor
        units |= {long + word + ending: factor for word in words for ending in ("", "s")}
    return units


SMALL = {("", ""): 1.0, ("c", "centi"): 1e-2, ("m", "milli"): 1e-3, ("u", "micro"): 1e-6}
SMALL |= {("μ", "micro"): 1e-6, ("n", "nano"): 1e-9, ("p", "pico"): 1e-12}
LARGE = {("", ""): 1.0, ("k", "kilo"): 1e3, ("m", "mega"): 1e6, ("g", "giga"): 1e9}

METRES = _spelt(SMALL, "m", "metre", "meter") | {"micron": 1e-6, "microns": 1e-6}
METRES |= dict.fromkeys(("a", "å", "ang", "angstrom", "angstroms", "angstroem", "ångström"), 1e-10)
ELECTRONVOLTS = _spelt(LARGE, "ev", "electronvolt") | dict.fromkeys(
    ("j", "joule", "joules"), 1 / JOULES_PER_EV
)
RADIANS = dict.fromkeys(("deg", "degree", "degrees", "°"), np.pi / 180) | {"mrad": 1e-3}
RADIANS |= dict.fromkeys(("rad", "radian", "radians"), 1.0)
PIXELS = ("pixel", "pixels", "px", "pix")

SMALLEST_ELECTRONVOLTS = 100.0
"""A photon energy with no unit that is above this can be neither in joules nor in keV."""
LARGEST_PHOTON_EV = 1e6
"""A higher energy is that of the accelerator's electrons."""
SAME_BEAM = 0.1
"""Two energies that differ by a smaller share are both the photons'."""


def unknown_unit(node: Any, taken: str) -> str:
    """The note on a dataset that is read in the unit `taken`, because its own is not understood."""
    return (
        f"{node.name} is in {unit_of(node)!r}, which is no known unit of that quantity; "
        f"it is taken to be in {taken}."
    )


def factor_of(node: Any, known: dict[str, float], attribute: str = "units") -> float | None:
    """What converts a dataset to the unit of `known`; None if it states no unit."""
    unit = unit_of(node, attribute)
    if unit and unit not in known:
        usual = next(name for name, factor in known.items() if factor == 1)
        raise InputError(
            f"{node.file.filename}:{node.name} is in {unit!r}, which is no known unit of that quantity.\n"
            f"Correct its {attribute} attribute, to {usual!r} for example."
        )
    return known.get(unit)


def metres(groups: Any, *names: str) -> Array | None:
    """The first of these lengths that is there. With no unit it is in metres already."""
    node = hdf5.find(groups, *names)
    return None if node is None else hdf5.values_of(node) * (factor_of(node, METRES) or 1)


def per_angstrom(node: Any) -> tuple[float, list[str]]:
    """What converts reciprocal lengths to 1/Å, with notes. They are in 1/m, or say `1/nm`, `nm^-1` or so."""
    unit = unit_of(node)
    match = re.fullmatch(r"1\s*/\s*(\w+)|(\w+?)\s*(?:\^|\*\*)?\(?(?:-1|⁻¹)\)?", unit)
    if match and (length := METRES.get(match[1] or match[2])) is not None:
        return METRES_PER_ANGSTROM / length, []
    return METRES_PER_ANGSTROM, [unknown_unit(node, "1/m")] if unit else []


def _typical(values: Array) -> float:
    usable = values[(values > 0) & (values < np.inf)]
    return float(np.median(usable)) if usable.size else np.nan


def _from_energy(node: Any) -> tuple[Array | None, list[str]]:
    """Wavelengths in Å; None for an energy that is not the photons'."""
    values = hdf5.values_of(node)
    factor = factor_of(node, ELECTRONVOLTS)
    notes = []
    if factor is None and node.name.lower().endswith("_ev"):
        factor = 1.0
    elif factor is None and _typical(values) > SMALLEST_ELECTRONVOLTS:
        factor = 1.0
        notes.append(
            "The photon energy is far too large for joules, and is taken to be in eV (--wavelength)."
        )
    energies = values * (factor or ELECTRONVOLTS["j"])
    if _typical(energies) > LARGEST_PHOTON_EV:
        stated = f"{_typical(values):g} {unit_of(node) or 'with no unit'}"
        return None, [f"{node.name} ({stated}) is not used: it cannot be the energy of the photons."]
    return HC_JOULE_ANGSTROM / (energies * JOULES_PER_EV), notes


def _stated_by(groups: list[Any], energies: tuple[str, ...]) -> tuple[Array | None, list[str]]:
    node = hdf5.find(groups, *energies)
    found, notes = (None, []) if node is None else _from_energy(node)
    if found is None and (node := hdf5.find(groups, "incident_wavelength", "wavelength")) is not None:
        found = hdf5.values_of(node) * (factor_of(node, METRES) or 1) / METRES_PER_ANGSTROM
    if (
        found is None
        or (weights := hdf5.numbers(groups, f"{node.name}_weights", f"{node.name}_weight")) is None
    ):
        return found, notes
    if weights.shape[-1] != found.shape[-1] or (weights.ndim == found.ndim and weights.shape != found.shape):
        raise InputError(f"{node.file.filename}:{node.name} does not match its weights.\nGive --wavelength.")
    mean = np.atleast_1d(np.sum(found * weights, -1) / np.sum(weights, -1))
    return mean, [*notes, f"{node.name} is a spectrum, whose mean wavelength is used (--wavelength)."]


@np.errstate(all="ignore")
def read_wavelengths(
    path: str, beams: list[Any], sources: list[Any], count: int
) -> tuple[Array | None, list[str]]:
    """In Å, once or for each shot, with notes.

    A source's `energy` is the photons' in CXI and the storage ring's in NeXus, so a beam overrules it.
    """
    of_beam, notes = _stated_by(beams, ("incident_energy", "photon_energy", "photon_energy_eV", "energy"))
    of_source, remarks = _stated_by(sources, ("photon_energy", "incident_energy", "energy"))
    found = of_beam
    if of_beam is None or np.isnan(_typical(of_beam)):
        found = of_beam if of_source is None else of_source
        notes += remarks
    elif of_source is not None and abs(_typical(of_source) / _typical(of_beam) - 1) < SAME_BEAM:
        found = of_source if of_source.size > of_beam.size else of_beam  # the one for each shot
    elif of_source is not None or remarks:
        notes.append("The photon energy is the beam's; the source's differs, and is not used (--wavelength).")
    return None if found is None else per_shot(path, "photon energy", found, count), notes
