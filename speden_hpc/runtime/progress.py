"""What a run says while it works: the log, and a bar or plain lines. Only the first rank speaks."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.parallel.launcher import terminal_width
from speden_hpc.parallel.team import Team

log = logging.getLogger("speden")

LOG_NAME = "speden.log"
SHORTEST_GAP_SECONDS = 10.0
LONGEST_GAP_SECONDS = 300.0
"""Plain lines come at each tenth of the work, but within these gaps."""

FILE_ONLY = {"file_only": True}


class _Screen(logging.Handler):
    """News to standard output and warnings to standard error, without tearing a bar."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.bars: list[Any] = []

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "file_only", False):
            return
        with suppress(OSError):  # a closed pipe must not end a run
            for bar in self.bars:
                bar.clear()
            if record.levelno >= logging.WARNING:
                print("warning: " + record.getMessage().replace("\n", "\n" + 9 * " "), file=sys.stderr)
            else:
                _print_news(record.getMessage())
            for bar in self.bars:
                bar.refresh()


def _print_news(text: str) -> None:
    """Escape what the locale cannot encode, as Python itself does on standard error."""
    try:
        print(text, flush=True)
    except UnicodeEncodeError:
        encoding = sys.stdout.encoding
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


class _LogFile(logging.FileHandler):
    """On a full disk the next checkpoint gives the one message; the log keeps quiet."""

    def handleError(self, record: logging.LogRecord) -> None:
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)


@contextmanager
def logging_to(team: Team, folder: Path | None, *, quiet: bool = False) -> Iterator[None]:
    """Send the logger "speden" to the folder's log, if there is a folder, and unless `quiet` to the screen.

    Entering is collective; leaving is not. An error that ends the block is noted in the log.
    """
    handlers: list[logging.Handler] = [logging.NullHandler()]
    with team.together():
        if team.is_root and folder is not None:
            handlers.append(_open_log(folder / LOG_NAME))
    if team.is_root and not quiet:
        handlers.append(_Screen())
    before = log.level, log.propagate
    log.setLevel(logging.INFO)
    log.propagate = False
    for handler in handlers:
        log.addHandler(handler)
    try:
        yield
    except BaseException as error:
        ending = str(error) if isinstance(error, SpedenError) else traceback.format_exc().rstrip()
        log.error("%s", ending, extra=FILE_ONLY)
        raise
    finally:
        for handler in handlers:
            log.removeHandler(handler)
            with suppress(OSError):
                handler.close()
        log.setLevel(before[0])
        log.propagate = before[1]


def _open_log(path: Path) -> logging.Handler:
    try:
        handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.\nChoose another folder.") from error
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S"))
    return handler


class Progress:
    """The progress of `total` steps, `done` of them before a resume. It never communicates.

    With no title it says nothing.
    """

    def __init__(self, team: Team, title: str | None, total: int, done: int = 0) -> None:
        self.title, self.total, self.done = title, total, done
        self._speaks = team.is_root and title is not None
        self._screen = next((handler for handler in log.handlers if isinstance(handler, _Screen)), None)
        self._bar: Any = None
        self._note = ""
        self._started = self._last_line = time.monotonic()
        self._done_at_last_line = done

    def __enter__(self) -> "Progress":
        width = terminal_width() if self._speaks and os.environ.get("TERM") != "dumb" else None
        if self._screen is not None and width is not None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self.title,
                total=self.total,
                initial=self.done,
                file=sys.stdout,
                ncols=min(width - 1, 120),
                nrows=24,
                leave=False,
                miniters=1,
                bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]",
            )
            self._screen.bars.append(self._bar)
        return self

    def advance(self, count: int = 1, note: str = "") -> None:
        self.done += count
        self._note = note or self._note
        if self._bar is not None:
            self._bar.set_postfix_str(self._note, refresh=False)
            self._bar.update(count)
        gap = time.monotonic() - self._last_line
        a_tenth_more = 10 * (self.done - self._done_at_last_line) >= self.total
        if self.done < self.total and gap >= (SHORTEST_GAP_SECONDS if a_tenth_more else LONGEST_GAP_SECONDS):
            self._line()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._screen is not None and self._bar is not None:
            self._screen.bars.remove(self._bar)
            self._bar.close()
            self._bar = None
        if kind is None:
            self._line()

    def _line(self) -> None:
        self._last_line, self._done_at_last_line = time.monotonic(), self.done
        if self._speaks:
            line = f"{self.title}: {self.done}/{self.total} in {self._last_line - self._started:.1f} s"
            line += f", {self._note}" if self._note else ""
            log.info("%s", line, extra=None if self._bar is None else FILE_ONLY)
