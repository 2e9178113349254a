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
MOST_RUN_FILE_BYTES = 1 << 22
DEEPEST_KEY = 16
MOST_GEOMETRY_BYTES = 1 << 24
MOST_MOTOR_BYTES = 1 << 29
"""Of a SPEC file."""
MOST_SCAN_CHARACTERS = 1 << 25
"""Of one scan in it, or of a `.fio` file."""
LONGEST_LINE = 1 << 15
"""Of a geometry, or of the header of a scan."""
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


def check_text(name: str, what: str, number: int, most: int) -> None:
    if number > most:
        raise InputError(
            f"{name} has over {most:,} {what}, which is the limit.\n"
            "Check that it is the right file, or shorten it."
        )
