"""What a microscope would see of a study's cells, whose own rates are those of free cells alone.

The stationary solve gives the time that a cell spends free at each place, in one visit. It binds in proportion to that,
and each contact lasts its arm's mean time. Only the free time adds to a track's mean squared displacement, at 6D.
"""

import numpy as np

from tcell_fem.adaptivity.meshes import Node
from tcell_fem.arrays import Array
from tcell_fem.linalg.operators import DIFFUSION, MASS
from tcell_fem.model.quantities import DIFFUSIVITY, lab_unit
from tcell_fem.results.types import Motion, Tracks
from tcell_fem.solvers.moments import Expansion


def tracks_in(node: Node, visit: Expansion) -> Tracks | None:
    """None if cells leave as soon as they start."""
    study, (operators, rates) = node.study, node.system
    exposures = operators.totals @ visit.density[0]
    if not exposures[MASS] > 0 or operators.dirichlet_release.sum() > 1 - 1e-9:
        return None
    means = np.maximum(exposures / exposures[MASS], 0).tolist()
    bound = {
        spec.name: arm.rate * means[arm.term] * arm.chain.contact_time()
        for spec, arm in zip(study.all_arms, rates.arms, strict=True)
    }
    diffusivity = _mean_diffusivity(node, visit.density[0])
    factor = lab_unit(DIFFUSIVITY, study.units.metres, study.units.seconds)[1]

    def motion(bound_per_free: float) -> Motion:
        motility = diffusivity / (1 + bound_per_free)
        return Motion(bound_per_free / (1 + bound_per_free), motility, motility * factor)

    searching = sum(time for name, time in bound.items() if name != study.focus)
    return Tracks(**vars(motion(searching)), with_leading_arm=motion(sum(bound.values())))


def _mean_diffusivity(node: Node, free_time: Array) -> float:
    """Over the time that cells spend free."""
    problem, scale = node.problem, float(node.system.rates.passive[DIFFUSION])
    space, terms = problem.space, problem.layout.terms
    if not terms[DIFFUSION].unweighted.factors:
        return scale
    at_nodes, integrals = problem.nodal(free_time / np.abs(free_time).max()), np.zeros(2)
    for block in (make() for make in space.cell_blocks()):
        times = block.weights * np.maximum(at_nodes[block.dofs] @ space.shapes(block.sample.where).T, 0)
        integrals += [
            np.sum(times * problem.coefficients(terms[t], space.mesh, block.sample)) for t in (DIFFUSION, MASS)
        ]
    return scale * float(integrals[0] / integrals[1])
