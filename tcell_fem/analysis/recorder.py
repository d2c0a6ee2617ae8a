"""Turning the solver's states into physical densities, one snapshot at a time."""

from collections.abc import Iterator

import numpy as np

from tcell_fem.analysis.adapt import Solution
from tcell_fem.analysis.fields import (
    FieldMesh,
    Fields,
    Store,
    evenly_spaced_shapes,
    map_path,
    snapshot_path,
    stage_names,
)
from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.radial_space import RadialSpace, lobatto
from tcell_fem.fem.reference_cell import reference_cell
from tcell_fem.fem.space import Sample
from tcell_fem.fem.system import MASS
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.geometry.tetrahedron import NODES, shape_values
from tcell_fem.model import Study
from tcell_fem.solvers.implicit import arm_rows

MAX_BYTES, MAX_IN_MEMORY = 50e9, 4e9
_AT_ONCE = 16  # fields that one pass over the basis makes
_RUNS = 4  # to a shell, so that straight lines between the saved points look like the profile
_INSET = 1e-9  # a density is read this far inside each cell, where it has one value


class Recorder:
    """Writes the maps at once, and each snapshot as it comes. It keeps none of them, unless `store` is None."""

    def __init__(self, study: Study, solution: Solution, store: Store | None, snapshots: int) -> None:
        self.study, self.problem, self.system = study, solution.problem, solution.system
        self.store: Store = {} if store is None else store
        self.times: list[float] = []
        self.undershoot = 0.0

        space = self.problem.space
        sample, numbers, self._from_dofs = _saved_nodes(space)  # type: ignore[arg-type]
        terms = [self.problem.layout.terms[arm.term] for arm in self.system.rates.arms]
        densities = np.array([self.problem.coefficients(term, space.mesh, sample) for term in terms])
        numbers = _split_at_jumps(numbers, densities)
        first = np.unique(numbers, return_index=True)[1]
        self._sources = space.dofs.take(first) if self._from_dofs is None else first
        self.densities = densities.reshape(len(terms), -1)[:, first]
        self.mesh = _field_mesh(self.problem, numbers, np.array([self._interpolate(axis) for axis in space.nodes.T]).T)

        size = 8 * snapshots * len(self.mesh.points) * (1 + sum(arm.stages for arm in study.all_arms))
        if size > (limit := MAX_IN_MEMORY if store is None else MAX_BYTES):
            remedy = "list fewer" + ", or use `run`, which streams them to disk" * (store is None)
            raise InputError(
                f"would keep {size / 1e9:.0f} GB of fields, past the limit of {limit / 1e9:.0f}; {remedy}",
                "output.times",
            )
        maps = self._maps(solution)
        self.maps = tuple(maps)
        for name, values in maps.items():
            self.store[map_path(name)] = values

    def record(self, time: float, state: Array, basis: Array | None = None) -> None:
        """`basis` holds the vectors that a projected state is made of."""
        snapshot, totals = len(self.times), self.system.operators.totals

        def unknowns(rows: list[int]) -> Iterator[Array]:
            for start in range(0, len(rows), _AT_ONCE):
                part = state[rows[start : start + _AT_ONCE]]
                yield from part if basis is None else part @ basis

        def save(name: str, values: Array) -> None:
            self.store[snapshot_path(snapshot, name)] = values

        (density,) = unknowns([0])
        save("free", free := self._at_points(density))
        if time > 0 and totals[MASS] @ density > 1e-9:
            self.undershoot = max(self.undershoot, float(-free.min() / free.max()))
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
        return Fields(self.mesh, self.study.all_arms, np.array(self.times), self.maps, self.store)

    def _at_points(self, unknowns: Array) -> Array:
        return self._interpolate(self.problem.nodal(unknowns) if len(unknowns) < self.problem.space.size else unknowns)

    def _interpolate(self, nodal: Array) -> Array:
        if self._from_dofs is None:
            return nodal.take(self._sources)
        return (nodal[self.problem.space.dofs] @ self._from_dofs.T).take(self._sources)

    def _with_total(self, values: Array, total: float) -> Array:
        """Nodal values of w·u miss the product's integral by the interpolation error, which one factor restores."""
        sizes = np.abs(values)
        missing, present = total - self.mesh.weights @ values, self.mesh.weights @ sizes
        if present > abs(missing):
            sizes *= missing / present
            values += sizes
        return values

    def _maps(self, solution: Solution) -> dict[str, Array]:
        expansion, maps = solution.expansion, {}
        density = self._at_points(expansion.density[0])
        for spec, arm, relative in zip(self.study.all_arms, self.system.rates.arms, self.densities, strict=True):
            maps[f"apc_{spec.name}"] = relative * (spec.density if isinstance(spec.density, float) else 1.0)
            if arm.output is None or expansion.moments(arm.output).mean_time is None:
                continue
            chance, first = self.problem.nodal(expansion.adjoints[:2, arm.output])
            maps[f"release_probability_{spec.name}"] = self._interpolate(chance)
            maps[f"release_mean_time_{spec.name}"] = (
                self._interpolate(self._ratio(first, chance)) * expansion.series.scale
            )
            # More APCs at x bind more of the time spent there, and gain only the cells that would not have activated.
            binding = spec.binding * arm.chain.response(0.0).activated
            maps[f"gain_{spec.name}"] = binding * density * (1 - self._interpolate(chance))
        return maps

    def _ratio(self, above: Array, below: Array) -> Array:
        """Where both vanish, as on an absorbing wall, the limit comes from the cells around; failing that, NaN."""
        dofs, tiny = self.problem.space.dofs, 1e-9 * below.max()
        nearby = [
            np.bincount(dofs.ravel(), values[dofs].sum(axis=1).repeat(dofs.shape[1])) for values in (above, below)
        ]
        above, below = np.where(below > tiny, [above, below], nearby)
        return np.divide(above, below, out=np.full(len(above), np.nan), where=below > tiny)


