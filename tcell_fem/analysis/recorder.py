"""Turning the solver's states into physical densities, one snapshot at a time."""

import operator
from collections.abc import Iterable, Iterator

import numpy as np

from tcell_fem.adaptivity.adapt import Solution
from tcell_fem.adaptivity.estimate import nodal
from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.fem.system import EXIT
from tcell_fem.linalg.operators import MASS
from tcell_fem.model import Study
from tcell_fem.results.fields import (
    MEAN_TIME,
    PROBABILITY,
    Fields,
    Store,
    group_of,
    map_path,
    snapshot_path,
    stage_names,
)
from tcell_fem.results.rounding import rounding_of
from tcell_fem.results.saved_mesh import INSIDE, SavedMesh
from tcell_fem.solvers.body import VISITS
from tcell_fem.solvers.time.implicit import arm_rows

MAX_BYTES, MAX_IN_MEMORY = 50e9, 4e9
_AT_ONCE = 16  # fields that one pass over the basis makes
SINGLE_RANGE = 1e-25, 1e30  # a rounded snapshot is saved in single precision if its largest value is within this range


def check_size(study: Study, points: Iterable[int], snapshots: int, store: Store | None) -> None:
    """`points` are by node."""
    fields = (1 + sum(arm.stages for arm in node.all_arms) for node in study.nodes.values())
    size = 8 * snapshots * sum(map(operator.mul, points, fields))
    if size > (limit := MAX_IN_MEMORY if store is None else MAX_BYTES):
        remedy = "list fewer" + ", or use `run`, which streams them to disk" * (store is None)
        raise InputError(
            f"would keep {size / 1e9:.0f} GB of fields, past the limit of {limit / 1e9:.0f}; {remedy}", "output.times"
        )


