"""The degree and the mesh that a study starts from. Refinement may raise the one and divide the other."""

import math
from collections.abc import Callable

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.attraction import STEEP
from tcell_fem.coefficients.terms import Layout, Term
from tcell_fem.fem.coefficients import Coefficients
from tcell_fem.fem.radial_space import RadialSpace
from tcell_fem.fem.singularities import exponents
from tcell_fem.fem.space import Space
from tcell_fem.fem.system import Rates
from tcell_fem.fem.terms import split
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.linalg.operators import DIFFUSION, MASS
from tcell_fem.mesh.locate import nearest_on_wall
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.refine import refine_to
from tcell_fem.mesh.tags import patches_of
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.build import START_CELLS, mesher
from tcell_fem.meshing.layers import around_point, under_wall
from tcell_fem.model import DataField, Formula, MeshData, Study

CELLS = {2: START_CELLS, 3: 1200}  # to start with, by degree; and
FEW_CELLS = 500  # at any higher one
LAYERED = 4  # times fewer, where layers under the wall will multiply them
MOST_CELLS = 4  # times that: a file with more starts at a lower degree
DEGREES = {1e-5: 4, 3e-7: 5, 0: 6}  # for a smooth study, by the least rtol that each degree suits
UNDER_WALL = 4.0  # the ratio of each layer's depth to the next one's
FIRST_LAYER = 1.5  # its height, over the distance that cells have spread by the first snapshot
MANY_SEARCHERS = 1000  # the first of more than these is activated in one of its first contacts
MOST_LAYERS = 6
NEAR_WALL = 1e-3  # of the domain: a release this close is graded as one on the wall
TOUCHING = 1e-6  # of its mean: a release with this much at a wall may give it a larger flux at once than ever after
THINNEST = 1e-4  # of the domain, for any cell
# By degree: the widest angle of a cell, as seen from a point of release, and the ratio of each layer to the next.
GRADING = {2: (40, 1.4), 3: (55, 1.6), 4: (75, 1.62)}
# Cells that bind at once stay at the point, and ring around it. So coarser layers go on, to this part of the spread.
CORE, INNERMOST = 2.8, 0.08


