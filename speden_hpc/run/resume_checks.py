"""What an output folder already holds, and whether this run may carry on from it."""

import json
import zlib
from collections.abc import Sequence
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import split_member
from speden_hpc.parallel.team import Team
from speden_hpc.run import format_1, format_2, format_3
from speden_hpc.run.file_names import MAP, RESULT, RESULTS, SUMMARY, class_folder, scan_folder
from speden_hpc.run.runfile import as_keys
from speden_hpc.runtime.checkpoint import NEWEST, PREVIOUS, State, load_checkpoint, remove_checkpoints
from speden_hpc.settings.aliases import with_present_keys
from speden_hpc.settings.run import MOST_CLASSES, Settings

MAY_CHANGE = ("out", "checkpoint.seconds", "search.groups", "orient.required")
ITERATIONS = "refine.iterations"
PRIOR_FILES = "prior files"
BLOCK_BYTES = 1 << 20
MOST_BLOCKS = 64
"""A larger file is sampled; `reduce` then finds what the samples miss."""
WAY_OUT = "Restore it, start afresh with --overwrite, or choose another --out."


def earlier_state(team: Team, folder: Path, resume: bool, overwrite: bool) -> State | None:
    """The checkpoint to carry on from, if any. Nothing is removed yet: the input may still be refused."""
    held = team.on_root(
        lambda: [
            n for n in (SUMMARY, MAP, RESULT, NEWEST, PREVIOUS, f"scan-1/{RESULT}") if (folder / n).exists()
        ]
    )
    if overwrite or not held:
        return None
    if not resume:
        what = "a finished run" if SUMMARY in held else f"{held[0]} from an earlier run"
        raise InputError(
            f"{folder} holds {what}.\nGive --resume to carry on, --overwrite to replace it, or another --out."
        )
    state = load_checkpoint(team, folder)
    if state is None and SUMMARY not in held:
        raise InputError(f"{folder} holds {held[0]}, but no checkpoint.\nGive --overwrite, or another --out.")
    for earlier in (format_1, format_2, format_3)[state.version - 1 :] if state else ():
        state = earlier.upgraded(team, state)
    return state


def finished_summary(team: Team, folder: Path) -> dict[str, Any] | None:
    def read() -> dict[str, Any] | None:
        try:
            return json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        except FileNotFoundError:
            return None
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot read {folder / SUMMARY}: {error}.\nDelete it, and it is written again."
            ) from error

    return team.on_root(read)


def clear(team: Team, folder: Path) -> None:
    """Remove an earlier run, so that none of it is taken for part of this one."""

    def remove() -> None:
        classes = [class_folder(folder, k + 1) for k in range(MOST_CLASSES)]
        # A beamline may name its own folders so too. Ours hold a result.
        scans = takewhile(lambda each: (each / RESULT).exists(), (scan_folder(folder, k) for k in count(1)))
        parts = [each for each in (*classes, *scans) if each.is_dir() and not each.is_symlink()]
        for path in (each / name for each in (folder, *parts) for name in RESULTS):
            path.unlink(missing_ok=True)
        for each in parts:
            with suppress(OSError):  # it stays if the user has put files there
                each.rmdir()

    team.on_root(remove)
    remove_checkpoints(team, folder)


def digests(team: Team, files: Sequence[str]) -> list[list[Any]]:
    """The name, length and checksum of each file."""

    def digest(name: str) -> list[Any]:
        path, checksum = Path(split_member(name)[0]), 0
        length = path.stat().st_size
        with path.open("rb") as file:
            for start in range(0, length, max(BLOCK_BYTES, length // MOST_BLOCKS)):
                file.seek(start)
                checksum = zlib.crc32(file.read(BLOCK_BYTES), checksum)
        return [name, length, checksum]

    return team.on_root(lambda: [digest(name) for name in files])


def check_settings(folder: Path, record: dict[str, Any], settings: Settings) -> bool:
    """Refuse changed settings. Return whether more iterations are asked for."""
    given = with_present_keys(record["settings"])
    resolved = with_present_keys(record.get("resolved", {}))
    now = as_keys(settings)
    for key, before in given.items():
        value = now.get(key)
        if (
            value in (before, resolved.get(key, before))
            or key in MAY_CHANGE
            or (key == ITERATIONS and value > before)
        ):
            continue
        raise InputError(
            f"{folder} was started with {key} = {_spelt(before)}, but it is now {_spelt(value)}.\n{WAY_OUT}"
        )
    for key, default in as_keys(Settings()).items():
        if key not in given and key not in MAY_CHANGE and now.get(key) != default:
            raise InputError(f"{folder} was started without {key}.\n{WAY_OUT}")
    return bool(now[ITERATIONS] > given[ITERATIONS])


def as_begun(settings: Settings, record: dict[str, Any]) -> Settings:
    """A run's own `run.toml` states the size and the resolution that it took from the data."""
    open_keys = [key for key in ("size", "resolution") if record["settings"].get(key) is None]
    return settings.model_copy(update=dict.fromkeys(open_keys))


def check_files(folder: Path, before: list[list[Any]], now: list[list[Any]]) -> None:
    for file in now:
        if file not in before:
            raise InputError(f"{file[0]} has changed since the run in {folder} was started.\n{WAY_OUT}")


def check_models_that_remain(team: Team, folder: Path, record: dict[str, Any]) -> None:
    """A finished run needs the files of its priors no more, but one that has changed asks for another run."""
    before = record.get(PRIOR_FILES, [])
    remaining = team.on_root(lambda: [name for name, _, _ in before if Path(name).exists()])
    check_files(folder, before, digests(team, remaining))


def _spelt(value: Any) -> str:
    return "auto" if value is None else json.dumps(value, ensure_ascii=False)
