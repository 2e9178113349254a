"""The names that settings had in earlier releases. They keep working wherever a setting is given."""

from collections.abc import Mapping
from typing import Any

RENAMED = {
    "output.fineness": "output.oversampling",
    "refine.smear": "refine.coherence_width",
    "refine.smoothness": "refine.regularisation",
}
"""From the old dotted key to the present one."""


def present_key(key: str) -> str:
    return RENAMED.get(key, key)


def with_present_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by dotted key, such as those that a checkpoint records, under today's names."""
    return {present_key(key): value for key, value in values.items()}
