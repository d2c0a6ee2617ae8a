"""Single T cells, simulated one event at a time. It shares no code with the solver, and has no time step.

In a uniform ball no rate depends on where a cell is, and a bound cell stands still. So its path matters only through
the free time that it takes from the centre to the absorbing wall, which is drawn from its exact distribution.
"""

from typing import NamedTuple

import numpy as np

FREE, NONCOGNATE, COGNATE = range(3)  # what a cell is bound to


class Node(NamedTuple):
    """A ball with the multistage scheme. The names are those of a study's keys."""

    radius: float
    diffusivity: float
    loss: float
    stages: int
    binding: float
    unbinding: float
    forward: float
    backward: float
    cognate_ratio: float

    def tables(self) -> dict:
        """The study of this node."""
        kinetics = {"scheme": "multistage", **self._asdict()}
        cells = {"diffusivity": kinetics.pop("diffusivity"), "loss": kinetics.pop("loss"), "release": [0, 0, 0]}
        geometry = {"shape": "radial", "radius": kinetics.pop("radius")}
        return {"kinetics": kinetics, "cells": cells, "geometry": geometry, "boundary": {"kappa": np.inf}}


def passage_times(survivals: np.ndarray) -> np.ndarray:
    """The times, in R²/D, at which these shares of Brownian paths from a ball's centre have yet to reach its wall.

    The share is 2 Σ (−1)ⁿ⁺¹ exp(−n²π²t). It is within 1e-25 of 1 at the bisection's lower end, and of 0 at the upper.
    """
    low, high = np.full_like(survivals, 0.004), np.full_like(survivals, 6.0)
    n = np.arange(1, 33)
    for _ in range(44):
        middle = np.sqrt(low * high)
        terms = np.exp(np.maximum(-np.outer(middle, (n * np.pi) ** 2), -100))
        is_early = 2 * terms @ (-1.0) ** (n + 1) > survivals
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return np.sqrt(low * high)


def walk(node: Node, count: int, seed: int, until: float = np.inf) -> dict[str, np.ndarray]:
    """The `time` and `outcome` of each cell. One that is still searching at `until` is censored."""
    rng = np.random.default_rng(seed)
    to_wall = passage_times(rng.random(count)) * node.radius**2 / node.diffusivity  # the free time that is left
    time, outcome = np.zeros(count), np.full(count, "censored")
    arm, stage = np.full(count, FREE), np.zeros(count, dtype=int)
    cells = np.arange(count)  # those that are still searching
    while len(cells):
        is_free = stage[cells] == 0
        up = np.where(stage[cells] < node.stages, node.forward, 0.0)
        up[is_free] = node.binding * (1 + node.cognate_ratio)
        down = np.select([is_free, stage[cells] == 1], [node.loss, node.unbinding], node.backward)
        wait = rng.exponential(1 / (up + down))
        exits = is_free & (wait >= to_wall[cells])
        time[cells] += np.where(exits, to_wall[cells], wait)
        to_wall[cells] -= wait * is_free

        rises = rng.random(len(cells)) * (up + down) < up
        binding = cells[is_free & rises]
        is_cognate = rng.random(len(binding)) * (1 + node.cognate_ratio) < node.cognate_ratio
        arm[binding] = np.where(is_cognate, COGNATE, NONCOGNATE)
        stage[cells] += np.where(rises, 1, -1)

        activates = (arm[cells] == COGNATE) & (stage[cells] == node.stages)
        ends = {"censored": time[cells] > until, "exit": exits, "lost": is_free & ~rises, "cognate": activates}
        ended = np.any(list(ends.values()), axis=0)
        outcome[cells[ended]] = np.select([end[ended] for end in ends.values()], list(ends), "")  # the first that holds
        cells = cells[~ended]
    return {"time": np.minimum(time, until), "outcome": outcome}
