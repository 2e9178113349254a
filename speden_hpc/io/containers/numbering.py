"""Names that differ only in their numbers, such as the files or the HDF5 groups of a series of frames."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import mode

from speden_hpc.base.errors import InputError

NUMBER = re.compile(r"(?:(?<![^_/ ])-)?[0-9]{1,30}(?:\.[0-9]{1,30})?")
"""A hyphen is a minus sign only where it starts a word, as in tilt_-10.tif."""


def numbers_in(name: str) -> list[float]:
    return [float(number) if "." in number else int(number) for number in NUMBER.findall(name)]


def families(names: Iterable[str]) -> list[list[str]]:
    """The names in groups that differ only in their numbers."""
    groups = defaultdict(list)
    for name in names:
        groups[tuple(NUMBER.split(name))].append(name)
    return list(groups.values())


def pattern_of(family: Sequence[str]) -> str:
    """One name for a family, with * for each number that varies."""
    varies = iter(len(set(column)) > 1 for column in zip(*map(NUMBER.findall, family), strict=True))
    return NUMBER.sub(lambda number: "*" if next(varies) else number[0], family[0])


def _is_alphabetical(names: Sequence[str]) -> bool:
    """Whether a shell could have listed them so. Most locales pass over punctuation."""
    bare = [re.sub(r"[\W_]", "", name) for name in names]
    return list(names) == sorted(names) or bare == sorted(bare)


def in_numeric_order(names: Sequence[str]) -> list[str]:
    """Turn a shell's frame_1, frame_10, frame_2 into 1, 2, 10. Any other order was meant, and is kept."""
    places: dict[str, str] = {}
    for family in families(names):
        if _is_alphabetical(family):
            places.update(zip(family, sorted(family, key=numbers_in), strict=True))
    return [places.get(name, name) for name in names] if len(set(names)) == len(names) else list(names)


def refuse_gaps(names: Sequence[str], advice: str) -> None:
    """For files that are taken to lie at even steps, and whose names differ in one number."""
    if len(names) < 3 or len(families(names)) > 1:
        return
    varying = [column for column in zip(*map(numbers_in, names), strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not all(isinstance(number, int) for number in varying[0]):
        return
    steps = [after - before for before, after in pairwise(varying[0])]
    for k, step in enumerate(steps):
        if step != mode(steps):
            raise InputError(
                f"the numbers of the files {'skip' if step else 'repeat'} from {names[k]} to {names[k + 1]}, "
                f"so they are not at even steps.\n{advice}"
            )
