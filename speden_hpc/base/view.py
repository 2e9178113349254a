"""A small picture, as the stages hand it to the report."""

from dataclasses import dataclass

from speden_hpc.base.arrays import Array


@dataclass(frozen=True)
class View:
    """A 2D picture of the map or of reciprocal space; row 0 is at the bottom."""

    title: str
    image: Array
    pixel: float
    """The edge of one picture element, in the run's unit of length or its inverse."""
    axes: tuple[str, str]
    """The names of the horizontal and the vertical axis."""
