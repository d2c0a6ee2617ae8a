"""The discretisation error of each statistic, and the cells that it comes from."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.enrichment import ELEMENTS, GRAIN, POINT, QUADRATURE, SEAM, SINGULAR, SOURCES, enrich
from tcell_fem.fem.residuals import Nodal, residuals
from tcell_fem.fem.shape_derivative import ShapeDerivative
from tcell_fem.fem.system import Rates, convolve
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.solvers.body import Search
from tcell_fem.solvers.correction import EnrichedSpace, EnrichedSystem, root_sum_square
from tcell_fem.solvers.moments import Expansion

# The error bar is the size of the signed total, plus this much of each source's part, which is how far it is trusted,
DOUBT = 0.6
# and, since a sum can cancel by chance where the true error does not, the root sum of squares of its indicators.
# The two sides of a seam cancel by design, and not by chance.
SCATTER = {ELEMENTS: 1.0, POINT: 1.0, SINGULAR: 0.5, SEAM: 0.1, QUADRATURE: 2.0}
ROUNDING = 2e-13  # relative: what assembly and the kinetics leave, at best


class Estimate(NamedTuple):
    """Absolute errors of each output's probability, mean time and deviation; or, at a shift, of its transform."""

    reducible: Array  # (outputs, statistics): what refinement can remove
    rounding: Array  # (outputs, statistics): what it cannot, which includes the grain of an image
    misfit: Array  # (outputs, statistics): nor can it mend how the mesh differs from its image or surfaces
    by_cell: Array  # (outputs, statistics, cells): the error indicators

    @property
    def errors(self) -> Array:
        return self.reducible + self.rounding + self.misfit


class Estimator:
    """Estimates the error of any solution on one mesh. It takes more memory than the mesh's own matrices."""

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.enrichment = problem, enrich(problem)
        rows, layout = self.enrichment, (problem.space.degree, problem.free, problem.absorbing, problem.space.bubbles)
        self.enriched = EnrichedSpace(problem.operators, *layout, rows.couplings, rows.among, rows.load, rows.fixed)
        mesh = problem.space.mesh
        self.shape = ShapeDerivative(problem, mesh.misfit) if isinstance(mesh, TetMesh) and mesh.misfit else None
        self._kept: tuple[Array, EnrichedSystem] | None = None

    def __call__(self, rates: Rates, expansion: Expansion, derivatives: Array | None = None) -> Estimate:
        """For the outputs whose adjoints the expansion has; or for a search's, given the `derivatives_of` that."""
        lost = lost_deviations(expansion) if derivatives is None else 0.0
        derivatives = jacobians(expansion) if derivatives is None else derivatives
        solution = nodal(self.problem, rates, expansion)
        sums, indicators = self.signed(solution, derivatives)
        solver = propagated(np.abs(derivatives), solver_errors(self.problem, rates, expansion)[..., None])
        reducible = error_bar(sums, indicators, self.enrichment.sources) + lost
        misfit = np.zeros_like(reducible)
        if self.shape:
            misfit = misfit_bar(self.shape, solution._replace(fields=self.shape.probe(solution.fields)), derivatives)
        return Estimate(reducible, solver[..., 0] + grain_bar(sums), misfit, self._by_cell(indicators))

    def system_at(self, weights: Array) -> EnrichedSystem:
        """The elements and bubbles together. A factorised one is kept, since the same weights often come again."""
        if self._kept is not None and np.array_equal(self._kept[0], weights):
            return self._kept[1]
        system = EnrichedSystem(self.enriched, weights)
        if system.direct and self._kept is None:
            self._kept = weights, system
        return system

    def signed(self, solution: Nodal, derivatives: Array) -> tuple[Array, Array]:
        """Each statistic's error by source, (outputs, statistics, sources), and by place."""
        found = residuals(self.enrichment, solution)
        sums = by_source(found.indicators, self.enrichment.sources)
        together = self.system_at(solution.series.weights[0]).corrections(found.primal, found.dual)
        change = together - found.primal / found.diagonal
        sums += by_source(convolve(change, found.dual), self.enrichment.sources[: len(found.diagonal)])
        return propagated(derivatives, sums), propagated(derivatives, found.indicators)

    def _by_cell(self, indicators: Array) -> Array:
        bubbles, count = self.problem.space.bubbles, len(self.enrichment.load)
        sizes, sharing = np.abs(indicators).reshape(-1, indicators.shape[-1]), np.bincount(bubbles.ravel())
        sizes[:, self.enrichment.sources == SEAM] *= SCATTER[SEAM]
        sizes[:, self.enrichment.sources == GRAIN] = 0
        by_cell = sizes[:, count:].reshape(len(sizes), -1, len(bubbles)).sum(axis=1)
        for total, row in zip(by_cell, sizes[:, :count], strict=True):
            total += (row / sharing)[bubbles] @ np.ones(bubbles.shape[1])
        return by_cell.reshape(*indicators.shape[:2], -1)


