"""A file that a command is about to write."""

import os
from collections.abc import Sequence
from pathlib import Path

from speden_hpc.base.atomic_write import draft_of
from speden_hpc.base.errors import InputError


def check_target(target: Path, flag: str, inputs: Sequence[str], overwrite: bool) -> None:
    """Refuse it before the work, and not after. Its folder is made."""
    if target.is_dir() or target.resolve() in [Path(name).resolve() for name in inputs]:
        raise InputError(f"{target} is a folder or an input.\nGive {flag} a new name.")
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{target} exists.\nGive --overwrite to replace it, or another {flag}.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft_of(target).touch()
        draft_of(target).unlink()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}.\nChoose another {flag}.") from error
