"""The state of a run in checkpoint format 2, put into the steps of format 3."""

import re
from typing import Any

import numpy as np

from speden_hpc.model.estimate import Estimate
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.average_starts import Phases, Rival
from speden_hpc.phasing.single_start import FinishedStart
from speden_hpc.refinement.cross_validation import Choice
from speden_hpc.runtime.checkpoint import State
from speden_hpc.runtime.encoding import ARRAY
from speden_hpc.runtime.store import Store

OF_ROUND_PARTICLE = re.compile(r"(.*search/)with (atoms|solid)/")
"""Such a particle had a whole search for each prior."""


def upgraded(team: Team, old: State) -> State:
    record = {name: pruned(tree) for name, tree in old.record.items()}
    store = Store(team, State(record, old.volumes, old.arrays))
    for scope, prior in sorted({found.groups() for found in map(OF_ROUND_PARTICLE.match, record) if found}):
        _join_searches(Store(team, store.state, scope=scope), prior)
    _second_search(store)
    return store.state


def pruned(tree: Any) -> Any:
    """Rivals and crystals were ranked by misfit times volume, and each trial had a place for its map."""
    if isinstance(tree, list):
        return [pruned(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if {"misfit", "volume"} <= tree.keys():
        kept = ("prior",) if "prior" in tree else ("density", "misfit")
        return {name: tree[name] for name in kept}
    dropped = {"density"} if {"work", "free"} <= tree.keys() else set()
    return {name: pruned(branch) for name, branch in tree.items() if name not in dropped}


def _join_searches(search: Store, prior: str) -> None:
    """The starts of one prior enter the contest. A finished search enters as one start."""
    own = search.child(f"with {prior}")
    if (phases := own.recall("search", Phases)) is None:
        move(search.state, f"{own.scope}search/", search.scope)
    else:
        starts = search if prior == "atoms" else search.child(prior)
        starts.keep("lengths", [search.state.record["settings"]["search.iterations"]])
        starts.keep("start 0", FinishedStart(phases.density, float(np.nanmin(phases.misfits))))
    search.forget(f"with {prior}")


def _second_search(store: Store) -> None:
    """It followed a first cross-validation that had found a coherence width."""
    choice = store.recall("cross-validation", Choice)
    if choice is None:
        return
    width, phases = choice.hyperparameters.coherence_width, store.recall("search", Phases)
    if not width or phases is None or phases.prior == "annealed":
        store.keep("fill", None)
        return
    density = phases.density if choice.tested is None else choice.tested.density
    sigma = width / store.state.record["resolved"]["size"]
    store.keep("fill", Estimate(density, choice.hyperparameters.b_factor, sigma))
    store.forget("cross-validation")
    move(store.state, "coherence/cross-validation", "cross-validation")
    move(store.state, "coherence/", "filled/")
    again = store.child("filled")
    again.keep("is worse", False)
    if "search" not in again and "search/rivals" not in again:
        again.keep("search/rivals", (Rival(phases.prior),), tuple[Rival, ...])


def move(state: State, before: str, after: str) -> None:
    """Rename all whose name begins with `before`."""

    def renamed(name: str) -> str:
        return after + name.removeprefix(before) if name.startswith(before) else name

    def with_new_names(tree: Any) -> Any:
        if isinstance(tree, list):
            return [with_new_names(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if ARRAY in tree:
            return {ARRAY: renamed(tree[ARRAY])}
        return {name: with_new_names(branch) for name, branch in tree.items()}

    for part in (state.record, state.volumes, state.arrays):
        for name in [name for name in part if name.startswith(before)]:
            part[renamed(name)] = with_new_names(part.pop(name))
