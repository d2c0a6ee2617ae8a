"""Where a level set is zero along a segment, and its normal there."""

from collections.abc import Callable

import numpy as np

from tcell_fem.arrays import Array

Level = Callable[[Array], Array]  # of (points, 3); negative inside, and about a distance or less

HALVINGS, SECANTS = 5, 3  # of the search for a zero


def zeros(level: Level, starts: Array, ends: Array, at_starts: Array, at_ends: Array) -> Array:
    """How far along each segment the level changes sign: by bisection, since it may be flat, and then regula falsi."""
    bracket, values = np.array([np.zeros(len(starts)), np.ones(len(starts))]), np.array([at_starts, at_ends])
    segments = np.arange(len(starts))

    def secant() -> Array:
        return bracket[0] + np.diff(bracket, axis=0)[0] * values[0] / (values[0] - values[1])

    for step in range(HALVINGS + SECANTS if len(starts) else 0):
        trial = bracket.mean(axis=0) if step < HALVINGS else secant()
        found = level(starts + trial[:, None] * (ends - starts))
        side = (np.sign(found) != np.sign(at_starts)).astype(int)
        bracket[side, segments], values[side, segments] = trial, found
    return secant()


def normals_at(level: Level, points: Array, finest: float) -> Array:
    values = level((points[:, None] + 0.05 * finest * np.eye(4, 3)).reshape(-1, 3)).reshape(-1, 4)
    slopes = values[:, :3] - values[:, 3:]
    return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