def _saved_nodes(space: RadialSpace | TetSpace) -> tuple[Sample, Array, Array | None]:
    """The points to save in each cell, their numbers, and the shape functions there unless they are its own nodes."""
    if isinstance(space, RadialSpace):
        count = _RUNS * space.mesh.degree
        fractions = np.linspace(0, 1, count + 1)
        numbers = count * np.arange(len(space.dofs))[:, None] + np.arange(count + 1)
        return (
            space.sample_at(np.clip(fractions, _INSET, 1 - _INSET)),
            numbers,
            lobatto(space.mesh.degree).values(fractions),
        )
    where = NODES + _INSET * (0.25 - NODES)
    sample = Sample(shape_values(where) @ space.nodes[space.dofs], np.arange(len(space.dofs)), space.mesh.cells, where)
    return sample, space.dofs, None


def _split_at_jumps(numbers: Array, densities: Array) -> Array:
    """New numbers, in the same order, that cells share only where they agree on every density."""
    nodes, values = numbers.ravel(), densities.reshape(len(densities), -1)
    copy, left = np.zeros(len(nodes), dtype=int), np.arange(len(nodes))
    tolerance = 1e-6 * values.max(axis=1, keepdims=True)
    while len(left):
        _, first, group = np.unique(nodes[left], return_index=True, return_inverse=True)
        left = left[(np.abs(values[:, left] - values[:, left[first][group]]) > tolerance).any(axis=0)]
        copy[left] += 1
    return np.unique(nodes * (copy.max() + 1) + copy, return_inverse=True)[1].reshape(numbers.shape)


def _field_mesh(problem: Discretisation, numbers: Array, points: Array) -> FieldMesh:
    space, weights = problem.space, np.zeros(len(points))
    if isinstance(space, TetSpace):
        for block in (make() for make in space.cell_blocks()):
            np.add.at(weights, numbers[block.cells], block.weights @ reference_cell(3).values.T)
        return FieldMesh(points, numbers, space.mesh.regions, weights, radial=False)
    degree = (numbers.shape[1] - 1) // _RUNS
    runs = numbers[:, degree * np.arange(_RUNS)[:, None] + np.arange(degree + 1)].reshape(-1, degree + 1)
    where, rule = np.polynomial.legendre.leggauss(degree)
    shapes, r = evenly_spaced_shapes((where + 1) / 2, degree + 1), points[runs, 0]
    np.add.at(weights, runs, (2 * np.pi * (r @ shapes.T) ** 2 * rule * (r[:, -1:] - r[:, :1])) @ shapes)
    return FieldMesh(points, runs, np.zeros(len(runs), dtype=int), weights, radial=True)
