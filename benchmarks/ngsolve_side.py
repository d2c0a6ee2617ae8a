"""The hotspot case in NGSolve: the same curved mesh, quadratic elements, eliminated bound fields and time step.

usage: ngsolve_side.py MESH.npz stats|flux SOLVER [STEP ...]
"""

import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import case
import netgen.meshing as meshing
import ngsolve as ng
import numpy as np
from numpy.polynomial.laguerre import lagvander

# The coarsest schedule and loosest solves that we found to keep J within 1e-4 of its peak, so NGSolve pays nothing
# for error control.
TERMS, GAMMA, FIRST_STEP, GROWTH, STEP_TOLERANCE = 8, 1 / 6, 0.25, 1.65, 5e-8
STATS_TOLERANCE = 1e-7


def read_mesh(path: str) -> Any:
    data, mesh = np.load(path), meshing.Mesh(dim=3)
    mesh.AddPoints(data["nodes"])
    mesh.Add(meshing.FaceDescriptor(surfnr=1, domin=1, bc=1))
    for nodes, curved in zip(data["cells"][:, [0, 2, 1, 3, 6, 4, 7, 5, 9, 8]] + 1, data["curved"], strict=True):
        mesh.Add(meshing.Element3D(1, nodes[: 10 if curved else 4].tolist()))
    for nodes in data["wall"] + 1:
        mesh.Add(meshing.Element2D(1, nodes.tolist()))
    return ng.Mesh(mesh)


def generator(activates: bool) -> np.ndarray:
    count = case.STAGES - activates
    g = case.FORWARD * np.eye(count, k=-1) + case.BACKWARD * np.eye(count, k=1)
    g -= np.diag(g.sum(axis=0))
    g[0, 0] -= case.UNBINDING
    g[-1, -1] -= case.FORWARD * activates
    return g


class Problem:
    def __init__(self, mesh: Any, solver: str) -> None:
        self.space, self.solver = ng.H1(mesh, order=2), solver
        u, v = self.space.TnT()
        hotspot = 0.1 + 5 * ng.exp(-((ng.x - 0.4) ** 2 + ng.y**2 + ng.z**2) / 0.125)
        self.densities = [case.BINDING * (1 + 0.5 * ng.z), case.BINDING * case.RATIO * hotspot]
        self.generators = [generator(False), generator(True)]
        self.transport = case.DIFFUSIVITY * (ng.grad(u) * ng.grad(v) * ng.dx + case.KAPPA * u * v * ng.ds)
        self.product = u * v
        forms = [self.transport, u * v * ng.dx, *(w * u * v * ng.dx for w in self.densities)]
        self.stiffness, self.mass, *self.arms = (ng.BilinearForm(form).Assemble().mat for form in forms)
        release = ng.LinearForm(self.space)
        release += v(0, 0, 0)
        self.release = release.Assemble().vec.FV().NumPy().copy()
        one = np.zeros(self.space.ndof)
        one[: mesh.nv] = 1
        self.counter = self.times(self.arms[1], one)

    def times(self, matrix: Any, values: np.ndarray) -> np.ndarray:
        x, y = matrix.CreateRowVector(), matrix.CreateColVector()
        x.FV().NumPy()[:] = values
        y.data = matrix * x
        return y.FV().NumPy().copy()

    def inverse(self, shift: float, kept: list[float]) -> Callable[[np.ndarray, float], np.ndarray]:
        if self.solver in ("h1amg", "bddc", "two-level"):  # these are built during assembly
            reaction = shift + case.LOSS + sum(part * w for part, w in zip(kept, self.densities, strict=True))
            form = ng.BilinearForm(self.transport + reaction * self.product * ng.dx)
            kind = "multigrid" if self.solver == "two-level" else self.solver
            preconditioner = ng.Preconditioner(form, kind, inverse="sparsecholesky")
            matrix = form.Assemble().mat
        else:
            matrix = self.mass.CreateMatrix()
            terms = [self.stiffness, self.mass, *self.arms]
            weights = [1, shift + case.LOSS, *kept]
            entries = matrix.AsVector()
            entries[:] = 0
            for weight, term in zip(weights, terms, strict=True):
                part = term.AsVector()
                entries.data += float(weight) * part
            if self.solver == "cholesky":
                factors = matrix.Inverse(inverse="sparsecholesky")
                return lambda source, _: self.times(factors, source)
            preconditioner = matrix.CreateSmoother()
        return lambda source, tolerance: self.times(
            ng.CGSolver(matrix, preconditioner, printrates=False, tol=tolerance, maxiter=5000), source
        )


