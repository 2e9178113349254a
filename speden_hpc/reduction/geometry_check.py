"""Whether the particle's size and the detector's geometry can both be right, asked before any phasing.

The usual fault is a unit: nm typed as Å, or mm stored as m. So only errors of several times are refused,
and only on evidence that noise, stray light and junk shots cannot imitate.
"""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.base.schema import Angstroms, Pixels
from speden_hpc.diffraction.shots import Shots
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.autocorrelation import GriddedFrames, gridded_frames, pixel_step
from speden_hpc.settings.run import Settings

FEWEST_SHANNON_PIXELS = 1.0
"""From the beam to the detector's edge. With fewer, the particle is a point."""
LEAST_OVERSAMPLING = {"frames": 0.4, "pattern": 0.75, "volume": 0.75}
"""Pixels to a Shannon pixel. Many orientations fill in between coarse pixels, but a grid needs about two."""
MOST_FRAMES = 64
MOST_VALUES = 2_000_000
FEWEST_FRAMES = 4
"""With fewer, what stays still on the detector cannot be told from speckles, so a doubt is only a warning."""
FINE_RINGS = 4
"""Rings to a pixel in which each frame's round part is removed, so that a sphere leaves nothing."""
LEAST_SPECKLE_SHARE = 0.01
"""Of a frame's power, noise and round part included. Fainter speckles decide nothing."""
LEAST_SYMMETRIC = 0.1
"""The share of fine structure that must obey Friedel's law. A curved Ewald sphere can leave this little."""
STANDARD_ERRORS = 4.0
FAR_BEYOND = 2.0
"""Sizes. A particle's autocorrelation ends at one, and that of two in contact at two."""
JUST_BEYOND = 1.05
"""Sizes. The window widens the autocorrelation a little."""
WELL_WITHIN = 1 / 6
"""Sizes. Even a thin rod has half of its autocorrelation's power further out."""
MOSTLY = 2.0
NEARLY_ALL = 10.0
"""The ratios of power, beyond to within and within to beyond, at which a size is far too small or large."""
NOISE_BEYOND = 0.9
"""Of the grid's half side. Further from the origin, the autocorrelation is taken to be noise."""
EXTENT_OVER_MEDIAN = 2.7
"""A ball's diameter over the radius that holds half of its autocorrelation's power."""


def _speckles(grid: GriddedFrames) -> Array:
    """Each frame without its round part and without what all frames share, as a share of its whole power."""
    offsets = np.indices(grid.signals.shape[1:]) - grid.half + grid.offset[:, None, None]
    rings = np.rint(FINE_RINGS * np.hypot(*offsets)).astype(int)
    window = grid.window()
    speckles = np.zeros(grid.signals.shape)
    for own, signal, exposure in zip(speckles, grid.signals, grid.exposures, strict=True):
        sums, exposures = (np.bincount(rings.ravel(), each.ravel()) for each in (signal, exposure))
        round_part = exposure * (sums / np.maximum(exposures, 1e-30))[rings]
        own[...] = (signal - round_part) * window / max(np.linalg.norm(signal * window), 1e-30)
    if len(speckles) >= FEWEST_FRAMES:
        shared = speckles.mean(0)
        shared /= max(np.linalg.norm(shared), 1e-30)
        speckles -= np.tensordot(speckles, shared, 2)[:, None, None] * shared
    return speckles


def _ring_powers(grid: GriddedFrames) -> tuple[Array, Array]:
    """Two measures of each frame's autocorrelation, as (frames, rings), both without the noise.

    The first is all power above the level far out. The second is the part that Friedel's law explains,
    which neither correlated noise nor one-sided stray light has.
    """
    side = grid.signals.shape[1]
    steps = np.indices((side, side)) - grid.half
    ramp = np.exp(-2j * np.pi * np.tensordot(grid.offset, steps, 1) / side)
    points = grid.ring_sums(np.ones((side, side)))
    outer = np.arange(len(points)) > NOISE_BEYOND * grid.half
    above_noise = []
    symmetric = []
    for speckles in _speckles(grid):
        correlation = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(speckles), norm="ortho")) * ramp
        power = grid.ring_sums(np.abs(correlation) ** 2)
        above_noise.append(power - points * power[outer].sum() / points[outer].sum())
        symmetric.append(grid.ring_sums((correlation**2).real))
    return np.array(above_noise), np.array(symmetric)


def _surely_above(values: Array, least: float) -> bool:
    """Whether the mean of one value for each frame is, by the scatter among them."""
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) >= FEWEST_FRAMES else 0
    return bool(values.mean() > least and values.mean() > STANDARD_ERRORS * error)


