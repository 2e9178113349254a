"""The resolution: where the half maps part by the half-bit rule, unless other evidence ends sooner."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.fsc import crossing

LEVEL = 0.5
"""Of the FSC with the truth, at which a map's resolution is meant to lie."""
FEWEST_PHOTONS = 0.5
"""In a Shannon voxel. With fewer, both halves show what the constraints make of the inner shells."""
STANDARD_ERRORS = 4.0
MOST_BLUR = 2.0
"""Shannon voxels by which the error of a found orientation may move a speckle."""
OUTLINE = 2.0
"""In Shannon voxels. The outline alone gives a true FSC over 0.5 to about here."""
MUCH_BY_DIRECTION = 1.5
CRITERIA = {
    "half maps": "where the FSC of the half maps falls to the half-bit threshold",
    "map against halves": "where the FSC of the map with its half maps falls to the half-bit threshold",
    "starts": f"where the FSC of independent starts falls to {LEVEL}",
    "free set": "where the map ceases to predict the free set",
    "photons": "where the photons run out",
    "orientations": "as far as the accuracy of the orientations allows",
}


@dataclass(frozen=True)
class Resolution:
    length: float
    criterion: str
    limits: dict[str, float]
    """What each kind of evidence allows by itself."""


@dataclass(frozen=True)
class Signal:
    """What the evidence says of each shell. None stands for evidence that the run does not have."""

    s: Array
    s_max: float
    voxels: Array
    """The independent Shannon voxels in a shell that is one of them wide."""
    half_fsc: Array | None = None
    map_fsc: Array | None = None
    """Of the map with the sum of its half maps, which may agree on something else."""
    starts_fsc: Array | None = None
    free_correlation: Array | None = None
    photons: Array | None = None
    """Of the particle, in a Shannon voxel; fewer where they lie over a background."""
    blurred_beyond: float | None = None
    """The |s| at which the orientations' error reaches `MOST_BLUR`."""


def half_bit(voxels: Array) -> Array:
    """The threshold of van Heel and Schatz (2005). It would reach 1 in the innermost shell."""
    root = np.sqrt(voxels)
    return np.minimum((0.2071 * root + 1.9102) / (1.2071 * root + 0.9102), LEVEL)


def estimated(signal: Signal) -> Resolution:
    margins = {}
    if signal.half_fsc is not None:
        half_fsc = _falling(signal, signal.half_fsc, STANDARD_ERRORS / np.sqrt(signal.voxels))
        margins["half maps"] = half_fsc - half_bit(signal.voxels)
    if signal.map_fsc is not None:
        margins["map against halves"] = _falling(signal, signal.map_fsc) - half_bit(signal.voxels)
    if signal.starts_fsc is not None:
        margins["starts"] = signal.starts_fsc - LEVEL
    if signal.free_correlation is not None:  # intensities correlate as the square of the FSC
        margins["free set"] = _falling(signal, signal.free_correlation) - LEVEL**2
    if signal.photons is not None:
        margins["photons"] = np.log(_or_from_beyond(signal.photons) / FEWEST_PHOTONS + 1e-9)
    ends = {name: crossing(signal.s, margin, 0) or signal.s_max for name, margin in margins.items()}
    if signal.blurred_beyond is not None:
        ends["orientations"] = min(signal.blurred_beyond, signal.s_max)
    limits = {name: 1 / end for name, end in ends.items()}
    first = max(limits, key=limits.__getitem__, default=None)
    if first is None or ends[first] == signal.s_max:
        length, criterion = 1 / signal.s_max, "the limit of the data"
        criterion += ", as the half maps confirm" * (signal.half_fsc is not None)
    else:
        length, criterion = limits[first], CRITERIA[first]
    return Resolution(
        length, criterion + " (an estimate, with no half maps)" * (signal.half_fsc is None), limits
    )


def expected_fsc(signal: Signal) -> Array | None:
    """With the truth: C_ref of Rosenthal and Henderson (2003), or else an estimate without half maps."""
    if signal.half_fsc is not None:
        half = _falling(signal, signal.half_fsc).clip(0, 1)
        return np.sqrt(2 * half / (1 + half))
    if signal.starts_fsc is None and signal.free_correlation is not None:
        return np.sqrt(_falling(signal, signal.free_correlation).clip(0))
    return signal.starts_fsc


def _falling(signal: Signal, curve: Array, noise: Array | float = np.inf) -> Array:
    """The closest curve that never rises, so that no shell decides unless it is low beyond its noise."""
    from scipy.optimize import isotonic_regression

    fitted, known = np.full(len(curve), np.nan), np.isfinite(curve)
    if known.any():
        fitted[known] = isotonic_regression(curve[known], weights=signal.voxels[known], increasing=False).x
        fitted[known] = np.minimum.accumulate(np.minimum(fitted, curve + noise)[known])
    return fitted


def _or_from_beyond(curve: Array) -> Array:
    """A shell behind the beamstop is fixed by those beyond it, so it takes the best of their values."""
    return np.maximum.accumulate(np.nan_to_num(curve)[::-1].clip(0))[::-1]


def outline_only(found: Resolution, size: float) -> Resolution:
    """For a map with an error that all starts and both halves share, so that their agreement is void."""
    if found.length >= size / OUTLINE:
        return found
    return replace(found, length=size / OUTLINE, criterion="the outline alone, since a check has failed")


def range_by_direction(signal: Signal, by_direction: Array | None) -> tuple[float, float] | None:
    """The finest and the coarsest resolution of any cone, from (cones, shells) half-set FSCs."""
    lengths = cone_resolutions(signal, by_direction)
    return (min(lengths), max(lengths)) if lengths else None


def cone_resolutions(signal: Signal, by_direction: Array | None) -> list[float]:
    if by_direction is None or signal.half_fsc is None:
        return []
    cones = np.where(np.isfinite(by_direction), by_direction, signal.half_fsc)
    return [estimated(replace(signal, half_fsc=cone)).length for cone in cones]


def in_the_worst_direction(found: Resolution, lengths: tuple[float, float] | None) -> Resolution:
    """For found orientations. Those of a nearly symmetric body can be right about one axis alone, and both
    halves then agree on the same smear."""
    if lengths is None or not direction_warnings(lengths):
        return found
    length = max(lengths[1], found.length)
    criterion = "that of the worst direction, since the orientations were found and the directions differ"
    return Resolution(length, criterion, found.limits | {"worst direction": lengths[1]})


def direction_warnings(lengths: tuple[float, float] | None) -> list[str]:
    if lengths is None or lengths[1] <= MUCH_BY_DIRECTION * lengths[0]:
        return []
    return [
        f"The resolution depends on the direction, from {lengths[0]:.3g} to {lengths[1]:.3g}, as it does "
        "if the particles prefer some views.\nAdd shots from other views, such as by tilting the sample."
    ]