class Recorder:
    """Writes the maps at once, and each snapshot as it comes. It keeps none of them, unless `store` is None."""

    def __init__(self, solution: Solution, place: int, store: Store | None) -> None:
        """For the node at that `place` among the solution's."""
        node, self.group = solution.nodes[place], group_of(place)
        self.study, self.problem, self.system = node.study, node.problem, node.system
        self.store: Store = {} if store is None else store
        self.times: list[float] = []
        self.undershoot = 0.0

        space, coefficients = self.problem.space, self.problem.coefficients
        terms = [self.problem.layout.terms[arm.term].unweighted for arm in self.system.rates.arms]
        terms.append(self.problem.layout.terms[MASS])
        self.saved = SavedMesh(space, lambda sample: np.array([coefficients(t, space.mesh, sample) for t in terms]))
        self.mesh, self.densities, self.weight = self.saved.mesh, self.saved.densities[:-1], self.saved.densities[-1]
        self.rounding = rounding_of(self.study)

        maps = self._maps(solution, place)
        self.maps = tuple(maps)
        for name, values in maps.items():
            self.store[map_path(name, self.group)] = values

    def record(self, time: float, state: Array, basis: Array | None = None, early: float = 0.0) -> None:
        """`basis` holds the vectors that a projected state is made of. `early` cells have left before any can."""
        snapshot, totals = len(self.times), self.system.operators.totals

        def unknowns(rows: list[int]) -> Iterator[Array]:
            for start in range(0, len(rows), _AT_ONCE):
                part = state[rows[start : start + _AT_ONCE]]
                yield from part if basis is None else part @ basis

        def save(name: str, values: Array) -> Array:
            fits = self.rounding and (
                not (largest := np.abs(values).max()) or SINGLE_RANGE[0] < largest < SINGLE_RANGE[1]
            )
            self.store[snapshot_path(snapshot, name, self.group)] = values = self._rounded(values) if fits else values
            return values

        (density,) = unknowns([0])
        free = self._at_points(density)
        exact = not early and not self.problem.layout.terms[MASS].factors
        free = save("free", free if exact else self._with_total(free, totals[MASS] @ density + early))
        if time > 0 and totals[MASS] @ density > 1e-9:
            self.undershoot = max(self.undershoot, -float(free.min()) / float(free.max()))
        arms = zip(self.study.all_arms, arm_rows(self.system), self.densities, strict=True)
        for spec, (arm, stages, absorbed), apcs in arms:
            names, binding = stage_names(spec), arm.rate * apcs
            rows = dict(zip(names, range(stages.start, stages.stop), strict=False))
            rows |= {names[-1]: absorbed} if absorbed else {}
            for name, u in zip(rows, unknowns(list(rows.values())), strict=True):
                save(name, self._with_total(binding * self._at_points(u), arm.rate * (totals[arm.term] @ u)))
            for name in sorted(set(names) - set(rows)):  # stages that no cell can reach
                save(name, np.zeros(len(free)))
        self.times.append(time)

    def fields(self) -> Fields:
        return Fields(self.mesh, self.study.all_arms, np.array(self.times), self.maps, self.store, self.group)

    def _at_points(self, unknowns: Array) -> Array:
        """A true density, with the attraction's weight."""
        return self.weight * self.saved.interpolate(self.problem.nodal(unknowns))

    def _rounded(self, values: Array) -> Array:
        """In single precision, with zeros for the digits that mean nothing, so that it compresses well."""
        mantissas, exponents = np.frexp(values)
        return np.ldexp(np.rint(mantissas / self.rounding) * self.rounding, exponents).astype(np.float32)

    def _with_total(self, values: Array, total: float) -> Array:
        """Nodal values of w·u miss the product's integral by the interpolation error, which one factor restores."""
        sizes = np.abs(values)
        missing, present = total - self.mesh.weights @ values, self.mesh.weights @ sizes
        if present > abs(missing):
            sizes *= missing / present
            values += sizes
        return values

    def _maps(self, solution: Solution, place: int) -> dict[str, Array]:
        """The release maps are of one visit, and the gain is of the whole search."""
        search, maps = solution.search, {}
        expansion, visits = search.visits[place], search.sites[place, VISITS] if solution.body.blood else 1.0
        density = visits * self._at_points(expansion.density[0])
        for spec, arm, relative in zip(self.study.all_arms, self.system.rates.arms, self.densities, strict=True):
            maps[f"apc_{spec.name}"] = relative * (spec.density if isinstance(spec.density, float) else 1.0)
            if arm.output is None or expansion.moments(arm.output).mean_time is None:
                continue
            chance, first = self.problem.nodal(expansion.adjoints[:2, arm.output])
            maps[PROBABILITY + spec.name] = self.saved.interpolate(chance)
            maps[MEAN_TIME + spec.name] = self._ratio(first, chance) * expansion.scale
            # More APCs at x bind more of the time spent there, and gain only the cells that would not have activated.
            failing = 1 - maps[PROBABILITY + spec.name]
            if solution.body.blood:  # those that exit try again
                others = np.arange(expansion.outcomes) != arm.output
                weights = np.append(others[:EXIT], search.fluxes[0, others].sum())
                adjoints = nodal(self.problem, self.system.rates, expansion).fields[0, 1:]
                failing = self.saved.interpolate(weights @ adjoints)
            maps[f"gain_{spec.name}"] = spec.binding * arm.chain.response(0.0).activated * density * failing
        return maps

    def _ratio(self, above: Array, below: Array) -> Array:
        """Where both vanish, as on an absorbing wall, it is the limit from the cells around; failing that, NaN."""
        tiny, at_nodes = 1e-9 * below.max(), [self.saved.interpolate(values) for values in (above, below)]
        nearby = [self.saved.just_inside(values) / INSIDE for values in (above, below)]
        above, below = np.where(
            at_nodes[1] > tiny, at_nodes, np.where(np.abs(at_nodes[1]) < 1e-6 * nearby[1] * INSIDE, nearby, 0)
        )
        return np.divide(above, below, out=np.full(len(above), np.nan), where=below > tiny)