def statistics(problem: Problem) -> list[float]:
    powers = [[np.linalg.matrix_power(np.linalg.inv(-g), k + 1)[:, 0] for k in range(3)] for g in problem.generators]
    returned = [[case.UNBINDING * u[0] for u in arm] for arm in powers]
    activated = [case.FORWARD * u[-1] for u in powers[1]]
    solve = problem.inverse(0.0, [0.0, activated[0]])
    densities = [solve(problem.release, STATS_TOLERANCE)]
    for k in (1, 2):
        source = problem.times(problem.mass, densities[-1])
        for matrix, back in zip(problem.arms, returned, strict=True):
            source += problem.times(matrix, sum(back[k - j] * densities[j] for j in range(k)))
        densities.append(solve(source, STATS_TOLERANCE))
    p, first, second = np.convolve(activated, np.array(densities) @ problem.counter)[:3]
    return [p, first / p, np.sqrt(2 * second / p - (first / p) ** 2)]


def flux(problem: Problem, lengths: Iterable[float]) -> np.ndarray:
    size, found = problem.space.ndof, np.zeros(len(case.TIMES))
    smoother = problem.mass.CreateSmoother()
    projected = problem.times(ng.CGSolver(problem.mass, smoother, tol=1e-7, maxiter=1000), problem.release)
    state = [projected, *(np.zeros((len(g), size)) for g in problem.generators)]
    now = 0.0
    for length in lengths:
        if now > case.TIMES[-1]:
            break
        shift = 1 / (GAMMA * length)
        inverses = [np.linalg.inv(shift * np.eye(len(g)) - g) for g in problem.generators]
        solve = problem.inverse(shift, [1 - case.UNBINDING * inverse[0, 0] for inverse in inverses])
        rest, state, terms, scale = state, [0 * part for part in state], [], None
        for weight in lagvander(1 / GAMMA, TERMS - 1)[0]:
            source = shift * problem.times(problem.mass, rest[0])
            for matrix, inverse, bound in zip(problem.arms, inverses, rest[1:], strict=True):
                source += problem.times(matrix, shift * case.UNBINDING * inverse[0] @ bound)
            scale = scale or np.linalg.norm(source)
            free = solve(source, min(0.1, STEP_TOLERANCE * scale / np.linalg.norm(source)))
            term = [free, *(shift * w @ b + np.outer(w[:, 0], free) for w, b in zip(inverses, rest[1:], strict=True))]
            for part, left, total in zip(term, rest, state, strict=True):
                left -= part
                total += weight * part
            terms.append(case.FORWARD * term[2][-1] @ problem.counter)
        within = (now <= case.TIMES) & (now + length * (1 + 1e-9) > case.TIMES)
        found[within] = lagvander((case.TIMES[within] - now) / length / GAMMA, TERMS - 1) @ terms
        now += length
    return found


if __name__ == "__main__":
    path, job, solver, *steps = sys.argv[1:]
    ng.ngsglobals.msg_level = 0
    ng.SetNumThreads(2)
    mesh = read_mesh(path)
    with ng.TaskManager():
        start = time.perf_counter()
        problem, lengths = Problem(mesh, solver), list(map(float, steps)) or FIRST_STEP * GROWTH ** np.arange(100)
        values = statistics(problem) if job == "stats" else flux(problem, lengths)
        case.report(time.perf_counter() - start, values)
