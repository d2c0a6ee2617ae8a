"""Solve, estimate, refine: until every goal is met, or the limit on unknowns is reached."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from tcell_fem.adaptivity import goals
from tcell_fem.adaptivity.estimate import Estimator, statistics_of
from tcell_fem.adaptivity.first_of import Onset, Onsets
from tcell_fem.adaptivity.goals import Goal
from tcell_fem.adaptivity.marking import Shortfall, marked, refined
from tcell_fem.adaptivity.meshes import Meshes, Node, body_of
from tcell_fem.arrays import Array
from tcell_fem.coefficients.attraction import STEEP
from tcell_fem.linalg.operators import DIFFUSION
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.sample import Mesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import Formula, Study
from tcell_fem.model.tables import MAX_DEGREE
from tcell_fem.results.sites import site_notes
from tcell_fem.solvers.body import Body, Search, solve

AIM = 0.8  # of the error that is allowed, since an estimate is no bound
NOTABLE_MISFIT = 0.3  # of rtol: a smaller one leaves refinement room enough
MISFIT = (
    "comes from how far the mesh's walls and regions lie from those of its image or surfaces, which refinement cannot "
    "mend. Raise solver.rtol to accept it, or give the shape in finer voxels or smoother surfaces"
)
MAX_ROUNDS = 40
STEEP_DEGREE = 5  # beyond it, smaller cells follow a steep attraction more cheaply

# What a caller reports, and so what must be accurate. Each includes those before it.
Scope = Literal["outcomes", "patches", "evolution"]

log = logging.getLogger("tcell_fem")


class Solution(NamedTuple):
    """The stationary solves on the last meshes."""

    nodes: tuple[Node, ...]  # the study's own comes first
    body: Body
    search: Search
    errors: Array  # (outputs and then sites, 3), absolute
    misfits: Array  # the part of each that is the mesh's misfit to its image or surfaces
    accuracy: float  # the largest relative error among the statistics that rtol speaks of
    misfit: float  # and the largest relative misfit
    notes: tuple[str, ...]
    limited: bool  # whether a finer mesh is called for, and not allowed
    onsets: dict[int, Onset]  # for the first of each number of cells


def adapt(study: Study, meshes: Meshes, scope: Scope = "patches", margin: float = AIM) -> Solution:
    """The meshes are left as they were last refined. Refinement aims at `margin` of each error that is allowed."""
    for _ in range(MAX_ROUNDS):
        solution, finer = _Round(study, meshes, margin, last=False).run(scope)
        if not finer:
            return solution
        del solution
        meshes.use(finer)
    return _Round(study, meshes, margin, last=True).run(scope)[0]


def highest_degree(study: Study, estimator: Estimator, rough: int = 2) -> int:
    """That refinement may go to. It is `rough` where a sharp coefficient or a singular edge would waste a high one."""
    problem = estimator.problem
    if study.solver.degree:
        return study.solver.degree
    if estimator.enrichment.tails.max() > 1 or not problem.coefficients.are_smooth(problem.space):
        return rough
    return STEEP_DEGREE if problem.coefficients.steepness(problem.space.mesh).max() > STEEP else MAX_DEGREE


def accuracy_note(accuracy: float, rtol: float, remedy: str) -> list[str]:
    return [f"the accuracy reached is {accuracy:.1e}, short of rtol = {rtol:g}: {remedy}"] if accuracy > rtol else []


def remedy(nodes: Sequence[Node], reducible: bool, misfit: float = 0.0) -> str:
    """Why an error is too large, and what to do. `misfit` is the relative one that the mesh's shape makes."""
    node = max(nodes, key=lambda node: (node.study.geometry.size is not None, node.problem.space.size))
    study, problem, causes = node.study, node.problem, []
    if misfit > NOTABLE_MISFIT * study.solver.rtol:
        causes.append(f"{misfit:.1e} of that {MISFIT}")
    if reducible and study.geometry.size is not None:
        causes.append("reduce or remove geometry.size")
    elif reducible:
        limit = study.solver.max_dofs
        causes.append(f"refinement stopped at {problem.space.size:,} unknowns, with solver.max_dofs = {limit:,}")
    elif any(map(problem.coefficients.is_grainy, problem.layout.terms)):
        causes.append(
            "an image's finest contrast is averaged, and this is what it could change if it is real. If it is noise, "
            "the results are better than that"
        )
    if not causes and isinstance(mesh := problem.space.mesh, TetMesh) and mesh.misfit:
        causes.append(f"that {MISFIT}")
    return ". Also, ".join(causes) or "rounding allows no better"


def _uncut_note(node: Node) -> list[str]:
    study, problem, term = node.study, node.problem, node.problem.layout.terms[DIFFUSION].at_edges
    if (
        isinstance(problem.space.mesh, RadialMesh)
        or not term.may_jump
        or problem.coefficients.are_smooth(problem.space, [problem.layout.terms[DIFFUSION]])
    ):
        return []
    factor = next(factor for factor in term.factors if term._replace(factors=(factor,)).may_jump)
    if not isinstance(factor.field, Formula):
        return [
            f"a jump or a steep step in {factor.key} converges slowly; the mesh is cut along a jump only in a formula"
        ]
    if study.geometry.size is not None:
        advice = "without geometry.size, the mesh is cut along it"
    else:
        advice = "this one is too fine or too intricate for the mesh to be cut along all of it"
    return [f"a jump in {factor.key} inside elements converges slowly; {advice}"]


