"""Bounds on what an input may claim, checked before anything is allocated. docs/inputs.md lists them."""

from speden_hpc.base.errors import InputError

MOST_SHOTS = 200_000_000
MOST_PIXELS = 1 << 27
"""In one frame, or in one plane of a volume."""
MOST_WHOLE_BYTES = 8 << 30
"""Of a text file, a table, or an array whose format cannot be read in parts."""
LARGEST_RATIO = 1032
"""Deflate cannot pack tighter than this, which bounds what a small file can hold."""
LARGEST_FILTER_RATIO = 64 * LARGEST_RATIO
"""Other compressors, such as Zstandard, can pack an empty frame tighter than deflate does."""
BATCH_VALUES = 1 << 20


def check_limit(name: str, what: str, number: int, most: int) -> None:
    if number > most:
        raise InputError(
            f"{name} claims {number} {what}; the limit is {most}.\n"
            "If the file is not damaged, split it or bin it."
        )


def check_held(name: str, claim: str, needed: int, held: int) -> None:
    if not 0 <= needed <= held:
        raise InputError(
            f"{name} is cut short or damaged: its header claims {claim} ({needed} bytes), "
            "which is more than it holds.\nCopy or write it again."
        )
