"""The array type used in annotations. Shapes and units are given where an array is declared."""

from typing import Annotated, Any

from numpy.typing import NDArray

Array = NDArray[Any]

SPLIT = "split over ranks"
Slab = Annotated[Array, SPLIT]
"""This rank's rows of an array whose first axis is split over the ranks."""
