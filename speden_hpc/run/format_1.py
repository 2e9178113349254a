"""The state of a run in checkpoint format 1, put into the steps of format 2."""

from dataclasses import dataclass
from typing import Any

from speden_hpc.base.arrays import Array
from speden_hpc.method.phase import BestIterate
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.optimise.bounded_cg import Descent
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.admm import Iterate
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.phasing.single_start import FinishedStart
from speden_hpc.reduction.single_pattern import UNCALIBRATED
from speden_hpc.refinement.cross_validation import Choice, Trial
from speden_hpc.refinement.refine import Hyperparameters, Refined
from speden_hpc.runtime.checkpoint import State
from speden_hpc.runtime.store import Store

SCALE_ROUNDS = 4
PLAIN_VALUES = {
    "files": "files",
    "settings": "settings",
    "resolved": "resolved",
    "knowledge": "prior files",
    "warnings": "warnings",
    "stages": "stages",
    "sums": "sums",
    "unit": "unit",
    "limit": "s_max",
    "b_factor": "b_factor",
}
"""From the old name to the present one."""


@dataclass(frozen=True)
class _Scales:
    scales: Array


@dataclass(frozen=True)
class _ScaledShots:
    """As format 2 has them."""

    parameters: _Scales
    estimate: Estimate


def upgraded(team: Team, old: State) -> State:
    store = Store(team)
    for before, now in PLAIN_VALUES.items():
        if before in old.record:
            store.keep(now, old.record[before])
    store.keep(UNCALIBRATED, True)
    _scales(old, store)
    _user_start(old, store)
    _search(old, "search", store)
    trials = store
    if "smeared/recipe" in old.record:
        chosen = _hyperparameters(old.record["smeared/recipe"])
        store.keep("cross-validation", Choice(chosen, _estimate(old, old.volumes["smeared/density"], chosen)))
        trials = store.child("coherence")
        _search(old, "second search", trials)
    _cross_validation(old, trials)
    _descent(old, "final", store.child("final"))
    if "final/refined" in old.volumes:
        estimate = _estimate(old, old.volumes["final/refined"], _hyperparameters(old.record["trial/chosen"]))
        store.keep("final", Refined(estimate, tuple(old.record["final/costs"])))
    halves = store.child("halves")
    for half in ("half 1", "half 2"):
        _search(old, half, halves.child(half))
        _descent(old, half, halves.child(half).child("refine"))
        if f"{half}/refined" in old.volumes:
            halves.keep(half, old.volumes[f"{half}/refined"], Density)
    return store.state


def _hyperparameters(recipe: dict[str, Any]) -> Hyperparameters:
    return Hyperparameters(recipe["b_factor"], recipe["smoothness"], recipe["smear"], recipe["iterations"])


def _estimate(old: State, density: Density, chosen: Hyperparameters) -> Estimate:
    return chosen.estimate(density, old.record["resolved"]["size"])


def _search(old: State, name: str, store: Store) -> None:
    if f"{name}/density" in old.volumes:
        curves = ("misfits", "agreements", "kept", "pair_fsc", "prtf")
        arrays: dict[str, Any] = {curve: old.arrays[f"{name}/{curve}"] for curve in curves}
        store.keep("search", Phases(old.volumes[f"{name}/density"], **arrays))
        return
    starts = old.record.get(f"{name}/starts", [])
    search = store.child("search")
    if starts:
        search.keep("lengths", [int(start["iterations"]) for start in starts])
    for k, start in enumerate(starts):
        volume = f"{name}/start/{k}"
        if start["done"] == start["iterations"]:
            search.keep(f"start {k}", FinishedStart(old.volumes[f"{volume}/mean"], start["misfit"]))
        elif start["done"]:
            iterate = Iterate(
                old.volumes[f"{volume}/density"], old.volumes[f"{volume}/mean"], int(start["done"])
            )
            search.child(f"start {k}").keep("iterate", iterate)


def _descent(old: State, name: str, store: Store) -> None:
    if f"{name}/state" in old.record:
        x, gradient, direction = (
            old.volumes[f"{name}/state/{key}"] for key in ("x", "gradient", "direction")
        )
        store.keep("descent", Descent(x, gradient, direction, **old.record[f"{name}/state"]))
        store.keep("costs", old.record[f"{name}/costs"])


def _cross_validation(old: State, store: Store) -> None:
    """One that was not finished begins again."""
    if "trial/chosen" not in old.record:
        return
    trials: list[Trial] = []
    while (trial := old.record.get(f"trial/{len(trials)}")) is not None:
        trials.append(Trial(_hyperparameters(trial), tuple(trial["work"]), tuple(trial["free"])))
    chosen = _hyperparameters(old.record["trial/chosen"])
    tested = _estimate(old, old.volumes["trial/best"], chosen) if trials else None
    store.keep("cross-validation", Choice(chosen, tested, tuple(trials), old.record.get("trial/number", 0)))


def _user_start(old: State, store: Store) -> None:
    _descent(old, "start", store.child("start"))
    if "start/best" in old.volumes:
        store.child("start").keep("best", BestIterate(old.volumes["start/best"], old.record["start/least"]))
    if "start/settled" in old.volumes:
        store.keep("start", old.volumes["start/settled"], Density)


def _scales(old: State, store: Store) -> None:
    """Format 1 fitted scales and no other flaw. Its searches and refinements rest on that."""
    store.keep("shots", None)
    if "scales/varies" in old.record:
        store.keep("rough scales", old.arrays.get("scales/0"))
    if f"scales/{SCALE_ROUNDS}" in old.arrays:
        estimate = Estimate(old.volumes["scales/density"], old.record.get("b_factor", 0.0))
        store.keep("cycles", _ScaledShots(_Scales(old.arrays[f"scales/{SCALE_ROUNDS}"]), estimate))
    elif "trial/0" in old.record or "trial/chosen" in old.record or "smeared/recipe" in old.record:
        store.keep("cycles", None)
