"""Files that appear whole or not at all."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from speden_hpc.base.errors import SpedenError

ADVICE = {
    (errno.ENOSPC, errno.EDQUOT): "Free some space, or write to another folder.",
    (errno.ENOENT, errno.ENOTDIR): "Create its folder, or write to another folder.",
    (errno.EACCES, errno.EPERM, errno.EROFS): "Choose a folder that you may write in.",
    (errno.EISDIR, errno.ENAMETOOLONG): "Give the file another name.",
    (errno.EFBIG,): "Raise the limit on a file's size (ulimit -f), or write to another file system.",
}


def write_error(path: Path, error: OSError, then: str = "") -> SpedenError:
    """With the way out that suits the cause, and what to do after it."""
    known = (advice for codes, advice in ADVICE.items() if error.errno in codes)
    advice = next(known, "Check the disk, or write to another folder.")
    return SpedenError(f"cannot write {path}: {error.strerror or error}.\n{advice} {then}".strip())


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
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):  # what stopped the writing may stop this too, and must not hide the message
            draft.unlink()
