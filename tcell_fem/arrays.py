"""Names for the arrays that pass between packages, and how a message gives a point."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def position(point: Array) -> str:
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)
