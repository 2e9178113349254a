"""The signals by which a scheduler asks a run to save its state and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class StopRequest:
    """Whether this rank has been asked to stop. Ranks hear at different moments, and must agree."""

    requested: bool = False


_listening: list[StopRequest] = []


@contextmanager
def catching_signals(numbers: tuple[int, ...] = (signal.SIGTERM, signal.SIGUSR1)) -> Iterator[StopRequest]:
    """Note the signals instead of dying of them. One that an enclosing block has noted counts too.

    Off the main thread, where Python cannot handle signals, nothing is ever noted.
    """
    if threading.current_thread() is not threading.main_thread():
        yield StopRequest()
        return
    request = StopRequest()
    _listening.append(request)
    request.requested |= any(outer.requested for outer in _listening)
    before = {number: signal.signal(number, _note) for number in numbers}
    for number in numbers:
        signal.siginterrupt(number, False)  # MPI and HDF5 do not all repeat an interrupted call
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _listening.pop()


def _note(number: int, frame: object) -> None:
    for request in _listening:
        request.requested = True