def _sample(shots: Shots) -> GriddedFrames | None:
    return gridded_frames(
        shots, min(MOST_FRAMES, max(FEWEST_FRAMES, MOST_VALUES // len(shots.detector.good)))
    )


@np.errstate(all="ignore")
def share_beyond_size(shots: Shots, size: float) -> float | None:
    """The least share of the speckles' autocorrelation beyond `size` that noise allows; None if unknown.

    Each frame has one vote, so that pairs of particles among the shots do not count.
    """
    grid = _sample(shots)
    if (
        grid is None
        or shots.count < FEWEST_FRAMES
        or JUST_BEYOND * size > NOISE_BEYOND * grid.half * grid.voxel
    ):
        return None
    powers = _ring_powers(grid)[0]
    radii = np.arange(powers.shape[1]) * grid.voxel
    beyond = powers @ ((radii > JUST_BEYOND * size) & (radii < FAR_BEYOND * size))
    whole = np.median(powers @ (radii < FAR_BEYOND * size))
    spread = np.subtract(*np.percentile(beyond, [75, 25]))
    least = np.median(beyond) - STANDARD_ERRORS * spread / np.sqrt(len(beyond))
    return float(np.clip(least / whole, 0, 1)) if whole > 0 else None


@np.errstate(all="ignore")
def _contradicting_size(shots: Shots, size: float) -> float | None:
    """About the size that the speckles show, if that is far from `size`."""
    grid = _sample(shots)
    if grid is None:
        return None
    above_noise, symmetric = _ring_powers(grid)
    radii = np.arange(symmetric.shape[1]) * grid.voxel
    far = radii > FAR_BEYOND * size
    near = radii < WELL_WITHIN * size
    too_small = _surely_above(above_noise @ np.where(far, 1, -MOSTLY), LEAST_SPECKLE_SHARE) and _surely_above(
        symmetric @ far, LEAST_SYMMETRIC * (above_noise @ far).mean()
    )
    too_large = _surely_above(symmetric @ near - NEARLY_ALL * (above_noise @ ~near), LEAST_SPECKLE_SHARE)
    if not (too_small or too_large):
        return None
    cumulative = np.cumsum((above_noise if too_small else symmetric).mean(0))
    return float(EXTENT_OVER_MEDIAN * radii[np.argmax(cumulative > cumulative[-1] / 2)])


def _check_unit(shots: Shots, size: float) -> None:
    if isinstance(size, Angstroms) and shots.unit == "pixel":
        scale = "" if shots.layout == "volume" else " or the wavelength, distance and pixel size,"
        raise InputError(
            f"--size has a unit ({size:g} Å), but {shots.name} has no scale, so its lengths are in pixels.\n"
            f"Give --set data.cell=LENGTH, which is 1/Δs,{scale} or give the size in pixels, with no unit."
        )
    if isinstance(size, Pixels) and shots.unit != "pixel":
        raise InputError(
            f"--size is in pixels, but {shots.name} has a geometry, so its lengths are in Å.\n"
            "Give the size in Å or with a unit, such as 60nm."
        )


def _fault(shots: Shots, size: float, unit: str) -> tuple[str, bool] | None:
    """What contradicts the size, and whether that is certain."""
    if size * shots.reach < FEWEST_SHANNON_PIXELS:
        return (
            f"the data end at a resolution of {1 / shots.reach:.4g} {unit}, which shows nothing so small",
            True,
        )
    step = pixel_step(shots)
    if step is not None and step * size * LEAST_OVERSAMPLING[shots.layout] > 1:
        return f"the pixels are so coarse that their whole field of view is {1 / step:.4g} {unit}", True
    if (shown := _contradicting_size(shots, size)) is not None:
        return (
            f"the speckles are those of a particle of roughly {shown:.2g} {unit}",
            shots.count >= FEWEST_FRAMES,
        )
    return None


def check_geometry(shots: Shots, size: float | None, refuse: bool = True) -> list[str]:
    """Refuse a size that the data rule out, and return warnings for lesser doubts. Nothing is communicated.

    Without `refuse`, all but a wrong kind of unit is a warning.
    """
    if size is None:
        return []
    _check_unit(shots, size)
    unit = "pixels" if shots.unit == "pixel" else "Å"
    if (found := _fault(shots, size, unit)) is None:
        return []
    fault, certain = found
    lengths = (
        "" if shots.unit == "pixel" else ", and those of the wavelength, the distance and the pixel size"
    )
    cause = f"a size of {size:g} {unit} does not suit {shots.name}: {fault}"
    advice = f"Check the unit of --size{lengths}; `speden inspect` shows what was read."
    if certain and refuse:
        raise InputError(f"{cause}.\n{advice} To go on all the same, give --set data.check_size=false.")
    return [f"{cause[0].upper()}{cause[1:]}. {advice}"]


def with_checked_geometry(team: Team, shots: Shots, settings: Settings) -> Shots:
    """The same shots, with any doubt among their notes. Collective."""
    doubts = team.on_root(lambda: check_geometry(shots, settings.size, settings.data.check_size))
    return replace(shots, notes=(*shots.notes, *doubts))
