"""Intervals by profile likelihood: one key is moved, and the others fitted again, until the likelihood falls."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.ensembles.fit.optimum import AT_A_BOUND, LogLikelihood, Point
from tcell_fem.ensembles.results import DROP

ROOT_AT_END = math.sqrt(2 * DROP)  # of the deviance, at the end of an interval
CLOSE = 0.003  # to `DROP`: the rest is interpolated
STRIDE = 0.8  # standard errors between the points of a profile,
LONGEST = 1.5  # but at most so many e-folds
BETTER = 0.02  # a profile that rises by this much has found a better optimum
PRESSING = 0.1  # the likelihood's slope, at which a bound is what holds a key
LOOSE = 2.0  # e-folds: a key with a larger standard error lies on a ridge
MOST_POINTS = 40


class Side(NamedTuple):
    """Half of a profile."""

    points: list[Point]
    end: Point | None  # of the interval, unless the key reached its bound first
    trend: Array  # (keys,): how the others last followed this one within the interval, while no bound held them
    held: tuple[int, ...] = ()  # the other keys that their bounds hold at that end
    on_a_ridge: bool = False  # whether the profile would be flat there, if no key had bounds


class BetterOptimum(Exception):
    def __init__(self, point: Point) -> None:
        self.point = point


def profile(surface: LogLikelihood, best: Point, rivals: Sequence[Point]) -> list[tuple[Side, Side]]:
    """Below and above the optimum, for each key. An interval takes in any other maximum that is nearly as good."""
    covariance, scales = surface.covariance(best.x), surface.scales(best.x)
    near = [best, *(rival for rival in rivals if rival.log_likelihood > best.log_likelihood - DROP + BETTER)]

    def side(key: int, sign: int) -> Side:
        furthest = max(near, key=lambda point: sign * point.x[key])
        start = furthest if abs(furthest.x[key] - best.x[key]) > math.sqrt(covariance[key, key]) else best
        return _Continuation(surface, best, key, sign, scales).along(start, covariance[key])

    return [(side(key, -1), side(key, 1)) for key in range(len(best.x))]


class _Continuation:
    """Along one side of one key's profile, in terms of the signed root of the deviance, which is nearly linear."""

    def __init__(self, surface: LogLikelihood, best: Point, key: int, sign: int, scales: Array) -> None:
        self.surface, self.best, self.key, self.sign, self.scales = surface, best, key, sign, scales
        self.points: list[Point] = []

    def along(self, start: Point, covariance: Array) -> Side:
        key, inner, bound = self.key, start, self.surface.bounds[int(self.sign > 0), self.key]
        step, trend = min(STRIDE * math.sqrt(covariance[key]), LONGEST / 2), covariance / covariance[key]
        self.points += [start] * (start is not self.best)
        while (room := self.sign * (bound - inner.x[key])) > AT_A_BOUND and len(self.points) < MOST_POINTS:
            step = min(step, room)
            outer = self._fitted(inner.x + self.sign * step * trend, inner)
            if self._root(outer) > ROOT_AT_END:
                end = self._crossing(inner, outer)
                pressed = self.surface.pressed(end.x) > PRESSING
                held = tuple(other for other in np.flatnonzero(pressed).tolist() if other != key)
                return Side(self.points, end, trend, held, bool(held) and self._is_loose(end))
            others = np.delete(np.abs(self.surface.bounds[:, None] - [inner.x, outer.x]), key, axis=-1)
            if others.min(initial=np.inf) > AT_A_BOUND and step < room:
                trend = (outer.x - inner.x) / (self.sign * step)
            rise = self._root(outer) - self._root(inner)
            step, inner = min(step * STRIDE / max(rise, STRIDE / 3), LONGEST), outer
        return Side(self.points, None, trend, on_a_ridge=self._is_loose(inner))

    def _is_loose(self, point: Point) -> bool:
        return bool(self.surface.covariance(point.x)[self.key, self.key] > LOOSE**2)

    def _crossing(self, inner: Point, outer: Point) -> Point:
        """By false position, which never comes very close to either end."""
        for _ in range(MOST_POINTS):
            share = (ROOT_AT_END - self._root(inner)) / (self._root(outer) - self._root(inner))
            guess = inner.x + share * (outer.x - inner.x)
            drops = [self.best.log_likelihood - point.log_likelihood for point in (inner, outer)]
            if min(abs(drop - DROP) for drop in drops) < CLOSE or abs(outer.x - inner.x)[self.key] < 1e-9:
                break
            steep = self._root(outer) > 2 * ROOT_AT_END
            found = self._fitted(inner.x + max(share, 0.25 * steep) * (outer.x - inner.x), inner)
            inner, outer = (inner, found) if self._root(found) > ROOT_AT_END else (found, outer)
        return Point(guess, self.best.log_likelihood - DROP)

    def _fitted(self, guess: Array, inner: Point) -> Point:
        """From the better of a guess, and the last point with only the key moved."""
        starts = np.clip([guess, np.where(np.arange(len(guess)) == self.key, guess, inner.x)], *self.surface.bounds)
        start = max(map(self.surface.at, starts), key=lambda point: point.log_likelihood)
        self.points.append(found := self.surface.maximise(start.x, self.key, self.scales))
        if found.log_likelihood > self.best.log_likelihood + BETTER:
            raise BetterOptimum(found)
        return found

    def _root(self, point: Point) -> float:
        return math.sqrt(2 * max(self.best.log_likelihood - point.log_likelihood, 0))
