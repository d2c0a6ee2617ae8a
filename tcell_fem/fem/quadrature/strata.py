"""Branch and bound: dividing elements into strata, finest where a coefficient may hide something sharp."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.lattice import subdivision

PROBES = 32  # to an element in each round, or one to a stratum if that is more
WITNESSES = 3.0  # the search ends when the probes have met this many whole amplitudes; integration has 16 times as many
# The search also ends in an element that has too many strata to divide. That leaves sampling fair but noisy, which
# matters less the more elements a feature crosses: so they share a budget, within limits for each.
BUDGET, LIMITS = 16_384, (64, 512)
MAX_DEPTH = 14  # halvings
_SPREAD = 8  # strata are divided if they might hide at least 1/8 of the most that any in their element might
_FRINGE = 2  # with stakes below twice what a neighbour holds, whatever sampling misses is lost in that one's error
_HUGE = 1e100  # stands for an amplitude that has no bound


class Strata(NamedTuple):
    """Simplices within elements."""

    elements: Array  # (strata,)
    corners: Array  # (strata, corners, corners): barycentric, and exact in single precision
    shares: Array  # (strata,) of their element's volume
    amplitudes: Array  # (strata,) of what is sharp in them; 0 where the coefficient is smooth

    def take(self, chosen: Array | slice) -> "Strata":
        return Strata(*(array[chosen] for array in self))

    @classmethod
    def joined(cls, groups: list["Strata"]) -> "Strata":
        return cls(*(np.concatenate(arrays) for arrays in zip(*groups, strict=True)))

    @property
    def stakes(self) -> Array:
        """The most that each may hide of its element's mean."""
        return self.shares * self.amplitudes

    @property
    def foremost(self) -> Array:
        """Whether each has nearly the highest stakes in its element."""
        highest = np.zeros(self.elements.max() + 1)
        np.maximum.at(highest, self.elements, self.stakes)
        return _SPREAD * self.stakes >= highest[self.elements]

    def smooth_within(self, width: float) -> "Strata":
        """With the smooth ones halved until none is wider than this part of its element."""
        large = (self.amplitudes == 0) & (self.shares > width ** (self.corners.shape[-1] - 1))
        if not large.any():
            return self
        strata = Strata.joined([self.take(~large), _halved(self.take(large), lambda some, _: np.zeros(len(some)))])
        return strata.take(np.argsort(strata.elements, kind="stable")).smooth_within(width)

    def allotted(self, count: int, shared: int = 0) -> Array:
        """`count` to each element, and `shared` among all, by the stakes; one at least to each stratum."""
        totals = np.bincount(self.elements, self.stakes)[self.elements]
        rates = count / np.maximum(totals, 1e-300) + shared / max(self.stakes.sum(), 1e-300)
        return np.maximum(np.rint(rates * self.stakes), 1).astype(int)


Reader = Callable[[Array, Array], Array]  # of elements (n,) and barycentric points in each (n, points, corners)


def stratify(
    suspects: Array,
    amplitudes: Array,
    vertices: Array,
    values: Reader,
    sharpness: Reader,
    covered: Array,
    rng: np.random.Generator,
) -> Strata:
    """Strata that fill the suspect elements, sorted by element.

    `sharpness` bounds the amplitude within some corners. An element is divided until random probes meet that amplitude
    often enough for sampling to measure it, so that a plain jump costs one round and a small spot about ten. Where the
    features' size is known, sampling is sure to measure them in the share `covered` of each element.
    """
    whole = np.tile(np.eye(vertices.shape[1], dtype=np.float32), (len(suspects), 1, 1))
    live = Strata(suspects, whole, np.ones(len(suspects)), np.minimum(amplitudes, _HUGE))
    count, done = len(vertices), []
    vertices = np.unique(vertices, return_inverse=True)[1].reshape(vertices.shape)
    found = np.zeros(vertices.max() + 1)  # the most that was measured in any element at each vertex
    at_first = np.bincount(live.elements, live.stakes, count)
    for depth in range(1, MAX_DEPTH + 1):
        divide = live.foremost
        halves = _halved(live.take(divide), sharpness)
        done.append(halves.take(halves.amplitudes == 0))
        live = Strata.joined([live.take(~divide), halves.take(halves.amplitudes > 0)])
        if not len(live.elements):
            break
        leading = live.take(live.foremost)  # a plain jump is no witness to a far higher spot beside it
        stakes, witnesses = np.bincount(live.elements, live.stakes, count), _witnesses(leading, values, rng, count)
        settled = witnesses >= WITNESSES
        probes = np.bincount(leading.elements, leading.allotted(PROBES), count)[settled]
        np.maximum.at(found, vertices[settled], ((stakes * witnesses)[settled] / probes)[:, None])
        settled |= stakes <= _FRINGE * found[vertices].max(axis=1)
        settled |= np.bincount(live.elements, live.shares, count) <= covered
        limit = np.clip(BUDGET / max(int((~settled).sum()), 1), *LIMITS)
        settled |= np.bincount(live.elements, live.foremost, count) > limit
        if depth == 2:  # bounds that do not narrow tell nothing of where to look
            settled |= np.isclose(stakes, at_first, rtol=0.02, atol=0)
        done.append(live.take(settled[live.elements]))
        live = live.take(~settled[live.elements])
        if not len(live.elements):
            break
    strata = Strata.joined([*done, live])
    return strata.take(np.argsort(strata.elements, kind="stable"))


def _halved(strata: Strata, sharpness: Reader) -> Strata:
    corners = strata.corners.shape[-1]
    parts = (subdivision(corners - 1, 2) / 2).astype(np.float32)
    inner = (parts.reshape(-1, corners) @ strata.corners).reshape(-1, corners, corners)
    elements, shares = strata.elements.repeat(len(parts)), strata.shares.repeat(len(parts)) / len(parts)
    return Strata(elements, inner, shares, np.minimum(sharpness(elements, inner), _HUGE))


def _witnesses(strata: Strata, values: Reader, rng: np.random.Generator, count: int) -> Array:
    """For each element, the sum of second differences along random chords, in units of the amplitude."""
    probed = strata.take(np.repeat(np.arange(len(strata.elements)), strata.allotted(PROBES)))
    corners = probed.corners.shape[-1]
    ends = rng.standard_exponential((2, len(probed.elements), corners))
    ends /= ends @ np.ones((corners, 1))  # uniform in the simplex
    chords = np.stack([*ends, (ends[0] + ends[1]) / 2], axis=1) @ probed.corners.astype(float)
    bends = np.abs(values(probed.elements, chords) @ [1.0, 1.0, -2.0])
    return np.bincount(probed.elements, np.minimum(bends / probed.amplitudes, 1), count)
