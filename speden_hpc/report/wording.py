"""Numbers, units and lists as the pages write them."""

import math
from collections.abc import Sequence

UNIT_NAMES = {"angstrom": "Å", "pixel": "px"}


def number(value: float | None, digits: int = 3) -> str:
    """So many significant digits, or a dash for what was not measured."""
    if value is None or not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0.0  # adding zero turns −0 into 0
    mantissa, _, exponent = f"{rounded:,.{max(digits, 5)}g}".partition("e")
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−")


def listed(phrases: Sequence[str]) -> str:
    """One or more phrases, as in "a, b and c"."""
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last
