"""The search: batches of random starts, added until they agree."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.real_space import centring_shift, shifted
from speden_hpc.phasing.average_starts import Phases, Rival, average_starts, shell_mean
from speden_hpc.phasing.batches import PAIR, Batches, Starts
from speden_hpc.phasing.contest import Contest, needs_contest
from speden_hpc.phasing.single_start import FinishedStart
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import SearchPrior, Settings
from speden_hpc.symmetry.average import symmetrised

FEWEST_AGREEING = 3
CONVERGED = 0.97
"""The search ends once the mean of its starts would correlate so well with another such mean."""
LOST = 0.8
"""Starts on a pattern that agree less than this would fail the verdict, so annealing is tried."""
FOUND_TWICE = 0.9
"""Two annealed starts that agree so well pass the verdict."""


def phase(data: Dataset, model: DensityModel, settings: Settings, starts: Starts, store: Store) -> Phases:
    """The average of the starts that agree. They fit the working set alone. Collective."""
    prior, flat = starts.prior or settings.search.prior, data.about.flat
    is_open = prior is None and needs_contest(data, model, starts.unfilled is not None or starts.sizes_differ)
    is_judged = is_open or prior not in (None, "atoms")
    # Solid starts differ by design, and starts on one pattern often stick alike.
    batches = Batches(data, model, settings, starts, store, may_end_with_a_pair=not (is_judged or flat))
    spectra = spectra_of(data, model)
    contest = Contest(batches, spectra)
    rivals: tuple[Rival, ...] = ()
    if is_open:
        if "rivals" not in store:
            store.keep("rivals", _rivals(contest, flat), tuple[Rival, ...])
        rivals = store.recall("rivals", tuple[Rival, ...]) or ()
    prior = prior or (rivals[0].prior if rivals else "atoms")

    phases = _average(spectra, batches.quick_pair())
    if phases is None or not _agree(phases, prior, flat, starts):
        store.forget("quick")
        while True:
            finished = batches.finished(prior)
            phases = contest.average(prior) if is_judged else _average(spectra, finished)
            spent = len(finished) >= starts.most
            if phases is not None and (spent or _agree(phases, prior, flat, starts)):
                break
            if spent:
                raise InputError(
                    f"none of {len(finished)} starts found any density in {data.about.name}.\n"
                    "Check the data and --size with `speden inspect`."
                )
            batches.add(prior)
    alternative = contest.alternative(prior, [rival.prior for rival in rivals]) if is_judged else None
    shift = centring_shift(data.team, model.lattice, phases.density**2)
    density = shifted(data.team, model.lattice, phases.density, shift)
    density = symmetrised(data.team, model, density, data.symmetry)
    return replace(phases, density=density, prior=prior, rivals=rivals, alternative=alternative)


def has_converged(phases: Phases, starts: int) -> bool:
    """For a mean of so many starts, by the Spearman–Brown formula."""
    pair = shell_mean(phases.pair_fsc)
    return pair > 0 and starts * pair / (1 + (starts - 1) * pair) >= CONVERGED


def spectra_of(data: Dataset, model: DensityModel) -> Spectra:
    return Spectra(data.team, model.lattice, data.about.s_max, data.shells, model.dtype, model.kind)


def _rivals(contest: Contest, flat: bool) -> tuple[Rival, ...]:
    """The winner first."""
    priors: list[SearchPrior] = ["atoms", "solid", "shaped"]
    rivals = contest.rivals(priors)
    if flat and rivals and contest.agreement(rivals[0].prior) < LOST:
        rivals = contest.rivals([*priors, "annealed"])
    contest.announce(rivals)
    return rivals


def _average(spectra: Spectra, finished: list[FinishedStart]) -> Phases | None:
    """None if all failed."""
    misfits = np.array([start.misfit for start in finished])
    if not np.isfinite(misfits).any():
        return None
    return average_starts(spectra, [start.density for start in finished], misfits)


def _agree(phases: Phases, prior: SearchPrior, flat: bool, starts: Starts) -> bool:
    kept = int(phases.kept.sum())
    if starts.enough is not None and shell_mean(phases.pair_fsc) >= starts.enough:
        return True
    if prior == "annealed":  # each is dear, and two do not agree by chance
        return shell_mean(phases.pair_fsc) >= (LOST if kept >= FEWEST_AGREEING else FOUND_TWICE)
    if len(phases.kept) == PAIR:  # they were not picked from more, so they do not agree by selection
        return has_converged(phases, 1)
    # Starts on one pattern often stick alike, half in each hand, and averaging does not mend that.
    return kept >= FEWEST_AGREEING and has_converged(phases, 1 if flat else kept)
