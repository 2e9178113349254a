"""The method, from shots to a validated map. Every function is collective."""

from collections.abc import Callable
from functools import partial

from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.begin import begin
from speden_hpc.method.crystal import as_smooth_crystal
from speden_hpc.method.fit_shots import fit_shots
from speden_hpc.method.fit_tilts import fit_tilts
from speden_hpc.method.halves import halves_of
from speden_hpc.method.model_frame import model_and_priors
from speden_hpc.method.negative_density import negative_density_warnings
from speden_hpc.method.phase import phase, phase_again
from speden_hpc.method.retune import refined, retune
from speden_hpc.method.stages import Stages
from speden_hpc.model.lattice import Density
from speden_hpc.reconstruction import Merged, Solved
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import Settings
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.half_maps import HalfSets, compared_halves, halving_of
from speden_hpc.validation.validate import validate


def reconstruct(shots: Shots | None, settings: Settings, run: Stages) -> tuple[Solved, HalfSets, Findings]:
    """`shots` is None if the input is merged already."""
    whole = solve(merge(begin(shots, settings, run), run), run)
    return whole, *check(whole, run)


def merge(now: Merged, run: Stages) -> Merged:
    """All that needs no phases. `speden merge` ends here."""
    with run.stage("read"):
        return fit_shots(now, run.store)


def solve(merged: Merged, run: Stages) -> Solved:
    """For all the shots, or for a half of them."""
    store = run.store
    with run.stage("read"):
        model, priors = model_and_priors(merged, store)
        run.accept(merged.data, model, priors)
    with run.stage("search"):
        now = phase(merged, model, priors, store)
        del merged  # or its observations would stay beside those of the cycles
        now = fit_shots(fit_tilts(now, store), store)
        now = phase_again(now, store.child("attempt 2"))
    with run.stage("refine"):
        now, choice = retune(now, store)
        return as_smooth_crystal(now, choice, store) or refined(now, choice, store)


def check(whole: Solved, run: Stages) -> tuple[HalfSets, Findings]:
    """Only here does the free set judge anything."""
    with run.stage("assess"):
        halving = halving_of(whole)
        groups, halves = halves_of(whole, halving.by, run.store)
        tasks = {name: partial(_half_map, half) for name, half in halves.items()}
        compared = compared_halves(whole, halving, run_tasks(groups, tasks, run.store.child("halves")))
        explain = partial(negative_density_warnings, whole, run.store)
        return compared, validate(whole, compared, run.warnings, explain)


def _half_map(half: Callable[[Store], Merged], store: Store) -> Density:
    run = Stages(store)
    return solve(merge(half(store), run), run).final.estimate.density
