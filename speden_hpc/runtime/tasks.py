"""Independent, resumable tasks, side by side on groups of ranks.

A task is a step of a `Store` that runs on one group, with a store of that group's own. When a checkpoint
is due, each group pauses at its task's next mark, and all states move to the team's store, in slabs over
all ranks. Any group of any later job can then take a task up.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NoReturn, TypeVar

from speden_hpc.base.errors import SpedenError
from speden_hpc.parallel.groups import Groups
from speden_hpc.runtime.checkpoint import State
from speden_hpc.runtime.store import Store

T = TypeVar("T")
Task = Callable[[Store], T]
"""A `functools.partial` of a function that declares its result's type. Its data are on the group's ranks."""


class _PauseError(Exception):
    """Leaves a task whose state is whole."""


def run_tasks(groups: Groups, tasks: Mapping[str, Task[T]], store: Store, part: str = "") -> list[T]:
    """The results of `tasks` in their order, with any volumes in slabs over the whole team. Collective.

    If they are only a `part` of the work under their names, their stores are kept for the next.
    """
    ending = part and f"/{part}"
    while groups.count > 1 and (pending := [name for name in tasks if name + ending not in store]):
        shares = [pending[group :: groups.count] for group in range(groups.count)]
        local = Store(groups.mine, saver=replace(store.saver, save=_pause), scope=store.scope)
        _hand_out(groups, shares, store, local)
        failure = _work(local, {name: tasks[name] for name in shares[groups.index]}, part)
        with groups.team.together():
            if failure is not None:
                raise failure
        _bring_back(groups, local, store)
        store.mark()
    return [_step(store, name, task, part) for name, task in tasks.items()]


def _step(store: Store, name: str, task: Task[T], part: str) -> T:
    return store.child(name).step(part, task, store_of=store.child(name)) if part else store.step(name, task)


def _pause(stopping: bool) -> NoReturn:
    raise _PauseError


def _work(local: Store, tasks: Mapping[str, Task[T]], part: str) -> SpedenError | None:
    """A `SpedenError` comes on all ranks of a group, so it can wait until the groups meet."""
    try:
        for name, task in tasks.items():
            _step(local, name, task, part)
    except _PauseError:
        pass
    except SpedenError as error:
        return error
    return None


def _hand_out(groups: Groups, shares: list[list[str]], store: Store, local: Store) -> None:
    for group, names in enumerate(shares):
        for name in names:
            state = store.state.take(store.scope + name)
            volumes = {key: groups.to_group(group, state.volumes[key]) for key in sorted(state.volumes)}
            if group == groups.index:
                local.state.add(State(state.record, volumes, state.arrays))


def _bring_back(groups: Groups, local: Store, store: Store) -> None:
    for group in range(groups.count):
        mine = local.state if group == groups.index else State({})
        leader = groups.members(group).start
        record, arrays, keys = groups.team.broadcast((mine.record, mine.arrays, sorted(mine.volumes)), leader)
        volumes = {key: groups.from_group(group, mine.volumes.pop(key, None)) for key in keys}
        store.state.add(State(record, volumes, arrays))
