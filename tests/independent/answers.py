"""What a reference knows of a study, and how well."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tcell_fem.reference import Moments

EXACT = 1e-13  # relative: what the rounding of a study's own numbers can do to its answers
ROUNDING = 1e-11  # relative: no reference that solves or sums in double precision is trusted further
FAINT = 1e-13  # absolute: the noise in a box's chance of exit through a distant side


class Known(NamedTuple):
    """Shaped like the solver's `Outcome`: `error` bounds the reference's own absolute error in each number."""

    probability: float
    mean_time: float | None
    std_time: float | None
    error: Moments

    @classmethod
    def to_within(cls, moments, relative):
        return cls(*moments, Moments(*(value and relative * value for value in moments)))

    @classmethod
    def from_resolutions(cls, coarse, fine, floor=ROUNDING):
        """The finer answer, with the whole error of the coarser as its own."""
        if None in (*coarse, *fine):
            return cls(fine[0], None, None, Moments(abs(fine[0] - coarse[0]), None, None))
        return cls(*fine, Moments(*(abs(b - a) + floor * b for a, b in zip(coarse, fine, strict=True))))

    @property
    def accuracy(self):
        """The largest of the relative errors."""
        return max((error / abs(value) for value, error in zip(self[:3], self.error, strict=True) if value), default=0)


@dataclass(frozen=True)
class Answers:
    """`Known` values by outcome, by patch, and by number of searchers; and what else some references know."""

    outcomes: dict
    exit_by_patch: dict = field(default_factory=dict)
    first_of: dict = field(default_factory=dict)
    sites: dict = field(default_factory=dict)  # `SiteMoments`, which are exact
    flux: Callable | None = None  # of some times, and an outcome
    snapshots: Any = None  # `KnownFields`

    @classmethod
    def of(cls, known, patches=()):
        """From one dict, in which `patches` stand beside the outcomes."""
        return cls({name: known[name] for name in known if name not in patches}, {n: known[n] for n in patches})

    @classmethod
    def exactly(cls, moments):
        """From the `Moments` of the ball's series, or of a closed form in high precision."""
        return cls({name: Known.to_within(values, EXACT) for name, values in moments.items()})

    @classmethod
    def of_box(cls, moments, sides=()):
        """From the `Moments` of a product of slabs, which are sums in double precision."""
        noise = {name: FAINT / moments[name].probability for name in sides if moments[name].probability}
        return cls.of({name: Known.to_within(moments[name], ROUNDING + noise.get(name, 0)) for name in moments}, sides)

    @classmethod
    def from_resolutions(cls, coarse, fine, patches=()):
        return cls.of({name: Known.from_resolutions(coarse[name], fine[name]) for name in fine}, patches)


def from_taylor(c0, c1, c2):
    """The moments of a flux whose Laplace transform is c0 + c1 s + c2 s² + …"""
    if not c0 > 0:
        return Moments(float(c0), None, None)
    mean = float(-c1 / c0)
    return Moments(float(c0), mean, math.sqrt(max(2 * c2 / c0 - mean**2, 0)))
