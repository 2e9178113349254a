"""Ending every rank, with one message, when any rank fails.

A failing rank cannot know whether the others fail too or sit in a collective call. It waits for
them briefly on a communicator kept for this purpose. If all come, they leave in good order;
otherwise those that came choose one to speak, and that one aborts the job.
"""

import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from speden_hpc.base.errors import SpedenError, StoppedError

# These waits are generous guesses. One that is too short turns an orderly exit into an abort, or repeats
# the message; the job ends either way.
PATIENCE_SECONDS = 2.0
"""For the other ranks to fail too."""
LONG_PATIENCE_SECONDS = 60.0
"""For the other ranks to finish a checkpoint, or for the rank that speaks to abort the job."""
NOTICE_SECONDS = 0.05
"""For a notice that another rank has sent already."""
ELECTION_SECONDS = 0.5
"""For the notices of ranks that fail at the same moment."""
RELAY_SECONDS = 0.2
"""For the launcher to pass the message on before the abort."""
POLL_SECONDS = 0.001


def exit_status(error: BaseException) -> int:
    return error.exit_status if isinstance(error, SpedenError) else 1


def explain(error: BaseException, where: str = "") -> None:
    """Print the one message. Only a fault in the program itself gets a traceback."""
    label = "" if isinstance(error, StoppedError | KeyboardInterrupt) else "error: "
    trace = ""
    if isinstance(error, SpedenError):
        message = str(error)
    elif isinstance(error, KeyboardInterrupt):
        message = "interrupted."
    elif isinstance(error, MemoryError):
        message = (
            f"out of memory{where}{f': {error}' if str(error) else ''}.\n"
            "Use more nodes or a coarser --resolution; `speden plan` says what a job needs."
        )
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename or 'the system reports'}: {error.strerror}{where}."
    else:
        trace = "".join(traceback.format_exception(error))
        message = f"unexpected {type(error).__name__}{where}; please report it with the lines above."
    with suppress(OSError):
        sys.stdout.flush()
    with suppress(OSError):
        sys.stderr.write(trace + label + message.replace("\n", "\n" + " " * len(label)) + "\n")
        sys.stderr.flush()


class Lifeline:
    """Made by all ranks while all is well; used by whichever of them fail."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm.Dup()
        self._world = comm
        self._rank = comm.Get_rank()
        self._size = comm.Get_size()

    def fail(self, error: BaseException) -> int:
        """Return the exit status if all ranks have failed; otherwise abort the job with it."""
        patience = LONG_PATIENCE_SECONDS if isinstance(error, StoppedError) else PATIENCE_SECONDS
        # Once a rank has given up waiting, the barrier can complete though that rank has moved on.
        if not (_within(patience, self._comm.Ibarrier().Test) and self._all_still_here()):
            self._abort(error)
        # `Team.together` hands the other ranks a copy; the original has the traceback that matters.
        failures = self._comm.allgather(("on another rank" in str(error), exit_status(error)))
        speaker = min(range(self._size), key=lambda rank: failures[rank][0])
        if self._rank == speaker:
            explain(error, f" on rank {speaker}" if speaker else "")
        self._comm.Barrier()  # the launcher kills the rest as soon as one rank has left
        return failures[speaker][1]

    def _all_still_here(self) -> bool:
        return _within(2 * PATIENCE_SECONDS, self._comm.Ibarrier().Test)

    def _abort(self, error: BaseException) -> NoReturn:
        if self._is_elected():
            explain(error, f" on rank {self._rank}")
            time.sleep(RELAY_SECONDS)
        else:
            time.sleep(LONG_PATIENCE_SECONDS)
        self._world.Abort(exit_status(error))
        raise SystemExit(exit_status(error))

    def _is_elected(self) -> bool:
        """Stand unless another rank has stood already. Of those that stand at once, the lowest wins."""
        if _within(NOTICE_SECONDS, self._comm.Iprobe):
            return False
        notices = [self._comm.Isend(b"", rank) for rank in range(self._size) if rank != self._rank]

        def outranked() -> bool:
            notices[:] = [notice for notice in notices if not notice.Test()]
            return any(self._comm.Iprobe(rank) for rank in range(self._rank))

        return not _within(ELECTION_SECONDS, outranked)


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(POLL_SECONDS)
    return True
