"""The memory of a run's finished steps, which is also its checkpoint."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar, get_type_hints

import numpy as np

from speden_hpc.parallel.signals import StopRequest
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.checkpoint import State
from speden_hpc.runtime.encoding import decode, encode

T = TypeVar("T")


@dataclass
class Saver:
    """When and how a store's state leaves the memory. By default it never does."""

    save: Callable[[bool], None] = lambda stopping: None
    """Collective. It is told whether a signal has come, and must then raise."""
    seconds: float = float("inf")
    stop: StopRequest = field(default_factory=StopRequest)
    saved_at: float = field(default_factory=time.monotonic)


class Store:
    """Typed values by name, within a scope. All ranks of `team` make the same calls.

    A step that is here already is not run again, and an iterative solver keeps its state here between
    iterations. A run that resumes therefore takes the same steps as one that was never stopped.
    """

    def __init__(
        self, team: Team, state: State | None = None, saver: Saver | None = None, scope: str = ""
    ) -> None:
        self.team = team
        self.state = state or State({})
        self.saver = saver or Saver()
        self.scope = scope

    def child(self, name: str) -> "Store":
        """The same memory, with names of its own."""
        return Store(self.team, self.state, self.saver, f"{self.scope}{name}/")

    def step(self, name: str, work: Callable[..., T], *arguments: Any, store_of: "Store | None" = None) -> T:
        """The result of `work(*arguments, store)`, which is run only if it is not here yet.

        `work` declares the type that it returns. It gets a store of its own, which is emptied when it ends,
        unless it is to work in the `store_of` something else.
        """
        kind = result_type(work)
        if name not in self:
            self.keep(name, work(*arguments, store_of or self.child(name)), kind)
            self.mark()
        return self._value(name, kind)

    def remember(self, name: str, work: Callable[[], T]) -> T:
        """The plain value, such as a derived default, that `work` gave when it was first asked for."""
        if name not in self:
            self.keep(name, work())
        return self._value(name, Any)

    def keep(self, name: str, value: Any, kind: Any = None) -> None:
        """Replace what is under `name`. Arrays are not copied. A dataclass needs no `kind`."""
        self.forget(name)
        self.state.record[self.scope + name] = encode(value, kind, self.scope + name, self.state)

    def recall(self, name: str, kind: type[T]) -> T | None:
        return self._value(name, kind) if name in self else None

    def forget(self, name: str) -> None:
        """Remove a value, and all that is in the scope of that name."""
        self.state.take(self.scope + name)

    def __contains__(self, name: str) -> bool:
        return self.scope + name in self.state.record

    def mark(self) -> None:
        """Work has been done and kept: save it if it is time to, or if a signal has come."""
        due = time.monotonic() - self.saver.saved_at >= self.saver.seconds
        stopping, due = self.team.sum_array(np.array([self.saver.stop.requested, due])) > 0
        if stopping or due:
            self.save(stopping)

    def poll(self) -> None:
        """Stop if a signal has come. The work since the last `keep` is lost."""
        if self.team.any(self.saver.stop.requested):
            self.save(stopping=True)

    def save(self, stopping: bool = False) -> None:
        self.saver.save(stopping)
        self.saver.saved_at = time.monotonic()

    def _value(self, name: str, kind: Any) -> Any:
        return decode(self.state.record[self.scope + name], kind, self.state)


def result_type(work: Callable[..., Any]) -> Any:
    function = work.func if isinstance(work, partial) else work
    return get_type_hints(function, include_extras=True)["return"]