class _Round:
    """The solution on one set of meshes. A goal is only looked at once those before it call for no finer ones."""

    def __init__(self, study: Study, meshes: Meshes, margin: float, last: bool) -> None:
        self.study, self.meshes, self.margin, self.final = study, meshes, margin, last
        log.info("Solving on %s unknowns", f"{meshes.unknowns:,}")
        self.nodes = meshes.nodes(study)
        self.body, rtol = body_of(study, self.nodes), study.solver.rtol
        rates = self.body.rates
        self.search = solve(self.body, adjoints=range(len(rates.outcomes)))
        self.found = meshes.estimate(self.nodes, self.search)
        self.errors = np.vstack([self.found.errors, np.zeros((len(rates.patches), 3))])
        self.misfits = np.vstack([self.found.misfit, np.zeros((len(rates.patches), 3))])

        values = statistics_of(self.search)
        scales = goals.scales(rates, values, self.found.errors)
        self.accuracy = float(np.max(self.found.errors / scales))
        self.misfit = float(np.max(self.found.misfit / scales))
        self.goals = [Goal(self.found, goals.allowed_errors(self.body, values, self.found.errors, rtol))]
        self.notes = accuracy_note(self.accuracy, rtol, advice := self._remedy(self.goals, self.misfit))
        if self.notes:
            self.notes += dict.fromkeys(note for node in self.nodes for note in _uncut_note(node))
        self.notes += site_notes(self.body, self.goals[0].excess, goals.BY_PATCH * rtol, advice)
        self.onsets: dict[int, Onset] = {}

    def run(self, scope: Scope) -> tuple[Solution, dict[int, Mesh]]:
        """The solution, and the next meshes if any are needed and allowed."""
        searchers = sorted(set(self.study.output.searchers)) if scope == "evolution" else []
        self._check_first_of(searchers[-1:])
        if not (finer := self._finer()) and scope != "outcomes":
            self._check_patches()
            self._check_first_of(searchers[:-1])
            finer = self._finer()
        notes = (*self.meshes.notes, *self.notes)
        results = (
            self.search,
            self.errors,
            self.misfits,
            self.accuracy,
            self.misfit,
            notes,
            self._unmet(self.goals),
            self.onsets,
        )
        return Solution(self.nodes, self.body, *results), finer

    def _finer(self) -> dict[int, Mesh]:
        (excess, indicators), finer = marked(self.goals, self.margin), dict[int, Mesh]()
        if self.final or excess <= 1:
            return finer
        for place, own in self.meshes.apportioned(indicators, excess):
            node = next(node for node in self.nodes if node.mesh == place)
            if node.study.geometry.size is None:
                space, highest = node.problem.space, highest_degree(self.study, self.meshes.estimator(node))
                shortfall = Shortfall(own, float(own.sum()) or excess, 2 * space.degree)
                if mesh := refined(space.mesh, shortfall, self.study.solver.max_dofs, highest):
                    finer[place] = mesh
        self.final = not finer
        return finer

    def _unmet(self, some: list[Goal]) -> bool:
        return marked(some, self.margin)[0] > 1

    def _remedy(self, some: list[Goal], misfit: float) -> str:
        return remedy(self.nodes, self._unmet(some), misfit)

    def _check_first_of(self, numbers: list[int]) -> None:
        focus = self.study.activations.index(self.study.focus)
        if numbers and self.search.moments(focus).mean_time:
            estimate = partial(self.meshes.estimate, self.nodes)
            onsets, by_shift = Onsets(estimate, self.body, self.search, focus, self.study.solver.rtol), {}
            for searchers in numbers:
                onset, goal = onsets(searchers)
                self.onsets[searchers], by_shift[onset.shift] = onset, goal
            self.goals += by_shift.values()

    def _check_patches(self) -> None:
        if not (names := {output: name for name, output in self.body.rates.by_patch.items()}):
            return
        (node,), (visit,), short, checked = self.nodes, self.search.visits, dict[str, float](), []
        for outputs, goal in goals.exit_by_patch(
            self.study, self.meshes.estimator(node), node.system, visit, self.found
        ):
            self.errors[outputs], self.misfits[outputs] = goal.found.errors, goal.found.misfit
            short |= {names[output]: excess for output, excess in zip(outputs, goal.excess, strict=True) if excess > 1}
            checked.append(goal)
        self.goals += checked
        if short:
            allowed = goals.BY_PATCH * self.study.solver.rtol
            misfit = allowed * max(float(np.max(goal.found.misfit / goal.allowed)) for goal in checked)
            self.notes.append(
                f"exit_by_patch may be off by {max(short.values()) * allowed:.1e} for {', '.join(short)}, where "
                f"{allowed:g} is wanted: {self._remedy(checked, misfit)}"
            )
