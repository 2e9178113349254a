"""The base class and the value types of all settings."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WrapValidator,
)

ANGSTROMS = {
    "": 1.0,
    "a": 1.0,
    "å": 1.0,
    "angstrom": 1.0,
    "px": 1.0,
    "pm": 0.01,
    "nm": 10.0,
    "um": 1e4,
    "μm": 1e4,
    "mm": 1e7,
    "cm": 1e8,
    "m": 1e10,
}
"""The length of each unit. With no geometry, lengths are in pixels and are not converted."""


class Section(BaseModel):
    """A table of the run file: frozen, with no unknown key and no NaN."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )


def to_angstroms(value: object) -> object:
    """Turn `60nm` into 600.0; anything but text is left for the model to check."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\D*?)\s*", value)
    if match is None or match[2].casefold() not in ANGSTROMS:
        raise ValueError("give a length in Å, or with a unit (pm, nm, um, mm, cm, m), such as 60nm")
    return float(match[1]) * ANGSTROMS[match[2].casefold()]


class Angstroms(float):
    """A length that was given with a unit, and so cannot be a number of pixels."""


class Pixels(float):
    """A length that was given in pixels, and so cannot be a number of Å."""


def _with_kind(value: object, check: Callable[[object], float]) -> float:
    length = check(value)
    if isinstance(value, str) and value.strip()[-1].isalpha():
        return Pixels(length) if value.strip().casefold().endswith("px") else Angstroms(length)
    return type(value)(length) if isinstance(value, Angstroms | Pixels) else length


def anchor(path: str, info: ValidationInfo) -> str:
    """Make a path absolute: from the run file's folder if the context names one, else from here."""
    folder = (info.context or {}).get("folder", Path.cwd())
    # Not `Path.expanduser`, which raises an error for a name such as `~shots.cxi`.
    return str(Path(folder, os.path.expanduser(path)).absolute())


Length = Annotated[float, BeforeValidator(to_angstroms), Field(gt=0), WrapValidator(_with_kind)]
FileName = Annotated[
    str,
    BeforeValidator(lambda value: str(value) if isinstance(value, Path) else value),
    AfterValidator(anchor),
]
"""A path, possibly followed by `:/dataset`."""