def first_mesh(study: Study, evolving: bool) -> TetMesh:
    """High degree on few cells if all is smooth, and else quadratic elements on many."""
    solver, make = study.solver, mesher(study.geometry, study.units, study.solver.max_dofs)
    if solver.degree or study.geometry.size is not None:
        return make(CELLS.get(solver.degree or 2, FEW_CELLS), solver.degree or 2)
    layered = evolving and study.geometry.shape and not isinstance(study.cells.release, tuple)
    for degree in next(degree for rtol, degree in DEGREES.items() if solver.rtol >= rtol), 3:
        mesh = make((cells := CELLS.get(degree, FEW_CELLS)) // (LAYERED if layered else 1), degree)
        if len(mesh.cells) <= MOST_CELLS * cells and mesh.unknowns() <= solver.max_dofs / 2:
            if _is_smooth(study, mesh):
                return mesh
            break
    if evolving and isinstance(study.cells.release, tuple):  # a spreading cloud is too much for quadratic elements
        mesh = make(CELLS[3], 3)
        if mesh.unknowns() <= solver.max_dofs / 16 and not _is_singular(study, mesh):
            return mesh
    return make(CELLS[2], 2)


def _is_smooth(study: Study, mesh: TetMesh) -> bool:
    layout, _ = split(study, patches_of(mesh))
    if any(isinstance(factor.field, DataField) for term in layout.integrals for factor in term.factors):
        return False
    return not _is_singular(study, mesh) and Coefficients(layout.integrals, mesh, {}).are_smooth(TetSpace(mesh))


def _is_singular(study: Study, mesh: TetMesh) -> bool:
    """Whether the density may be so at an edge or an interface, where many small cells are needed at any degree."""
    layout, _ = split(study, patches_of(mesh))
    diffusion = layout.terms[DIFFUSION].at_edges
    if study.geometry.shape is not None:
        return any(isinstance(factor.field, Formula) and factor.field.switches() for factor in diffusion.factors)
    return bool(diffusion.factors) or bool(
        np.isfinite(exponents(mesh, np.ones(len(mesh.cells)), layout.absorbing)).any()
    )


def first_snapshot(study: Study, rates: Rates) -> float:
    """The first time that is asked for; or by default that of the first contacts, unless the search is short."""
    if study.output.times is not None:
        return min((time for time in study.output.times if time > 0), default=math.inf)
    return first_contacts(rates)


def first_contacts(rates: Rates) -> float:
    binding = sum(arm.rate for arm in rates.arms)
    return 1 / binding if binding else math.inf


def graded_mesh(
    study: Study, mesh: TetMesh, layout: Layout, rates: Rates, coefficients: Coefficients, evolving: bool
) -> TetMesh:
    """Finer around a point release; or, for early times, under a wall at which cells start, or which drains them."""
    space, spread, diffusivity = TetSpace(mesh), math.inf, 0.0
    if evolving:
        diffusivity = mean_diffusivity(space, layout, rates, coefficients)
        first = first_snapshot(study, rates)
        if max(study.output.searchers, default=1) > MANY_SEARCHERS:
            first = min(first, first_contacts(rates))
        spread = _spread(diffusivity, rates, first)
    if not isinstance(layout.release, Term):
        leaky = layout.absorbing or rates.sinks[rates.exit, layout.walls].any()
        if evolving and leaky:  # the first cells to leave must be resolved too
            distance = np.linalg.norm(nearest_on_wall(mesh, point := np.array(layout.release))[0] - point)
            if NEAR_WALL * mesh.extent.max() < distance < np.median(mesh.diameters):
                spread = min(spread, float(distance) / 4)
        fields = (factor.field for term in layout.terms for factor in term.factors)
        nodal = bool(mesh.point_data) and any(isinstance(field, MeshData) for field in fields)
        steepest = math.inf if layout.terms[MASS].may_jump else max(STEEP, 1.3 * coefficients.steepness(mesh).max())

        def serves(layered: TetMesh) -> bool:
            """Layers drop a mesh's point data, and large ones would undo those that follow a drift."""
            return not nodal and coefficients.steepness(layered).max() <= steepest

        finer = _towards(mesh, np.array(layout.release), spread, serves, study.solver.max_dofs // 8)
    elif evolving and mesh.degree > 2 and study.geometry.shape:
        kappas = dict.fromkeys(layout.absorbing, math.inf)
        for term, weight in zip(layout.terms, rates.passive, strict=True):
            if isinstance(term.patch, int) and weight:
                kappas[term.patch] = weight * coefficients.mean(term, space, term.patch) / diffusivity
        if layout.is_spread:
            inside = coefficients.mean(layout.release, space)
            touched = [p for p in kappas if coefficients.mean(layout.release, space, p) > TOUCHING * inside]
            needs = _drained(mesh, {patch: kappas[patch] for patch in touched}, spread, study.solver.rtol)
        else:
            needs = dict.fromkeys(np.atleast_1d(layout.release.patch or ()).tolist(), FIRST_LAYER * spread)
        finer = _layered(mesh, needs)
    else:
        return mesh
    return finer if finer.unknowns() <= study.solver.max_dofs else mesh


def graded_shells(
    study: Study, mesh: RadialMesh, layout: Layout, rates: Rates, coefficients: Coefficients
) -> RadialMesh:
    """Finer at a central release. The cells that bind there at once lie as 1/r, which costs the first width squared."""
    if isinstance(layout.release, Term) or any(layout.release):
        return mesh
    diffusivity = mean_diffusivity(RadialSpace(mesh), layout, rates, coefficients)
    width = 2 * math.sqrt(study.solver.rtol) * _spread(diffusivity, rates, first_snapshot(study, rates))
    while mesh.radii[1] > max(width, 1e-7 * mesh.radii[-1]):
        mesh = mesh.refined((mesh.radii[:-1] == 0).astype(int))
    return mesh


def mean_diffusivity(space: Space, layout: Layout, rates: Rates, coefficients: Coefficients) -> float:
    return float(rates.passive[DIFFUSION] * coefficients.mean(layout.terms[DIFFUSION], space))


def _spread(diffusivity: float, rates: Rates, time: float) -> float:
    """How far cells have diffused by then, being bound for part of it."""
    if time == math.inf:
        return time
    bound = sum(arm.rate * arm.chain.response(1 / time).kept for arm in rates.arms)
    return math.sqrt(diffusivity / (1 / time + bound))


def _towards(mesh: TetMesh, point: Array, spread: float, serves: Callable[[TetMesh], bool], budget: int) -> TetMesh:
    """So that a cloud is resolved once it has spread that far. The statistics alone need little.

    Cells are bisected until there is room for layers between the point and whatever wall or region is near.
    """

    def radii(cavity: float) -> Array:
        if spread == math.inf:
            return np.array([cavity / CORE])
        cloud = cavity / ratio ** np.arange(1, max(math.log(cavity / min(spread, cavity), ratio) + 0.5, 2))
        return np.append(cloud, cloud[-1] / CORE ** np.arange(1, math.log(max(cloud[-1] / smallest, 1), CORE) + 0.5))

    def bisected(size: float, steepness: float) -> TetMesh:
        return refine_to(mesh, lambda centres: np.maximum(size, steepness * np.linalg.norm(centres - point, axis=1)))

    size, (angle, ratio) = float(np.median(mesh.diameters)), GRADING[min(mesh.degree, 4)]
    if mesh.degree == 2 and spread == math.inf:
        return bisected(size / 4.5, 0.9)
    spread = max(spread, THINNEST * mesh.extent.max())
    smallest = INNERMOST * spread
    first = mesh
    while not (
        (layered := around_point(mesh, point, math.radians(angle), radii, mesh is not first)) and serves(layered)
    ):
        if size < spread or mesh.unknowns() > budget:
            return mesh
        mesh = bisected(size := 0.7 * size, math.radians(angle))
    return layered


def _drained(mesh: TetMesh, kappas: dict[int, float], spread: float, rtol: float) -> dict[int, float]:
    """The height that the elements need under each patch that lets cells out.

    One of height h and degree p follows a layer down to a depth of about h/p². By then a leaky wall has lost the share
    κh/p² of its flux, and an absorbing one has taken the cells within.
    """
    size, reach = float(mesh.extent.min()), mesh.degree**2
    needs = {patch: rtol * reach * (size / 4 if k == math.inf else 7 / k) for patch, k in kappas.items() if k > 0}
    for patch in needs:  # the first snapshot's layer matters if it lacks many cells
        if 6 * spread / size * min(kappas[patch] * spread, 1) > 2 * rtol:
            needs[patch] = min(needs[patch], FIRST_LAYER * spread)
    return needs


def _layered(mesh: TetMesh, needs: dict[int, float]) -> TetMesh:
    size = float(mesh.extent.min())
    thickest = min(float(np.median(mesh.diameters)) / UNDER_WALL, size / 6)
    if not (needs := {patch: need for patch, need in needs.items() if need < 2 * thickest}):
        return mesh
    thinnest = np.clip(min(needs.values()), THINNEST * size, thickest)
    layers = min(1 + math.ceil(math.log(thickest / thinnest, UNDER_WALL) - 0.1), MOST_LAYERS)
    return under_wall(mesh, np.geomspace(thickest, thinnest, layers), list(needs))