def nodal(problem: Discretisation, rates: Rates, expansion: Expansion) -> Nodal:
    return on_nodes(problem, rates, expansion, problem.nodal(expansion.fields), problem.absorbing)


def on_nodes(problem: Discretisation, rates: Rates, expansion: Expansion, fields: Array, shares: Array) -> Nodal:
    """`fields` and the absorbing patches' `shares` are given at the same nodes."""
    outputs, series = expansion.outputs, expansion.series
    absorbs = rates.absorbs[outputs]
    fields[0, 1:] += absorbs @ shares  # a cell that starts on an absorbing wall exits, so that adjoint is 1 there
    series = series._replace(gains=series.gains[:, outputs])
    return Nodal(series, absorbs, fields, expansion.fluxes[:, outputs], problem.released)


def by_source(indicators: Array, sources: Array) -> Array:
    """Sums over the places of each source, along the last axis."""
    return indicators @ (sources[:, None] == np.array(SOURCES))


def error_bar(sums: Array, indicators: Array, sources: Array) -> Array:
    """What refinement can remove, from the signed sums by source and the indicators by place."""
    sums = sums[..., :GRAIN]
    weights = np.array([SCATTER.get(source, 0.0) for source in SOURCES])[sources]
    return np.abs(sums.sum(axis=-1)) + DOUBT * np.abs(sums).sum(axis=-1) + root_sum_square(weights * indicators)


def grain_bar(sums: Array) -> Array:
    """The rest of the error bar: what an image's noise or speckles may do, beyond their average."""
    return (1 + DOUBT) * np.abs(sums[..., GRAIN])


def misfit_bar(shape: ShapeDerivative, probed: Nodal, derivatives: Array) -> Array:
    """What moving the mesh's faces to its image or surfaces may do.

    The volume between each two pieces is known. So the gaps' scatter counts only where the slope differs from its mean.
    """
    misfit = shape.misfit
    by_gap, by_depth, by_stretch = (propagated(derivatives, slopes) for slopes in shape(probed))
    means = group_sums(by_gap, misfit.interfaces) / group_sums(misfit.areas, misfit.interfaces)
    scatter = root_sum_square((by_gap - means[..., misfit.interfaces] * misfit.areas) * misfit.scatter)
    of_areas = np.abs(group_sums(by_stretch * misfit.stretches, misfit.patches + 1)).sum(axis=-1)
    of_roughness = np.abs(group_sums(by_depth * misfit.depths, misfit.interfaces)).sum(axis=-1)
    return (1 + DOUBT) * (np.abs(by_gap @ misfit.gaps) + of_areas + of_roughness) + scatter


def group_sums(values: Array, groups: Array) -> Array:
    """Along the last axis."""
    members = csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
    return (values.reshape(-1, len(groups)) @ members).reshape(*values.shape[:-1], -1)


