from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.base.errors import SpedenError, StoppedError
from speden_hpc.parallel.groups import Groups
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.checkpoint import load_checkpoint, save_checkpoint
from speden_hpc.runtime.store import Saver, Store
from speden_hpc.runtime.tasks import run_tasks
from tests.support.direct import all_rows, my_rows

WHOLE = np.arange(21.0).reshape(7, 3)


@dataclass(frozen=True)
class Counter:
    rows: Slab
    table: Array
    done: int = 0
    history: tuple[float, ...] = ()
    spare: Slab | None = None


def count(to: int, factor: float, log: list, store: Store) -> Counter:
    state = store.recall("state", Counter) or Counter(my_rows(store.team, WHOLE), np.ones(2))
    while state.done < to:
        total = store.team.sum(state.rows.sum())
        state = Counter(state.rows * factor, state.table + 1, state.done + 1, (*state.history, total))
        log.extend([factor] * store.team.is_root)
        store.keep("state", state)
        store.mark()
    return state


def fail(store: Store) -> int:
    raise SpedenError("this task failed")


@pytest.mark.mpi
def test_a_step_is_run_once_and_comes_back_typed_on_other_ranks(team, shared_path):
    store, log = Store(team), []
    for _ in range(2):
        store.child("a").step("counter", count, 3, 2.0, log)
    assert team.sum(len(log)) == 3
    assert list(store.state.record) == ["a/counter"]
    save_checkpoint(team, shared_path, store.state)
    found = Store(Team(), load_checkpoint(Team(), shared_path)).child("a").recall("counter", Counter)
    np.testing.assert_array_equal(found.rows, 8 * WHOLE)
    np.testing.assert_array_equal(found.table, [4, 4])
    assert (found.done, found.history, found.spare) == (3, (210, 420, 840), None)


def test_forgetting_a_name_spares_longer_names():
    store = Store(Team())
    for name in ("trial 1", "trial 1/state", "trial 10"):
        store.keep(name, np.ones(1))
    store.forget("trial 1")
    assert list(store.state.record) == list(store.state.arrays) == ["trial 10"]


@pytest.mark.mpi
def test_tasks_stopped_at_every_mark_move_between_groups_and_repeat_nothing(team, shared_path):
    log, state, jobs = [], None, 0
    tasks = {f"task {k}": partial(count, 2 + k, float(k + 2), log) for k in range(3)}

    def save_and_stop(stopping):
        save_checkpoint(team, shared_path, store.state)
        raise StoppedError("stopped")

    while True:
        store = Store(team, state, Saver(save_and_stop, seconds=0))
        try:
            results = run_tasks(Groups(team, 1 + (jobs + 1) % team.size), tasks, store)
            break
        except StoppedError:
            state, jobs = load_checkpoint(team, shared_path), jobs + 1
    assert jobs >= 4
    assert team.sum(len(log)) == 2 + 3 + 4
    for k, result in enumerate(results):
        np.testing.assert_array_equal(all_rows(team, result.rows), (k + 2) ** (2 + k) * WHOLE)


@pytest.mark.mpi
def test_an_error_in_one_group_is_raised_on_all_ranks(team):
    tasks = {"good": partial(count, 2, 2.0, []), "bad": partial(fail)}
    with pytest.raises(SpedenError, match="this task failed"):
        run_tasks(Groups(team, min(2, team.size)), tasks, Store(team))
