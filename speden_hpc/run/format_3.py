"""The state of a run in checkpoint format 3, put into today's steps so that it can carry on.

Its tables of shots were whole on every rank. A fit of the shots, a search for their orientations or a
cross-validation that was not finished begins again, and all that was finished is kept.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.method.begin import ODD_AND_EVEN
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.reconstruction import Cycle, FittedShots
from speden_hpc.run.format_2 import move, pruned
from speden_hpc.runtime.checkpoint import State
from speden_hpc.runtime.encoding import decode
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.find import FoundOrientations
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.rotations.search import COARSE_STEP

UNFINISHED = re.compile(r"(.*\b(?:orient|shots|cycles|cross-validation|stray light))/.*")
OF_SHOTS = re.compile(r"(.*/)?(shots|cycles)")
SHARP = 0.1
"""A shot whose error moved the edge by more Shannon pixels was merged at a draw, not at its best rotation."""


def upgraded(team: Team, old: State) -> State:
    store = Store(
        team, State({name: pruned(tree) for name, tree in old.record.items()}, old.volumes, old.arrays)
    )
    record = store.state.record
    for step in sorted({found[1] for found in map(UNFINISHED.fullmatch, record) if found}):
        store.forget(step)
    resolved = record.get("resolved", {})
    if resolved.get("read.merge", True) or "orient" in record:
        store.forget("sums")  # they were of shots that had their scales or orientations already
    if "orient" in record or "resolved" in record:
        store.keep(ODD_AND_EVEN, True)
    grid: tuple[float, ...] = ()
    if "orient" in record:
        radius = resolved["size"] / resolved["resolution"] if resolved else np.inf
        grid = (min(radius, 8.0), COARSE_STEP)
        store.keep("orient", _orientations(store, record["orient"], radius, grid))
    for name in [name for name in record if OF_SHOTS.fullmatch(name) and record[name] is not None]:
        store.keep(name, _fitted_shots(store, record[name], grid))
    for half in ("half 1", "half 2"):
        move(store.state, f"halves/{half}/refine/", f"halves/{half}/final/")
    if "attempt 2/search" not in record and any(name.startswith(("fill", "cross-v")) for name in record):
        store.keep("attempt 2/is due", False)
    return store.state


def _own(store: Store, tree: Any) -> Array:
    whole = decode(tree, Any, store.state)
    return whole[Slabs(store.team, len(whole)).slice].astype(np.float32)


def _orientations(
    store: Store, tree: dict[str, Any], radius: float, grid: tuple[float, ...]
) -> FoundOrientations:
    best, draws, errors, scales = (
        _own(store, tree["shots"][name]) for name in ("best", "draws", "errors_degrees", "scales")
    )
    is_sharp = np.radians(errors) * min(radius, 16) < SHARP
    table = ShotTable(scales, orientations=np.where(is_sharp[:, None], best, draws[:, 0]), errors=errors)
    names = ("accuracy_degrees", "explained", "joint_s", "attempts", "failure")
    flaws = replace(Flaws.of_scales(1.0), grid=grid)
    return FoundOrientations(
        table, flaws, convergence=tuple(tree["convergence"]), **{k: tree[k] for k in names}
    )


def _fitted_shots(store: Store, tree: dict[str, Any], grid: tuple[float, ...]) -> FittedShots:
    columns, old = dict(tree["parameters"]), tree.get("flaws")
    background = decode(columns.pop("background", None), Any, store.state)
    columns.pop("half", None)
    table = ShotTable(
        **{k: _own(store, v) for k, v in columns.items() if v is not None}, background=background
    )
    if (found := store.recall("orient", FoundOrientations)) is not None and table.orientations is None:
        table = replace(table, orientations=found.table.orientations, errors=found.table.errors)
    flaws = Flaws.of_scales(1.0)
    if old is not None:
        spreads = decode(old["spreads"], Any, store.state)
        flaws = Flaws(
            spreads, old["scale_centre"], old["shares"] is not None, old["lost"], old["background"], grid
        )
    estimate, cycles = (
        decode(tree.get(k), v, store.state)
        for k, v in (("estimate", Estimate), ("cycles", tuple[Cycle, ...]))
    )
    return FittedShots(table, flaws, estimate, cycles or ())