def propagated(derivatives: Array, changes: Array) -> Array:
    """(outputs, statistics, places), from the changes (orders, outputs, places) of a visit's Taylor coefficients.

    The derivatives are its own `jacobians`, or the `derivatives_of` a search, which mix the outputs.
    """
    return derivatives @ changes.swapaxes(0, 1) if derivatives.ndim == 3 else np.tensordot(derivatives, changes, 2)


def derivatives_of(search: Search) -> list[Array]:
    """By node: how the statistics of the search's outputs, and then of its sites, change with that node's visit."""
    own = jacobians(search)
    if not search.slopes:
        return [own]
    by_node = [np.einsum("osk,oklp->oslp", own, slopes) for slopes in search.slopes]
    return list(map(np.vstack, zip(by_node, search.site_slopes, strict=True))) if len(search.sites) else by_node


def statistics_of(found: Expansion | Search) -> Array:
    """(outputs, 3): the sizes of the statistics that have an adjoint, then the sites'. A missing time is zero."""
    values = np.array([[abs(value or 0.0) for value in found.moments(output)] for output in found.outputs])
    return np.vstack([values, found.sites]) if isinstance(found, Search) and len(found.sites) else values


def search_rounding(search: Search) -> Array:
    """What adding up the visits leaves, even where their own errors cancel, as they do in a certain outcome."""
    return ROUNDING * (statistics_of(search) if len(search.fluxes) > 1 else search.fluxes[:, search.outputs].T)


def jacobians(expansion: Expansion | Search) -> Array:
    """(outputs, statistics, orders): how probability, mean and deviation change with the Taylor coefficients."""
    if len(expansion.fluxes) == 1:
        return np.ones((len(expansion.outputs), 1, 1))
    result, scale = np.zeros((len(expansion.outputs), 3, 3)), expansion.scale
    result[:, 0, 0] = 1
    for jacobian, (probability, mean, deviation) in zip(result, map(expansion.moments, expansion.outputs), strict=True):
        if mean:
            mean, deviation = mean / scale, (deviation or mean) / scale
            jacobian[1:] = [-mean, 1, 0], [(mean**2 / deviation - deviation) / 2, -mean / deviation, 1 / deviation]
            jacobian[1:] *= min(scale / probability, 1e300)
    return result


def lost_deviations(expansion: Expansion | Search) -> Array:
    """(outputs, statistics): what must be added to the linearised errors where a poor mesh makes a variance negative.

    The deviation is then given as zero, and the true one is at most √δv ≤ δv/2τ + τ/2.
    """
    sites = len(expansion.sites) if isinstance(expansion, Search) else 0
    extra = np.zeros((len(expansion.outputs) + sites, len(expansion.fluxes)))
    if len(expansion.fluxes) > 1:  # at a shift there are no moments
        for row, moments in zip(extra, map(expansion.moments, expansion.outputs), strict=False):
            row[2] = (moments.mean_time or 0.0) / 2 * (moments.std_time == 0)
    return extra


def solver_errors(problem: Discretisation, rates: Rates, expansion: Expansion) -> Array:
    """(orders, outputs): what the linear solver leaves."""
    operators, fluxes = problem.operators, np.abs(expansion.fluxes[:, expansion.outputs])
    density, adjoints = expansion.density[0], expansion.adjoints[0]
    if operators.is_3d:
        spread = abs(operators.release @ density) * np.abs(adjoints).max(axis=1) / (np.abs(density).max() + 1e-300)
        least, absolute = expansion.tolerance, expansion.tolerance * spread
    else:  # rounding in the constant part of the fields shows in the mass that is lost, at s = 0
        defect = expansion.fluxes[0, : len(rates.outcomes)].sum() - 1 if len(fluxes) > 1 else 1e-12
        diagonal = expansion.series.weights[0] @ operators.diagonals
        entries = diagonal * (density - density.min()) * (adjoints - adjoints.min(axis=1, keepdims=True))
        least, absolute = ROUNDING + 2 * abs(defect), 2 * np.finfo(float).eps * root_sum_square(entries)
    return fluxes * (least + np.minimum(absolute, fluxes[0]) / (fluxes[0] + 1e-300))
