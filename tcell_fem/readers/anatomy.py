"""Anatomical spaces, and bringing a file into that of the domain.

A space is named by where x, y and z point in the body. NIfTI's is RAS (right, anterior, superior); 3D Slicer shows RAS,
and saves LPS. Many files state none, and their space is "".
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array

MISSES = 0.1  # a file misses the domain if it meets less than this share of what it would the other way round
_USUAL = "LPS", "RAS"


class AnatomicalSpace(NamedTuple):
    """That of a domain's coordinates."""

    name: str = ""
    stated: bool = False  # by the domain's own file, and not only by those that go with it
    built_in: bool = False  # a shape has no file that might have been saved the other way round

    @staticmethod
    def shared_by(names: Iterable[str], built_in: bool = False) -> "AnatomicalSpace":
        """For a domain that states none: that of its other files or, if those differ, the one that Slicer assumes."""
        stated = set(names) - {""}
        return AnatomicalSpace("LPS" if len(stated) > 1 else "".join(stated), False, built_in)

    def signs_for(self, own: str, overlap: Callable[[Array], float], subject: str) -> tuple[Array, list[str]]:
        """The factors for a file's x, y and z, and what a user should know.

        `overlap` measures how well the file meets the domain under some factors. It overrules the headers only if the
        file would otherwise miss.
        """
        expected = signs_between(own, self.name)
        others = [signs for signs in self._readings(own) if (signs != expected).any()]
        if not others:
            return expected, []
        rival = max(others, key=overlap)
        ours, theirs = overlap(expected), overlap(rival)
        spaces = f"{subject} {_states(own)}, and the geometry {_states(self.name * self.stated)}"
        if ours < MISSES * theirs:
            return rival, [f"{spaces}. It is taken {_how(rival)}, since it would miss the domain {_how(expected)}"]
        if (own and self.stated) or not theirs > MISSES * ours:
            return expected, []
        return expected, [
            f"{spaces}. It is taken {_how(expected)}, but would also meet the domain {_how(rival)}, which changes the "
            "results; check that it lies right, or save both files from 3D Slicer"
        ]

    def _readings(self, own: str) -> list[Array]:
        """The factors that might be meant."""
        as_written = [np.ones(3)]
        if self.built_in:
            return as_written
        if self.stated:
            return as_written + [signs_between(each, self.name) for each in ([own] if own else _USUAL)]
        return as_written + [signs_between(own, each) for each in _USUAL]


def signs_between(own: str, other: str) -> Array:
    """(3,) the factors that take coordinates from one space to another; ones if either is unknown."""
    if not own or not other:
        return np.ones(3)
    return np.array([1.0 if a == b else -1.0 for a, b in zip(own, other, strict=True)])


def share_within(points: Array, low: Array, high: Array) -> float:
    """Of the points, in a box."""
    return float(((points >= low) & (points <= high)).all(axis=1).mean())


def _states(name: str) -> str:
    return f"is in {name} coordinates" if name else "does not say whether it is in RAS or LPS coordinates"


def _how(signs: Array) -> str:
    negated = " and ".join(axis for axis, sign in zip("xyz", signs, strict=True) if sign < 0)
    return f"with {negated} negated" if negated else "as written"
