"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from speden_hpc.base.errors import SpedenError


def draft_of(path: Path) -> Path:
    """Where `path` is written until it is whole."""
    return path.with_name(f".{path.name}.part")


def publish(draft: Path, path: Path) -> None:
    """Flush a finished draft to the disk and give it its name."""
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(path)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a draft to write; it replaces `path` only if the block ends well. For one rank."""
    draft = draft_of(path)
    try:
        yield draft
        publish(draft, path)
    except OSError as error:
        raise SpedenError(
            f"cannot write {path}: {error.strerror or error}.\nFree some space, or write to another folder."
        ) from error
    finally:
        with suppress(OSError):  # what stopped the writing may stop this too, and must not hide the message
            draft.unlink()
