"""A projected system with one more degree: its basis, and what the bubbles would correct at a range of shifts."""

from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.system import Rates
from tcell_fem.linalg.operators import DIFFUSION, Operators, combine
from tcell_fem.solvers.correction import EnrichedSpace, EnrichedSystem
from tcell_fem.solvers.reduction.basis import Basis
from tcell_fem.threads import in_threads

SHIFTS_PER_POLE = 3  # that are solved with one matrix. They are two to a decade
CHAINS = 2  # of iterative solves, which run side by side
ROUGHLY = 0.03  # the tolerance of each correction
INDEPENDENT = 1e-9  # the least eigenvalue of their Gram matrix that is more than rounding


def enriched_projection(
    space: EnrichedSpace, basis: Basis, rates: Rates, shifts: list[float]
) -> tuple[Operators, Array]:
    """The operators, and the vectors that they add to the basis, over the unknowns and then the bubbles."""
    own, size = basis.operators(), space.operators.size

    def residual(shift: float) -> Array:
        weights = rates.weights(shift)
        solution = np.linalg.solve(combine(own.matrices, weights), own.release)
        density = np.zeros(space.couplings[0].shape[1])
        density[space.free] = solution @ basis.vectors
        on_bubbles = space.load - sum(w * (c @ density) for w, c in zip(weights, space.couplings, strict=True) if w)
        on_nodes = space.operators.release - basis.combined(np.outer(solution, weights)[..., None])[0]
        return np.append(on_nodes, on_bubbles * ~space.fixed)

    def corrections(group: list[float]) -> list[Array]:
        if space.fronts:
            system = EnrichedSystem(space, rates.weights(group[len(group) // 2]))
            return system.solve([r / np.abs(r).max() for r in map(residual, group) if r.any()], ROUGHLY)
        found, total = list[Array](), np.zeros(size + len(space.load))
        for shift in reversed(group):  # each from the last, so that none has an error of its own at a point's peak
            system = EnrichedSystem(space, rates.weights(shift))
            left = (residual(shift) - system.apply(total)) * np.append(np.ones(size), ~space.fixed)
            if scale := np.abs(left).max():
                found += system.solve([left / scale], ROUGHLY if found else ROUGHLY / 10)
                total += scale * found[-1]
        return found

    span = SHIFTS_PER_POLE if space.fronts else -(-len(shifts) // CHAINS)
    groups = [shifts[start : start + span] for start in range(0, len(shifts), span)]
    added = np.array([vector for found in in_threads(corrections, groups) for vector in found])
    added = added.reshape(-1, size + len(space.load))
    operators = _projected(space, basis, own, added)

    # Orthonormal in the basis's own inner product, which keeps the constant as the first vector.
    count, gram = basis.count, combine(operators.matrices, basis.metric)
    change = np.vstack([-gram[:count, count:], np.eye(len(added))]) / np.sqrt(gram.diagonal()[count:])
    squares, modes = np.linalg.eigh(change.T @ gram @ change)
    change = change @ (modes[:, squares > INDEPENDENT] / np.sqrt(squares[squares > INDEPENDENT]))
    vectors = change[count:].T @ added
    vectors[:, :size] += change[:count].T @ basis.vectors
    change = np.hstack([np.eye(len(gram), count), change])
    loads = {name: getattr(operators, name) @ change for name in ("release", "totals", "dirichlet_coupling")}
    return replace(own, matrices=change.T @ operators.matrices @ change, **loads), vectors


def _projected(space: EnrichedSpace, basis: Basis, own: Operators, added: Array) -> Operators:
    """On the basis, whose operators are `own`, and the added vectors as they are."""
    full = space.operators
    nodes, bubbles = (np.ascontiguousarray(part.T) for part in np.hsplit(added, [full.size]))
    across = basis.products(nodes.T)

    def blocks(term: int) -> tuple[Array, Array]:
        coupled, upper = space.couplings[term].T @ bubbles, space.among[term]
        mixed, among = nodes.T @ coupled[space.free], bubbles.T @ (upper @ bubbles)
        corner = nodes.T @ (full.matrices[term] @ nodes) + mixed + mixed.T + among + among.T
        corner -= bubbles.T @ (upper.diagonal()[:, None] * bubbles)
        side = across[:, term] + basis.vectors @ coupled[space.free]
        sums = np.vstack([coupled.sum(axis=0) * (term != DIFFUSION), space.absorbing @ coupled])
        return np.block([[own.matrices[term], side], [side.T, corner]]), sums

    matrices, sums = map(np.array, zip(*in_threads(blocks, range(len(full.matrices))), strict=True))
    return Operators(
        matrices,
        np.append(own.release, full.release @ nodes + space.load @ bubbles),
        np.hstack([own.totals, full.totals @ nodes + sums[:, 0]]),
        np.concatenate([own.dirichlet_coupling, full.dirichlet_coupling @ nodes + sums[:, 1:].swapaxes(0, 1)], axis=2),
        own.dirichlet_release,
        own.piece_sums,
    )
