"""One contact with an APC, from binding until the cell is freed or activated.

Both recurrences run from the last stage to the first. At each they hold the fates of a cell that enters it: to fall
back to the stage before, to be freed, or to activate. The chance of not falling back is the sum of the other fates,
so nothing is subtracted.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, Self

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.model import Arm

ZERO, ONE = Decimal(0), Decimal(1)


class Fate(NamedTuple):
    """The integrals of 1, t and t² against a density in time. Decimals, whose exponents have room for long chains."""

    mass: Decimal
    first: Decimal = ZERO
    second: Decimal = ZERO

    @classmethod
    def any_of(cls, fates: Iterable["Fate"]) -> Self:
        return cls(*(sum(parts, ZERO) for parts in zip(Fate(ZERO), *fates, strict=True)))

    def then(self, other: "Fate") -> "Fate":
        (a0, a1, a2), (b0, b1, b2) = self, other
        return Fate(a0 * b0, a0 * b1 + a1 * b0, a0 * b2 + 2 * a1 * b1 + a2 * b0)


@dataclass(frozen=True)
class Contact:
    """An arm as the series sees it: its rate of binding, and the rates (up, down, out) of each stage in reach."""

    name: str
    activates: bool
    rate: float
    stages: tuple[tuple[float, float, float], ...]

    @classmethod
    def of(cls, arm: Arm, density: float) -> Self:
        rate = arm.binding * density
        stages = []
        for stage in zip(*arm.rates(), strict=True) if rate else ():
            stages.append(stage)
            if stage[0] == 0:
                break
        return cls(arm.name, arm.activates, rate, tuple(stages))

    @property
    def cycle(self) -> int:
        """The length of the one-way loop through this arm, if cells can go round it in step; otherwise 0.

        They cannot if the arm frees them from its first stage alone, or from every stage alike.
        """
        outs = [out for _, _, out in self.stages]
        return len(outs) + 1 if any(outs[1:]) and len(set(outs)) > 1 else 0

    def transforms(self, s: Array) -> tuple[Array, Array]:
        """ℓ(s), the part of what binds that does not return, and φ(s), the part that activates, for Re s > 0."""
        activated, discounted = self._unfreed(s)
        return activated + discounted, activated

    def bound_transform(self, s: Array) -> Array:
        """Of the chance to be still bound."""
        return self._unfreed(s)[1] / s

    def _unfreed(self, s: Array) -> tuple[Array, Array]:
        """The chances to activate, and to be overtaken while bound by an event of rate s."""
        freed, activated, discounted = np.zeros_like(s), np.ones_like(s), np.zeros_like(s)
        for up, down, out in reversed(self.stages):
            freed, activated, discounted = out + up * freed, up * activated, s + up * discounted
            stay = 1 / (down + freed + activated + discounted)
            freed, activated, discounted = freed * stay, activated * stay, discounted * stay
        return activated, discounted

    def fates(self) -> tuple[Fate, Fate]:
        """The moments of the time until the cell is freed, and until it activates."""
        back, freed, activated = Fate(ZERO), Fate(ZERO), Fate(ONE)
        exact = {rate: +Decimal(rate) for rate in {rate for stage in self.stages for rate in stage}}
        for stage in reversed(self.stages):
            up, down, out = (exact[rate] for rate in stage)
            mass = 1 / (down + out + up * (freed.mass + activated.mass))
            mean = (1 + up * back.first) * mass
            first, second = mass * mean, mass * (2 * mean * mean + up * back.second * mass)
            stay = Fate(mass, first, second)
            back = Fate(down * mass, down * first, down * second)
            freed = stay.then(Fate(out + up * freed.mass, up * freed.first, up * freed.second))
            activated = stay.then(Fate(up * activated.mass, up * activated.first, up * activated.second))
        return freed, activated
