"""A run's progress, kept so that it can be saved at any point that the stages mark."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from speden_hpc.base.errors import StoppedError
from speden_hpc.parallel.signals import StopRequest
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.checkpoint import State, save_checkpoint

T = TypeVar("T")


class Journal:
    """The stages keep all that they need in `record`, `volumes` and `arrays`, and skip what is there already.

    A run that resumes therefore takes the same steps as one that was never stopped.
    """

    def __init__(
        self, team: Team, folder: Path | None, state: State, seconds: float, stop: StopRequest
    ) -> None:
        self.record, self.volumes, self.arrays = state.record, state.volumes, state.arrays
        self.before_saving: Callable[[dict[str, Any]], None] = lambda record: None
        self._team, self._folder, self._seconds, self._stop = team, folder, seconds, stop
        self._saved_at = time.monotonic()

    @property
    def stop_requested(self) -> bool:
        """On this rank."""
        return self._stop.requested

    def remember(self, key: str, work: Callable[[], T]) -> T:
        if key not in self.record:
            self.record[key] = work()
        return self.record[key]

    def forget(self, prefix: str) -> None:
        for store in (self.record, self.volumes, self.arrays):
            for key in [key for key in store if key.startswith(prefix)]:
                del store[key]

    def mark(self) -> None:
        """The state is whole: save it if it is time to, or if a signal has come. Collective."""
        due = time.monotonic() - self._saved_at >= self._seconds
        urgency = self._team.max(2 if self._stop.requested else int(due))
        if urgency == 2:
            self.stop()
        if urgency:
            self.save()

    def poll(self) -> None:
        """Stop if a signal has come, where there is nothing new to save. Collective."""
        if self._team.any(self._stop.requested):
            raise StoppedError("stopped on a signal while reading the data.\nCarry on with --resume.")

    def save(self) -> None:
        if self._folder is not None:
            self.before_saving(self.record)
            save_checkpoint(self._team, self._folder, State(self.record, self.volumes, self.arrays))
        self._saved_at = time.monotonic()

    def stop(self) -> NoReturn:
        self.save()
        raise StoppedError(
            f"stopped on a signal, with a checkpoint in {self._folder}.\nCarry on with --resume."
        )
