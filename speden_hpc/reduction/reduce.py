"""From shots to a `Dataset`."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.observations.completeness import completeness_of
from speden_hpc.observations.decomposition import distribute
from speden_hpc.observations.from_frames import no_pixel_error
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.scales import scales_from_overlaps
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split
from speden_hpc.observations.wilson import WilsonProfile, signal_limit
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.choose_model import lattice_for
from speden_hpc.reduction.dataset import FEWEST_SHELLS, Dataset
from speden_hpc.reduction.inputs import may_fit_scales
from speden_hpc.reduction.read import RawData, read, read_placed
from speden_hpc.reduction.single_pattern import as_started
from speden_hpc.reduction.stream import Stream
from speden_hpc.reduction.with_symmetry import group_of, placed_group, with_mates
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

LEAST_SHELL_COMPLETENESS = 0.5
"""A pattern or a volume ends at the last shell with this much, so that its corners are left out."""
WIDEST_EXPONENT = 30
"""Single precision holds weights from 2⁻³⁰ to 2³⁰ times the intensities, and their squares."""


def reduce(
    team: Team,
    shots: Shots | None,
    settings: Settings,
    store: Store | None = None,
    split: Split | None = None,
    table: ShotTable | None = None,
) -> tuple[Dataset, ShotTable]:
    """With `table`, which gains first scales if the shots are few. Collective.

    What is worked out from the data goes into `store`, so that a resumed run has the same.
    """
    store = store or Store(team)
    raw = read(team, shots, as_started(settings, store), split, table, store.poll)
    _check_unchanged(team, raw, store)
    about, observations, table, photon = raw.about, raw.observations, raw.table, raw.photon
    del raw  # so that each copy of the observations is freed as the next is made
    split = split or Split(about)
    unit = store.remember("unit", lambda: amplitude_unit(team, about, observations))
    observations = observations.with_fluence(unit**2)
    factor = 1.0 if about.counts else _range_factor(team, observations)
    observations = observations.with_weights_times(factor).astype(settings.model.dtype)
    unmerged = observations.shot is not None
    if unmerged and table.scales is None and may_fit_scales(shots, settings):
        observations = distribute(team, observations)
        if "rough scales" not in store:
            store.keep("rough scales", scales_from_overlaps(team, observations, about))
        if (scales := store.recall("rough scales", np.ndarray)) is not None:
            observations = observations.with_fluence(scales[observations.shot])
            table = replace(table, scales=scales[Slabs(team, about.shots).slice].astype(np.float32))
    symmetry = None
    if group := group_of(settings, about):
        were_found = shots is not None and not shots.has_orientations
        symmetry = store.step("symmetry", placed_group, observations, about, group, were_found)
    observations = split.completed(team, with_mates(team, about, observations, symmetry), about, symmetry)
    if settings.resolution is None:
        about = replace(about, s_max=store.remember("s_max", lambda: useful_s_max(team, about, observations)))
        observations = split.completed(team, observations.within(about.s_max), about, symmetry)
    _check_resolved(about)
    cell_points = math.prod(lattice_for(settings.model, about.size, 1 / about.s_max, about.flat).cell)
    observations = distribute(team, observations, cell_points=cell_points)
    data = Dataset(
        team=team,
        about=about,
        observations=observations,
        amplitude_unit=unit,
        profile=WilsonProfile.of(team, observations, about.size, about.s_max),
        likelihood=settings.refine.likelihood or ("poisson" if about.counts else "amplitude"),
        split=split,
        weight_per_exposure=factor / photon,
        cell_points=cell_points,
        symmetry=symmetry,
        merged_by_symmetry=unmerged and symmetry is not None,
    )
    return data, table


def reduce_again(data: Dataset, stream: Stream, table: ShotTable) -> Dataset:
    """The same shots with another table, on the same scale and to the same resolution. Collective."""
    team, about, dtype = data.team, data.about, data.observations.weight.dtype
    observations = read_placed(stream, about, data.split, table, dtype, data.merged)
    observations = observations.with_fluence(data.amplitude_unit**2)
    observations = observations.with_weights_times(data.weight_per_exposure).astype(dtype)
    observations = with_mates(team, about, observations.within(about.s_max), data.symmetry)
    observations = data.split.completed(team, observations, about, data.symmetry)
    return data.with_observations(distribute(team, observations, cell_points=data.cell_points))


def to_useful_resolution(data: Dataset, store: Store) -> Dataset:
    """For data whose background has only now been told from their signal. Collective."""
    find = partial(useful_s_max, data.team, data.about, data.observations)
    data = data.within(store.remember("s_max without background", find))
    _check_resolved(data.about)
    return data.with_observations(distribute(data.team, data.observations, cell_points=data.cell_points))


def useful_s_max(team: Team, about: Provenance, observations: Observations) -> float:
    """The |s| beyond which there is no signal or, in a pattern or volume, only the corners."""
    shells = max(FEWEST_SHELLS, math.ceil(about.size * about.s_max))
    sampled = completeness_of(
        team, observations.vectors, about.size, about.s_max, shells, about.flat, about.friedel
    )
    profile = WilsonProfile.of(team, observations, about.size, about.s_max)
    s_max = signal_limit(profile, sampled.measured, about.s_max, about.counts)
    complete = np.flatnonzero(np.nan_to_num(sampled.by_shell) >= LEAST_SHELL_COMPLETENESS)
    if about.layout in ("pattern", "volume") and len(complete):
        s_max = min(s_max, about.s_max * (complete[-1] + 1) / shells)
    return float(s_max)


def amplitude_unit(team: Team, about: Provenance, observations: Observations) -> float:
    """The power of two nearest the r.m.s. amplitude, so that scaling by it rounds nothing."""
    count, total = team.sum_array(np.array([len(observations), np.maximum(observations.signal, 0).sum()]))
    if not count:
        raise no_pixel_error(about.name, about.s_max)
    if not 0 < total < math.inf:
        raise InputError(
            f"{about.name} has no signal: every usable pixel is zero or below its background.\n"
            "Check data.threshold, data.background and the mask with `speden inspect`."
        )
    return 2.0 ** round(math.log2(total / count) / 2)


def _check_resolved(about: Provenance) -> None:
    if about.size * about.s_max < 1:
        raise InputError(
            f"{about.name} reaches a resolution of {1 / about.s_max:.4g}, which does not resolve a size of "
            f"{about.size:g}.\nCheck the units of --size and --resolution; `speden inspect` suggests a size."
        )


def _check_unchanged(team: Team, raw: RawData, store: Store) -> None:
    """Compare sums over the observations, which do not depend on the ranks, with those of the first read."""
    observations = raw.observations
    signal = observations.weight * np.abs(observations.intensity)
    sums = [observations.weight.sum(), *(signal @ np.abs(observations.vectors[:, axis]) for axis in range(3))]
    now = team.sum_array(np.array(sums, float))
    if not np.allclose(now, store.remember("sums", now.tolist), rtol=1e-7, atol=0):
        raise InputError(
            f"the data in {raw.about.name} have changed since the run was started.\n"
            "Restore them, start afresh with --overwrite, or choose another --out."
        )


def _range_factor(team: Team, observations: Observations) -> float:
    """What brings weights that single precision could not hold, as from intensities of 1e30, into its range.

    Only their ratios mean anything, unless they come from counts or from σ.
    """
    count, total = team.sum_array(np.array([len(observations), observations.weight.sum()]))
    exponent = round(math.log2(total / count))
    return 1.0 if abs(exponent) < WIDEST_EXPONENT else 2.0**-exponent
