"""The meshes of a study's nodes, as they are refined. Nodes that differ only in rates share one, and its matrices."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tcell_fem.adaptivity.domain import Domain, naming
from tcell_fem.adaptivity.estimate import Estimate, Estimator, derivatives_of, lost_deviations, search_rounding
from tcell_fem.arrays import Array
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.system import System
from tcell_fem.mesh.sample import Mesh
from tcell_fem.model import Study
from tcell_fem.solvers.body import Blood, Body, Search


class AdaptiveMesh:
    """A domain's latest mesh. Each one's matrices are let go before those of the next, larger one are made."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.mesh = domain, domain.mesh

    @cached_property
    def estimator(self) -> Estimator:
        with naming(self.domain.site):
            return Estimator(self.domain.discretise(self.mesh))

    def use(self, mesh: Mesh) -> None:
        self.mesh = mesh
        vars(self).pop("estimator", None)


class Node(NamedTuple):
    """The study's own node, or a copy of it."""

    name: str
    study: Study  # of one visit
    mesh: int  # which of the `Meshes` it is on
    domain: Domain
    problem: Discretisation
    system: System


def body_of(study: Study, nodes: Sequence[Node]) -> Body:
    return Body(tuple(node.system for node in nodes), Blood.of(study))


class Meshes:
    """Their cells are numbered one mesh after another."""

    def __init__(self, domains: Mapping[str, Domain]) -> None:
        """`domains` are by node."""
        distinct = {domain.site: domain for domain in domains.values()}
        self.all = [AdaptiveMesh(domain) for domain in distinct.values()]
        self._places = {name: list(distinct).index(domain.site) for name, domain in domains.items()}

    @property
    def unknowns(self) -> int:
        return sum(each.mesh.unknowns() for each in self.all)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a user should know of the domains. What holds for a copy too is said once."""
        own, *others = (each.domain for each in self.all)
        return (*own.notes, *(f"in {d.site}, {note}" for d in others for note in d.notes if note not in own.notes))

    def nodes(self, study: Study) -> tuple[Node, ...]:
        def node(name: str, visit: Study) -> Node:
            own = self.all[self._places[name]]
            problem = own.estimator.problem
            return Node(
                name, visit, self._places[name], own.domain, problem, System(problem.operators, own.domain.rates(visit))
            )

        return tuple(node(*each) for each in study.nodes.items())

    def estimator(self, node: Node) -> Estimator:
        return self.all[node.mesh].estimator

    def estimate(self, nodes: Sequence[Node], search: Search) -> Estimate:
        """For the search's outputs, and then its sites. The nodes' error bars are added."""
        if not search.slopes:
            return self.estimator(nodes[0])(nodes[0].system.rates, search.visits[0])
        parts = zip(nodes, search.visits, derivatives_of(search), strict=True)
        found = [self.estimator(node)(node.system.rates, visit, derivatives) for node, visit, derivatives in parts]
        on_meshes = [
            np.sum([each.by_cell for each, node in zip(found, nodes, strict=True) if node.mesh == mesh], axis=0)
            for mesh in range(len(self.all))
        ]
        return Estimate(
            sum((each.reducible for each in found), lost_deviations(search)),
            sum((each.rounding for each in found), search_rounding(search)),
            np.sum([each.misfit for each in found], axis=0),
            np.concatenate(on_meshes, axis=-1),
        )

    def apportioned(self, indicators: Array, excess: float) -> Iterator[tuple[int, Array]]:
        """The meshes that have more than their part of an error, with indicators that add up to their own excess.

        Each may have an equal part of what is allowed, or what the others leave of it.
        """
        ends = np.cumsum([len(each.estimator.problem.space.dofs) for each in self.all])
        for mesh, part in enumerate(np.split(indicators * (excess / max(indicators.sum(), 1e-300)), ends[:-1])):
            allowed = max(1 / len(self.all), 1 - (excess - part.sum()))
            if part.sum() > allowed or len(self.all) == 1:
                yield mesh, part / allowed

    def restart(self) -> None:
        self.use({place: each.domain.mesh for place, each in enumerate(self.all)})

    def use(self, finer: Mapping[int, Mesh]) -> None:
        for place, mesh in finer.items():
            self.all[place].use(mesh)
