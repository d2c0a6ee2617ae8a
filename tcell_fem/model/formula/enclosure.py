"""Affine arithmetic (Comba and Stolfi): bounds on a function over whole convex regions, many regions at once.

A value is a linear function, known at a region's corners, plus a remainder; it also lies in a plain interval. The
remainder is of second order in the region's size.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array

ROUNDING = 1e-14  # added to each remainder, lest the difference of two huge numbers be trusted


class Enclosure(NamedTuple):
    """Each array's last axis runs over the regions, or has length 1."""

    linear: Array  # (corners, regions)
    remainder: Array
    low: Array
    high: Array
    # How much of high − low comes from undecided switches and from steep functions, so that samples may not show it.
    # Unlike the bounds it is a rough figure, but it is zero only where there is neither.
    sharp: Array

    @property
    def magnitude(self) -> Array:
        return np.maximum(-self.low, self.high)


def affine(
    linear: Array,
    remainder: Array,
    low: Array | float = -np.inf,
    high: Array | float = np.inf,
    sharp: Array | float = 0,
) -> Enclosure:
    """Whatever is not a number is unknown."""
    least, most = linear.min(axis=0), linear.max(axis=0)
    remainder = remainder + ROUNDING * (remainder + np.maximum(-least, most))
    least, most = least - remainder, most + remainder
    if not (known := np.isfinite(most - least)).all():
        linear, remainder = np.where(known, linear, 0), np.where(known, remainder, np.inf)
        least, most = np.where(known, least, -np.inf), np.where(known, most, np.inf)
    low = np.fmin(np.fmax(least, low), high)
    high = np.fmax(np.fmin(most, high), low)
    return Enclosure(linear, remainder, low, high, np.fmin(np.fmax(sharp, 0), high - low))


def interval(low: Array, high: Array, sharp: Array | float = 0) -> Enclosure:
    return affine((low + high)[None] / 2, (high - low) / 2, low, high, sharp)


def constant(value: float) -> Enclosure:
    return interval(np.array([value]), np.array([value]))


def select(choice: Array, a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(choice, *pair) for pair in zip(a, b, strict=True)))


def negative(a: Enclosure) -> Enclosure:
    return Enclosure(-a.linear, a.remainder, -a.high, -a.low, a.sharp)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    return affine(a.linear + b.linear, a.remainder + b.remainder, a.low + b.low, a.high + b.high, a.sharp + b.sharp)


def subtract(a: Enclosure, b: Enclosure) -> Enclosure:
    return add(a, negative(b))


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    ends = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]  # fmin and fmax pass over 0 × ∞
    p, q = (a.low + a.high) / 2, (b.low + b.high) / 2
    remainder = np.abs(p) * b.remainder + np.abs(q) * a.remainder + (a.high - p) * (b.high - q)
    sharp = np.fmax(a.sharp * b.magnitude, 0) + np.fmax(b.sharp * a.magnitude, 0)
    return affine(p * (b.linear - q) + q * a.linear, remainder, reduce(np.fmin, ends), reduce(np.fmax, ends), sharp)


def curve(
    function: Callable[[Array], Array],
    a: Enclosure,
    steep: Array | bool = False,
    inflects: Array | bool = False,
    turns: tuple[Array, ...] = (),
    parabola: bool = False,
) -> Enclosure:
    """A continuous function, as its chord. `turns` are its values at inner extrema, or not a number if there are none.

    Unless it `inflects`, it keeps to one side of the chord, and within twice the distance that it has halfway.
    """
    width, middle = a.high - a.low, (a.low + a.high) / 2
    first, last = function(a.low), function(a.high)
    low, high = reduce(np.fmin, (first, last, *turns)), reduce(np.fmax, (first, last, *turns))
    slope = np.where(inflects | (width == 0), 0, (last - first) / width)
    gap = (function(middle) - (first + last) / 2) * (0.5 if parabola else 1)
    level = np.where(inflects, (low + high) / 2, (first + last) / 2 + gap)
    remainder = np.where(inflects, (high - low) / 2, np.abs(gap) + np.abs(slope) * a.remainder)
    share = np.where(steep, 1, np.where(a.sharp > 0, np.fmin(a.sharp / width, 1), 0))
    return affine(level + slope * (a.linear - middle), remainder, low, high, share * (high - low))


def within(a: Enclosure, low: float, high: float = np.inf) -> Enclosure:
    """The same, given that it lies between these bounds."""
    return a._replace(low=np.clip(a.low, low, high), high=np.clip(a.high, low, high))


def spans_zero(a: Enclosure) -> Array:
    return (a.low < 0) & (a.high > 0)


def absolute(a: Enclosure) -> Enclosure:
    kink = curve(np.abs, a, turns=(np.where(spans_zero(a), 0, np.nan),))
    kink = kink._replace(sharp=np.minimum(a.sharp + 2 * np.minimum(-a.low, a.high), kink.high))
    return select(spans_zero(a), kink, select(a.low >= 0, a, negative(a)))


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    lead = subtract(a, b)
    gap = absolute(lead)
    kink = affine(
        (a.linear + b.linear + gap.linear) / 2,
        (a.remainder + b.remainder + gap.remainder) / 2,
        np.maximum(a.low, b.low),
        np.maximum(a.high, b.high),
        np.maximum(a.sharp, b.sharp) + np.minimum(-lead.low, lead.high),
    )
    return select(lead.low >= 0, a, select(lead.high <= 0, b, kink))


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return negative(maximum(negative(a), negative(b)))


def norm(*parts: Enclosure) -> Enclosure:
    """The Euclidean norm is convex: it lies above its tangent plane, and below the plane through its corners."""
    middles = [part.linear.mean(axis=0) for part in parts]
    above = _length([part.linear for part in parts])
    below = sum(m * part.linear for m, part in zip(middles, parts, strict=True)) / (_length(middles) + 1e-300)
    slack = _length([part.remainder for part in parts])
    low = _length([np.maximum(np.maximum(part.low, -part.high), 0) for part in parts])
    high = _length([part.magnitude for part in parts])
    return affine(
        (above + below) / 2,
        (above - below).max(axis=0) / 2 + slack,
        np.fmax(low, below.min(axis=0) - slack),
        np.fmin(high, above.max(axis=0) + slack),
        sum(part.sharp for part in parts),
    )


def step(function: Callable[[Array], Array], a: Enclosure) -> Enclosure:
    """A function that rises in jumps."""
    return interval(function(a.low), function(a.high), np.inf)


def condition(surely: Array, possibly: Array) -> Enclosure:
    return interval(surely.astype(float), possibly.astype(float), 1)


def truth(a: Enclosure) -> Enclosure:
    return condition((a.low > 0) | (a.high < 0), (a.low != 0) | (a.high != 0))


def where(test: Enclosure, yes: Enclosure, no: Enclosure) -> Enclosure:
    test, jump = truth(test), subtract(yes, no).magnitude
    either = affine(
        (yes.linear + no.linear) / 2,
        (yes.remainder + no.remainder + jump) / 2,
        np.minimum(yes.low, no.low),
        np.maximum(yes.high, no.high),
        np.maximum(yes.sharp, no.sharp) + jump,
    )
    return select(test.low == 1, yes, select(test.high == 0, no, either))


def _length(parts: list[Array]) -> Array:
    return np.sqrt(sum(part * part for part in parts))
