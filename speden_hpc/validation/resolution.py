"""The FSC that a map is expected to have with the truth, and the resolution that follows from it.

The numbers were fitted to the true FSC of the training runs of benchmarks/blind (seeds below 4000).
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.fsc import crossing

LEVEL = 0.5
POWER = 0.4
"""Of each of the two FSCs. Theory gives ½ for independent maps, and the final map is better than those."""
STARTS_POWER = {"shots": 1.0, "pattern": 1.5, "crystal": 2.0}
"""Of the starts' FSC, where there are no halves. Starts on one pattern often stick alike, and a crystal's
share a smooth phase and a flat modulus, so they agree more than they are right."""
SLOPE_POWER, LEAST_SLOPE = 0.25, 0.3
"""The slope of a small free set is rough, so it has a small say."""
NOISE_PHOTONS = 0.5
"""In a Shannon voxel. With so few, the noise equals the signal; the support does the rest."""
OUTLINE = 2.0
"""In Shannon voxels. The outline alone gives a true FSC over 0.5 to about here."""
MUCH_BY_DIRECTION = 1.5


@dataclass(frozen=True)
class Resolution:
    length: float
    criterion: str
    curve: Array | None = None
    """By shell, the expected FSC with the truth."""


@dataclass(frozen=True)
class Signal:
    """What the evidence says of each shell."""

    s: Array
    s_max: float
    starts_fsc: Array | None
    """None without a search."""
    half_fsc: Array | None
    """None unless it counts."""
    free_correlation: Array | None
    free_slope: float
    """The share of the predicted speckle that the free set shows, at most."""
    photons: Array | None
    """In a measured Shannon voxel; None unless the data are counts."""
    completeness: Array
    kind: Literal["shots", "pattern", "crystal"] = "shots"


def estimated(signal: Signal) -> Resolution:
    curve, source = expected_fsc(signal)
    if curve is None:
        return Resolution(1 / signal.s_max, "the limit of the data, which nothing tests")
    found = crossing(signal.s, curve, LEVEL)
    if found is None:
        return Resolution(1 / signal.s_max, f"the limit of the data, as {source} confirm", curve)
    return Resolution(1 / found, f"where the FSC expected from {source} falls to {LEVEL}", curve)


def expected_fsc(signal: Signal) -> tuple[Array | None, str]:
    """With the truth; and the evidence that it rests on, as a phrase."""
    completeness = _or_from_beyond(signal.completeness)
    if signal.starts_fsc is None:
        curve, source = signal.free_correlation, "the held-out pixels"
    elif signal.half_fsc is None:
        curve = signal.starts_fsc.clip(0, 1) ** STARTS_POWER[signal.kind]
        # Where data are missing, starts agree on what their constraints fill in.
        curve = curve * np.sqrt(completeness) * np.clip(signal.free_slope, LEAST_SLOPE, 1) ** SLOPE_POWER
        source = "the starts and the held-out pixels"
    else:
        curve = (signal.half_fsc.clip(0, 1) * signal.starts_fsc.clip(0, 1)) ** POWER
        curve = np.minimum(curve, _shown_by_free_set(signal.free_correlation))
        source = "the half maps and the starts"
    if curve is not None and signal.photons is not None:
        photons = _or_from_beyond(signal.photons) * completeness
        curve = curve * np.sqrt(photons / (photons + NOISE_PHOTONS))
    return curve, source


def _shown_by_free_set(correlation: Array | None) -> Array | float:
    """Halves share the outline and any symmetry, so they may agree where held-out shots show no speckle.

    Intensities correlate as the square of the FSC. The curve is noisy, so its closest falling one is taken.
    """
    from scipy.optimize import isotonic_regression

    if correlation is None or not (tested := np.isfinite(correlation)).any():
        return 1.0
    shown = np.ones(len(correlation))
    shown[tested] = np.sqrt(isotonic_regression(correlation[tested], increasing=False).x.clip(0))
    return np.minimum.accumulate(shown)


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


def direction_warnings(lengths: tuple[float, float] | None) -> list[str]:
    if lengths is None or lengths[1] <= MUCH_BY_DIRECTION * lengths[0]:
        return []
    return [
        f"The resolution depends on the direction, from {lengths[0]:.3g} to {lengths[1]:.3g}, as it does "
        "if the particles prefer some views.\nAdd shots from other views, such as by tilting the sample."
    ]
