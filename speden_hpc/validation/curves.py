"""All the evidence that goes by shell."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.shells import curve_shells, shell_of
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.validation.evidence import Shells
from speden_hpc.validation.half_intensities import half_intensities
from speden_hpc.validation.half_maps import HalfSets
from speden_hpc.validation.r_factors import Agreement, agreement_of
from speden_hpc.validation.resolution import MOST_BLUR, Signal, expected_fsc, half_bit

LEAST_CEILING = 0.1
"""Where even a perfect map would correlate less with the free set, that shell tests nothing."""


@dataclass(frozen=True)
class Curves:
    work: Agreement
    free: Agreement | None
    signal: Signal
    shells: Shells
    cc_half: float | None
    r_split: float | None


def curves_of(solved: Solved, halves: HalfSets) -> Curves:
    """Collective."""
    data, model, phases, tested = solved.data, solved.model, solved.phases, solved.choice.tested
    about, found = data.about, solved.orientations
    count = curve_shells(about.size, about.s_max)
    s = (np.arange(count) + 0.5) * about.s_max / count
    work = _agreement(data.work, model, tested or solved.final.estimate, count)
    free = None if tested is None else _agreement(data.free, model, tested, count)
    radii = about.size * s
    voxels = (2 * np.pi * radii if about.flat else 4 * np.pi * radii**2) / (2 if about.friedel else 1)
    error = math.radians(found.accuracy_degrees) if found else 0.0
    copies = 1 if data.symmetry is None else len(data.symmetry.matrices)
    signal = Signal(
        s=s,
        s_max=about.s_max,
        voxels=voxels / copies,
        half_fsc=halves.corrected if halves.counts else None,
        map_fsc=halves.with_map if halves.counts else None,
        starts_fsc=_on_curve((solved.led_by or phases).starts_fsc, count) if phases else None,
        free_correlation=_share_of_ceiling(free) if free else None,
        photons=_photons(data, count) / (voxels * radii[0] * 2) if about.counts else None,
        blurred_beyond=MOST_BLUR / (about.size * error) if error else None,
    )
    halved = None if halves.halves.by is None else half_intensities(data, halves.halves.by, count)
    shells = Shells(
        s=s,
        coverage=data.completeness(count).by_shell,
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
    return Curves(work, free, signal, shells, *overall)


def _agreement(data: Dataset, model: DensityModel, estimate: Estimate, shells: int) -> Agreement:
    observations = data.pooled()
    calculated = estimate.intensities(model.sampler(data.team, observations.vectors))
    return agreement_of(data.team, observations, calculated, data.profile, data.about, shells)


def _on_curve(curve: Array, shells: int) -> Array:
    """From the wider shells in which starts are compared."""
    wide, narrow = ((np.arange(count) + 0.5) / count for count in (len(curve), shells))
    return np.interp(narrow, wide, curve)


def _photons(data: Dataset, shells: int) -> Array:
    """By shell: as many as would have the particle's signal-to-noise ratio without a background."""
    observations = data.observations
    shell, weight = shell_of(observations.radii, data.about.s_max, shells), observations.weight
    net, total = data.team.sum_array(
        np.array(
            [np.bincount(shell, weight * x, shells) for x in (observations.signal, observations.intensity)],
            float,
        )
    )
    return net.clip(0) ** 2 / np.maximum(total, np.maximum(net, 1e-30))


def _share_of_ceiling(free: Agreement) -> Array:
    if free.perfect is None:
        return free.correlation_by_shell
    ceiling = free.perfect.correlation_by_shell
    return np.minimum(free.correlation_by_shell / np.where(ceiling > LEAST_CEILING, ceiling, np.nan), 1)
