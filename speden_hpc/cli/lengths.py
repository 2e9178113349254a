"""Lengths on the command line of a command that has no run file."""

import argparse
import math


def length(text: str) -> float:
    """An argparse type: Å, or a number with a unit."""
    try:
        value = float(text)
    except ValueError:
        from speden_hpc.base.schema import to_angstroms

        try:
            value = float(str(to_angstroms(text)))
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{text!r}: {error}") from error
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r}: give a length above zero")
    return value
