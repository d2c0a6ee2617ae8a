"""Studies whose fields, the attraction among them, depend on one coordinate: the radius of a ball, or x in a box.

Spectral elements solve the backward equation g z − exp(−φ) ∇·(D exp(φ) ∇z) = rate for each outcome's transform z.
Of a box, only the side xmax leaks.
"""

import math

import numpy as np
from answers import Answers, from_taylor
from spectral import TERMS, gauss, graded, kinetic_series, lagrange, locate


def one_axis_statistics(study, jumps=(), degrees=(8, 12)):
    """The `Answers`, where the fields may jump at these places. The release is a point, uniform, or the side xmin."""
    return Answers.from_resolutions(*(_moments(study, jumps, degree) for degree in degrees))


def _moments(study, jumps, degree):
    is_ball = study.geometry.lengths is None
    start, end = (0, study.geometry.radius) if is_ball else np.multiply([-0.5, 0.5], study.geometry.lengths[0])
    kappa = study.boundary.kappa if is_ball else study.boundary.patches["xmax"]
    edges = graded(dict.fromkeys([start, *jumps, end], 0.01), 0.05, 2)
    nodes, weights = gauss(degree + 8)
    (values, slopes), widths = lagrange(degree, nodes), np.diff(edges)[:, None]
    points = edges[:-1, None] + widths * nodes
    dofs = degree * np.arange(len(widths))[:, None] + np.arange(degree + 1)

    def value(field, at=points):
        return field(at, 0 * at, 0 * at) if callable(field) else field + 0 * at

    def weight(at):
        return np.exp(value(study.cells.attraction, at)) * (at**2 if is_ball else 1)

    def matrix(coefficient, shapes):
        whole = np.zeros((dofs.max() + 1,) * 2)
        local = np.einsum("ep,pi,pj->eij", coefficient * weight(points) * weights * widths, shapes, shapes)
        np.add.at(whole, (dofs[:, :, None], dofs[:, None]), local)
        return whole

    decay, rates = kinetic_series(study, value)
    matrices = [matrix(term, values) for term in decay]
    matrices[0] += matrix(value(study.cells.diffusivity) / widths**2, slopes)
    loads = np.zeros((TERMS, dofs.max() + 1, len(rates) + 1))
    for outcome, series in enumerate(rates.values()):
        loads[..., outcome] = [matrix(term, values).sum(axis=1) for term in series]
    if kappa == math.inf:
        loads[:, -1] = 0
        for each in matrices:
            each[-1] = 0
        leak = 1.0
    else:
        wall = np.array([end - 1e-12])
        leak = kappa * (value(study.cells.diffusivity, wall) * weight(wall))[0]
    matrices[0][-1, -1] += leak
    loads[0, -1, -1] = leak

    scales, series = matrices[0].diagonal()[:, None], []
    for order in range(TERMS):
        known = sum(matrices[order - earlier] @ series[earlier] for earlier in range(order))
        series.append(np.linalg.solve(matrices[0] / scales, (loads[order] - known) / scales))

    release, shares = study.cells.release, np.zeros(dofs.max() + 1)
    if release == "uniform":
        np.add.at(shares, dofs, (weights * widths * (points**2 if is_ball else 1)) @ values)
    else:
        place = start if not isinstance(release, tuple) else math.hypot(*release) if is_ball else release[0]
        element, where = locate(edges, place)
        shares[dofs[element]] = lagrange(degree, [where])[0][0]
    coefficients = shares / shares.sum() @ np.array(series)
    return {name: from_taylor(*each) for name, each in zip([*rates, "exit"], coefficients.T, strict=True)}
