"""All the evidence that goes by shell."""

import math
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.completeness import SampledShells
from speden_hpc.observations.shells import curve_shells, shell_of
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.validation.evidence import Shells
from speden_hpc.validation.half_intensities import half_intensities
from speden_hpc.validation.half_maps import HalfSets
from speden_hpc.validation.r_factors import Agreement, agreement_with
from speden_hpc.validation.resolution import MOST_BLUR, Signal, expected_fsc, half_bit

TILT_BACKGROUND_ERROR = 0.15
"""A tilt series has no blanks and no random views, so a fainter signal may be what its fitted stray light
has left."""
LEAST_CEILING = 0.1
"""Where even a perfect map would correlate less with the free set, that shell tests nothing."""


@dataclass(frozen=True)
class Curves:
    work: Agreement
    free: Agreement | None
    signal: Signal
    shells: Shells
    sampled: SampledShells
    cc_half: float | None
    r_split: float | None


def curves_of(solved: Solved, halves: HalfSets) -> Curves:
    """Collective."""
    data, model, phases, tested = solved.data, solved.model, solved.phases, solved.choice.tested
    about, found = data.about, solved.orientations
    count = curve_shells(about.size, about.s_max)
    s = (np.arange(count) + 0.5) * about.s_max / count
    work = agreement_with(data.work, model, tested or solved.final.estimate)
    free = None if tested is None else agreement_with(data.free, model, tested)
    radii = about.size * s
    voxels = (2 * np.pi * radii if about.flat else 4 * np.pi * radii**2) / (2 if about.friedel else 1)
    error = math.radians(found.accuracy_degrees) if found else 0.0
    stray_error = TILT_BACKGROUND_ERROR if solved.series and solved.series.tilts.background is not None else 0
    copies = 1 if data.symmetry is None else len(data.symmetry.matrices)
    signal = Signal(
        s=s,
        s_max=about.s_max,
        voxels=voxels / copies,
        half_fsc=halves.corrected if halves.counts else None,
        map_fsc=halves.with_map if halves.counts else None,
        starts_fsc=_on_curve((solved.led_by or phases).starts_fsc, count) if phases else None,
        free_correlation=_share_of_ceiling(free) if free else None,
        photons=_photons(data, voxels * about.size * about.s_max / count, stray_error)
        if about.counts
        else None,
        blurred_beyond=MOST_BLUR / (about.size * error) if error else None,
    )
    halved = None if halves.halves.by is None else half_intensities(data, halves.halves.by, count)
    sampled = data.completeness()
    shells = Shells(
        s=s,
        coverage=_on_curve(sampled.by_shell, count),
        r_work=work.r_by_shell,
        r_free=np.full(count, np.nan) if free is None else free.r_by_shell,
        r_noise=work.perfect.r_by_shell if work.perfect else None,
        r_free_noise=free.perfect.r_by_shell if free and free.perfect else None,
        prtf=_on_curve(phases.prtf, count) if phases else None,
        fsc=halves.fsc,
        fsc_corrected=halves.corrected,
        half_bit=None if halves.fsc is None else half_bit(signal.voxels),
        starts_fsc=signal.starts_fsc,
        free_correlation=signal.free_correlation,
        expected_fsc=expected_fsc(signal),
        photons=signal.photons,
        cc_half=None if halved is None else halved.cc_half[:-1],
        r_split=None if halved is None else halved.r_split[:-1],
    )
    overall = (None, None) if halved is None else (float(halved.cc_half[-1]), float(halved.r_split[-1]))
    return Curves(work, free, signal, _measured(shells), sampled, *overall)


def _measured(shells: Shells) -> Shells:
    """Without those that hold no observation, as behind the beamstop, or no point of the half maps' grid."""
    kept = np.isfinite(shells.r_work + (0 if shells.fsc is None else shells.fsc))
    if not kept.any():
        return shells
    return replace(shells, **{name: curve[kept] for name, curve in vars(shells).items() if curve is not None})


def _on_curve(curve: Array, shells: int) -> Array:
    """From the wider shells in which starts are compared."""
    wide, narrow = ((np.arange(count) + 0.5) / count for count in (len(curve), shells))
    return np.interp(narrow, wide, curve)


def _photons(data: Dataset, voxels: Array, background_error: float) -> Array:
    """In each of a shell's `voxels`: as many as would be as telling without a background."""
    observations, shells = data.observations, len(voxels)
    shell = shell_of(observations.radii, data.about.s_max, shells)
    columns = observations.signal, observations.intensity
    sums = np.array([np.bincount(shell, observations.weight * each, shells) for each in columns], float)
    net, total = data.team.sum_array(sums).clip(0) / voxels
    return net**2 / (np.maximum(total, net) + (background_error * (total - net)) ** 2 + 1e-30)


def _share_of_ceiling(free: Agreement) -> Array:
    if free.perfect is None:
        return free.correlation_by_shell
    ceiling = free.perfect.correlation_by_shell
    return np.minimum(free.correlation_by_shell / np.where(ceiling > LEAST_CEILING, ceiling, np.nan), 1)
