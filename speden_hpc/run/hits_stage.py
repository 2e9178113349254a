"""The hits of a job: found once, kept in a file with its page, and opened in place of the frames."""

import hashlib
import io
import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py

from speden_hpc.base.atomic_write import whole_file, write_error
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.hits.account import account_of, notes_of, run_facts
from speden_hpc.hits.find import Found, find_hits, may_have_hits, s_max_of, store_hits, with_galleries
from speden_hpc.io.files.hits_h5 import About, HitsFile, describe, is_hits
from speden_hpc.io.frames.build_shots import NOT_COUNTS
from speden_hpc.io.open_hits import hits_of
from speden_hpc.parallel.files.hdf5_access import unlocked
from speden_hpc.parallel.team import Team
from speden_hpc.report.hits_report import render_hits
from speden_hpc.run.file_names import write_text
from speden_hpc.run.runfile import as_keys
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.run import Settings
from speden_hpc.tilts.series import series_of

DECIDING = ("data.", "shots.", "size", "resolution", "density", "seed")
"""The settings on which the hits depend begin so."""
LEAST_SAVING = 4
"""Sound, oriented photon counts are read where they are, unless cropping leaves fewer than one in so many."""


def needs_hits(shots: Shots, settings: Settings) -> bool:
    """A tilt series in photons has neither blanks nor a gain, and fits its own centre and background."""
    if not (settings.read.hits and may_have_hits(shots, settings)):
        return False
    return not (settings.size and shots.quantity == "counts" and series_of(shots, settings))


@dataclass(frozen=True)
class HitsJob:
    team: Team
    shots: Shots
    settings: Settings
    path: Path | None
    """None to keep them in memory."""
    files: list[list[Any]]
    """The digests of the inputs."""
    by_solve: bool
    poll: Callable[[], None] = lambda: None

    @property
    def key(self) -> str:
        deciding = {
            name: value for name, value in as_keys(self.settings).items() if name.startswith(DECIDING)
        }
        return hashlib.sha256(json.dumps([self.files, deciding]).encode()).hexdigest()[:16]

    @property
    def parts(self) -> Path | None:
        """Where the pass keeps its blocks until the file is whole."""
        return self.path and self.path.with_name(f"{self.path.name}.parts")

    def earlier(self) -> About | None:
        """Of the file that is there, if it is a sound file of hits. Collective."""

        def read() -> About | None:
            with suppress(InputError):
                return HitsFile(str(self.path)).about() if self.path and is_hits(str(self.path)) else None
            return None

        return self.team.on_root(read)

    def run(self, afresh: bool = False) -> Shots | None:
        """None if the frames are to be read as they are. Collective."""
        earlier = None if afresh else self.earlier()
        if self.by_solve and self.files and earlier is not None and earlier.key == self.key:
            return self._opened(HitsFile(str(self.path)))
        try:
            found = find_hits(self.team, self.shots, self.settings, self._folder_for_blocks(), self.poll)
            source = self._stored(found) if found is not None and self._is_worth_storing(found) else None
        except InputError:
            self._remove_blocks()
            raise
        self._remove_blocks()
        return None if source is None else self._opened(source)

    def remove_earlier(self) -> None:
        """The hits of an earlier solve in this folder would pass for this one's."""
        earlier = self.earlier()
        if earlier is not None and earlier.by_solve and self.path is not None and self.team.is_root:
            self.path.unlink(missing_ok=True)
            page_of(self.path).unlink(missing_ok=True)

    def _is_worth_storing(self, found: Found) -> bool:
        if not (
            self.by_solve and found.changes_nothing and self.shots.has_orientations and self.settings.size
        ):
            return True
        return LEAST_SAVING * len(found.blocks.runs[0].pixels) < len(self.shots.detector.good)

    def _opened(self, source: HitsFile) -> Shots:
        with self.team.together():
            hits = hits_of([source], DataSettings())
        return replace(hits, name=self.shots.name, format=self.shots.format, files=self.shots.files)

    def _stored(self, found: Found) -> HitsFile:
        team, settings, shots, earlier = self.team, self.settings, self.shots, self.earlier()
        is_taken = team.on_root(lambda: self.path is not None and os.path.lexists(self.path))
        if self.by_solve and is_taken and not (earlier and earlier.by_solve):
            raise InputError(
                f"{self.path} exists, and no solve has made it.\nMove it, or choose another --out."
            )
        if self.path is not None or settings.size is None:
            found = with_galleries(team, found, settings, self.poll)
        size, buffer = settings.size or found.size, io.BytesIO()
        with self._file(buffer) as file:
            found, is_binned = store_hits(team, found, size, s_max_of(settings), file)
            about = About(
                name=shots.name,
                format=shots.format,
                unit=shots.unit,
                origins=[(origin.name, origin.count) for origin in shots.origins],
                runs=run_facts(found),
                size=size and float(size),
                binned_for=size if is_binned else None,
                account=account_of(found),
                notes=[*(note for note in shots.notes if note != NOT_COUNTS), *notes_of(found)],
                key=self.key,
                by_solve=self.by_solve,
            )
            team.on_root(lambda: describe(file, about))
            if (path := self.path) is not None:
                team.on_root(lambda: write_text(page_of(path), render_hits(found, about.notes)))
        if self.path is None:
            return HitsFile(f"the hits of {shots.name}", team.broadcast(buffer.getvalue()))
        return HitsFile(str(self.path))

    @contextmanager
    def _file(self, buffer: io.BytesIO) -> Iterator[h5py.File | None]:
        """Open on the first rank alone."""
        with ExitStack() as stack:
            file = None
            with self.team.together():
                if self.team.is_root and self.path is None:
                    file = stack.enter_context(h5py.File(buffer, "w"))
                elif self.team.is_root and self.path is not None:
                    file = stack.enter_context(unlocked(stack.enter_context(whole_file(self.path)), "w"))
            yield file
            with self.team.together():
                stack.close()

    def _folder_for_blocks(self) -> Path | None:
        """Blocks of other work are removed. Arrays in memory have no digest, so theirs are not kept."""
        if (parts := self.parts) is None or not self.files:
            return None

        def prepare() -> None:
            for other in parts.glob("[0-9a-f]" * len(self.key)):
                if other.name != self.key:
                    shutil.rmtree(other, ignore_errors=True)
            try:
                (parts / self.key).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise write_error(parts, error) from error

        self.team.on_root(prepare)
        return parts / self.key

    def _remove_blocks(self) -> None:
        if self.team.is_root and self.parts is not None:
            shutil.rmtree(self.parts / self.key, ignore_errors=True)
            with suppress(OSError):
                self.parts.rmdir()


def page_of(path: Path) -> Path:
    return path.with_name(f"{path.stem if path.suffix != '.html' else path.name}.html")
