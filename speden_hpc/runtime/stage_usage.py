"""The time and the memory that each stage of a run takes."""

import ctypes
import re
import resource
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from speden_hpc.parallel.team import Team


@dataclass(frozen=True)
class Usage:
    """One stage, on the slowest and on the largest rank."""

    name: str
    seconds: float
    peak_bytes: int
    """Resident memory. Where the system cannot reset its high-water mark, the peak since the start."""


class Meter:
    """Collects `Usage` by stage. A stage that is entered again, or was in `earlier`, adds up."""

    def __init__(self, team: Team, earlier: Iterable[Usage] = ()) -> None:
        self._team = team
        self._usages = {usage.name: usage for usage in earlier}

    @property
    def stages(self) -> tuple[Usage, ...]:
        """The finished stages, the same on every rank."""
        return tuple(self._usages.values())

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Measure the block. Collective when it ends without an error."""
        with suppress(OSError, AttributeError):  # glibc keeps what the last stage freed, unless asked
            ctypes.CDLL(None).malloc_trim(0)
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
        started = time.perf_counter()
        yield
        peak = peak_bytes()
        before = self._usages.get(name, Usage(name, 0.0, 0))
        seconds = before.seconds + self._team.max(time.perf_counter() - started)
        self._usages[name] = Usage(name, seconds, max(before.peak_bytes, int(self._team.max(peak))))


def peak_bytes() -> int:
    """This process's high-water mark of resident memory."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
