"""A whole search: one visit to a node, or the rounds of a body's nodes and organs by way of the blood.

With E_i and J_i the transforms of one visit's exit and of its other outcomes, the blood holds

    B(s) = 1 / (s + μ_b + Σ e_i (1 − E_i(s))),

and an outcome's flux is B Σ e_i J_i. So each node is solved for one visit, however many there are.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.fem.system import EXIT, LOST, Rates, Series, System, toeplitz
from tcell_fem.model import Study
from tcell_fem.model.circulation import site_key
from tcell_fem.solvers.moments import LONGEST, TOLERANCE, Expansion, Moments, expand, moment_series

SHARE, VISITS, STAY = range(3)  # the statistics of a site


class Blood(NamedTuple):
    """The scalars of a circulation. Its sites are the nodes, and then the organs."""

    sites: tuple[str, ...]
    entries: Array  # (sites,)
    residences: Array  # (organs,)
    loss: float
    focus: int  # the outcome that the sites have shares of

    @classmethod
    def of(cls, study: Study) -> "Blood | None":
        if (circulation := study.circulation) is None:
            return None
        entries, residences = circulation.entries, np.array([organ.residence for organ in circulation.organs])
        focus = study.activations.index(study.focus)
        return cls(tuple(entries), np.array(list(entries.values())), residences, circulation.loss, focus)

    @property
    def into_nodes(self) -> Array:
        return self.entries[: len(self.entries) - len(self.residences)]

    @property
    def into_organs(self) -> Array:
        return self.entries[len(self.entries) - len(self.residences) :]

    def leaving(self, shift: Any, kept: Array) -> Any:
        """1 / B(s), given 1 − E(s) for each node; at one shift, or along a last axis of them."""
        waits = np.multiply.outer(self.residences, shift)
        return shift + self.loss + self.into_nodes @ kept + self.into_organs @ (waits / (1 + waits))


class Body(NamedTuple):
    """Without blood it is one node, and the search is one visit."""

    nodes: tuple[System, ...]
    blood: Blood | None = None

    @property
    def rates(self) -> Rates:
        """The first node's, with the search's outputs. What returns to the blood has left by no patch."""
        rates = self.nodes[0].rates
        if self.blood is None:
            return rates
        outcomes = len(rates.outcomes)
        return replace(rates, patches=(), sinks=rates.sinks[:outcomes], absorbs=rates.absorbs[:outcomes])

    @property
    def is_3d(self) -> bool:
        return any(node.operators.is_3d for node in self.nodes)

    def moment_series(self) -> Iterator[Series]:
        for place, node in enumerate(self.nodes):
            with _naming(self.blood, place):
                yield moment_series(node)


class Search(NamedTuple):
    """The transforms of its fluxes, as Taylor series about one shift, and the visits that they are made of."""

    visits: tuple[Expansion, ...]
    fluxes: Array  # (orders, outputs)
    scale: float
    outputs: list[int]  # those whose errors can be estimated
    # With blood: by node, the derivatives of `fluxes` by those of a visit that have adjoints,
    slopes: tuple[Array, ...] = ()  # (outputs, orders, the visit's orders, its outputs)
    # and at s = 0 each site's statistics, with the same derivatives.
    sites: Array = np.zeros((0, 3))
    site_slopes: tuple[Array, ...] = ()  # (sites, statistics, the visit's orders, its outputs)

    def moments(self, output: int) -> Moments:
        return Moments.from_series(self.fluxes[:, output], self.scale)


def solve(body: Body, shift: float = 0.0, *, adjoints: Sequence[int] = (), tolerance: float = TOLERANCE) -> Search:
    """At s = 0, to the order of the moments; at any other shift, only the transforms themselves."""
    series = [node.rates.series(1, 1 / shift, shift) for node in body.nodes] if shift else list(body.moment_series())
    needed = sorted({*adjoints, body.rates.exit}) if body.blood and adjoints else adjoints
    visits = [expand(*each, adjoints=needed, tolerance=tolerance) for each in zip(body.nodes, series, strict=True)]
    return combined(body.blood, visits, list(adjoints), shift)


def combined(blood: Blood | None, visits: Sequence[Expansion], outputs: list[int], shift: float = 0.0) -> Search:
    """Every sum is of positive terms, so no digit is lost when a visit nearly always ends in exit."""
    if blood is None:
        return Search(tuple(visits), visits[0].fluxes, visits[0].scale, outputs)
    count, entries = visits[0].outcomes, blood.into_nodes
    fates = np.abs([visit.fluxes[:, :count] for visit in visits])  # (nodes, orders, outcomes)
    scales, orders = np.array([visit.scale for visit in visits]), fates.shape[1]
    leaving = np.full(orders, blood.leaving(shift, 1 - fates[:, 0, EXIT] if shift else fates[:, 0, :EXIT].sum(axis=1)))
    stays = np.append(fates[:, 1].sum(axis=1) * scales, blood.residences) if not shift else np.zeros(0)
    scale = 1 / shift if shift else _duration(blood, leaving[0], stays) + scales.max()
    powers = (scales[:, None] / scale) ** np.arange(orders)
    fates *= powers[..., None]
    for order in range(1, orders):
        returning = entries @ fates[:, order, EXIT] + blood.into_organs @ (blood.residences / scale) ** order
        leaving[order] = -returning - (order == 1) / scale
    in_blood = toeplitz(_reciprocal(leaving))

    ending = np.tensordot(entries, fates, 1)
    ending[0, LOST] += blood.loss
    ending[:, EXIT] = 0
    fluxes = in_blood @ ending

    returns = np.zeros((orders, count))  # how each fate of a visit changes −1/B
    returns[1 - bool(shift) :, EXIT], returns[0, :EXIT] = 1, -(not shift)
    own = np.diag(np.arange(count) < count - 1)[:, None, None] * in_blood[..., None]
    slopes = (own + (toeplitz(fluxes.T) @ in_blood)[..., None] * returns)[outputs][..., visits[0].outputs]
    by_node = tuple(entry * slopes * power[:, None] for entry, power in zip(entries, powers, strict=True))
    search = Search(tuple(visits), fluxes, scale, outputs, by_node)
    return search if shift else _with_sites(search, blood, fates[:, 0, blood.focus], in_blood[0, 0], stays)


def _with_sites(search: Search, blood: Blood, chances: Array, in_blood: float, stays: Array) -> Search:
    """`chances` are those of one visit to each node, and `in_blood` is the mean time spent there in all."""
    entries, first = blood.into_nodes, search.visits[0]
    activating = float(entries @ chances) or np.inf
    shares, visits = np.pad(entries * chances / activating, (0, len(blood.residences))), blood.entries * in_blood
    slopes = np.zeros((len(entries), len(shares), 3, len(first.fluxes), first.outcomes))
    for node, (slope, entry) in enumerate(zip(slopes, entries, strict=True)):
        slope[:, SHARE, 0, blood.focus] = ((np.arange(len(shares)) == node) - shares) * entry / activating
        slope[:, VISITS, 0, :EXIT] = -(visits * visits[node])[:, None]
        slope[node, STAY, 1] = search.visits[node].scale
    return search._replace(
        sites=np.column_stack([shares, visits, stays]), site_slopes=tuple(slopes[..., first.outputs])
    )


def _duration(blood: Blood, ending: float, stays: Array) -> float:
    """About how long the search lasts, given the rate at which it is ended, for each unit of time in the blood."""
    if not ending > 0:
        raise InputError(
            "nothing can ever end: no cell is activated or lost, in the blood or in any site that it enters. Make "
            "circulation.loss, cells.loss, or the entry into a node that activates positive, "
            "and see that cells.release is not on an absorbing wall",
            "circulation",
        )
    if not ending > max(busy := 1 + float(blood.entries @ stays), blood.entries.sum()) * LONGEST**-0.5:
        raise InputError(
            f"the search lasts over {LONGEST**0.5:g} time units or visits; make circulation.loss larger", "circulation"
        )
    return busy / ending


def _reciprocal(series: Array) -> Array:
    result = np.full(len(series), 1 / series[0])
    for order in range(1, len(series)):
        result[order] = -(series[order:0:-1] / series[0]) @ result[:order]
    return result


@contextmanager
def _naming(blood: Blood | None, place: int) -> Iterator[None]:
    """An error in one of several nodes says which."""
    try:
        yield
    except InputError as error:
        if blood is None:
            raise
        name = blood.sites[place]
        raise InputError(f"in {name}, {error.message}", site_key(name, error.key) or "circulation") from None
