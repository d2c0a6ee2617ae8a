"""Dual-weighted residuals (Becker and Rannacher): where a discrete solution falls short, as seen by each output.

An output's transform is the stationary value of L(ρ, z) = f·z + Σ_t (γ_t 1 − w_t z)·B_t ρ, where z is its adjoint. A
bubble changes that value by about the product of its two residuals, over its own diagonal entry; a defect of B_t
changes it to first order.

Everything is a Taylor series in σ, along the first axis, so that mean times get their errors as probabilities do.
"""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.enrichment import GRAIN, OSCILLATION, RELEASE, Defect, Enrichment
from tcell_fem.fem.system import Series, convolve, toeplitz
from tcell_fem.linalg.operators import DIFFUSION

HUMP = 0.7  # the square of a face's hump's mean, over its mean square


class Nodal(NamedTuple):
    """A solution at the nodes that an `Enrichment` speaks of, for some of the outputs."""

    series: Series  # with those outputs' gains
    absorbs: Array  # (outputs, absorbing patches)
    fields: Array  # (orders, 1 + outputs, nodes): the density, and then each adjoint
    fluxes: Array  # (orders, outputs)
    released: float  # the integral of the release, before it was scaled to 1


class Residuals(NamedTuple):
    """The residuals on the bubbles that are free to move, and the error indicators."""

    primal: Array  # (orders, bubbles), with the diagonal's dependence on σ divided out
    dual: Array  # (orders, outputs, bubbles), times their tails
    diagonal: Array  # (bubbles,)
    indicators: Array  # (orders, outputs, places): signed estimates of true − computed


class _Layers(NamedTuple):
    bubbles: Array  # of the faces that have one
    diagonal: Array  # (orders, those bubbles)


def residuals(enrichment: Enrichment, solution: Nodal) -> Residuals:
    (weights, gains, _), fields = solution.series, solution.fields
    orders, count, _ = fields.shape
    bubbles, products = len(enrichment.load), toeplitz(weights.T)
    diagonal, layers = weights @ enrichment.diagonals, _layers(enrichment, weights)
    on_bubbles, in_layers = np.zeros((bubbles, orders * count)), np.zeros((len(layers.bubbles), orders * count))
    indicators = np.zeros((len(enrichment.sources), orders, count - 1))

    for term in np.flatnonzero(weights.any(axis=0) | gains.any(axis=(0, 1))).tolist():
        # Gradients ignore a constant, but their rounding errors do not.
        levelled = fields - fields.min(axis=-1, keepdims=True).clip(0) if term == DIFFUSION else fields
        weighted = (-products[term] @ levelled.reshape(orders, -1)).reshape(fields.shape)
        weighted[:, 1:] += gains[:, :, term, None]
        by_node = np.ascontiguousarray(weighted.transpose(2, 0, 1))
        on_bubbles += (added := enrichment.couplings[term] @ by_node.reshape(len(by_node), -1))
        if enrichment.on_wall[term]:
            in_layers += added[layers.bubbles]
        elif term == DIFFUSION:
            in_layers += added[layers.bubbles] * enrichment.in_sheet[layers.bubbles, None]
        for defect in (defect for defect in enrichment.defects if defect.term == term):
            local, right = by_node[defect.dofs], levelled.T[defect.dofs, 0]
            if defect.source in (OSCILLATION, GRAIN) and term != DIFFUSION:  # the response to the term's own source
                right = local[..., 0] / weights[0, DIFFUSION]
            np.add.at(indicators, defect.places, _effect(defect, local[..., 1:], right))
    for defect in (defect for defect in enrichment.defects if defect.term == RELEASE):  # it is scaled to a total of 1
        left = np.moveaxis(fields[:, 1:, defect.dofs], (0, 1), (2, 3)) - solution.fluxes
        right = np.broadcast_to(np.eye(orders)[0] / solution.released, left.shape[:-1])
        np.add.at(indicators, defect.places, _effect(defect, left, right))

    on_bubbles = np.ascontiguousarray(on_bubbles.T).reshape(orders, count, -1)
    primal, dual = on_bubbles[:, 0], on_bubbles[:, 1:]
    primal[0] += enrichment.load
    dual *= enrichment.tails
    indicators = np.ascontiguousarray(indicators.transpose(1, 2, 0))
    if len(enrichment.seams):
        indicators[..., :bubbles] = primal[:, None] * (solution.absorbs @ enrichment.seams)
    on_bubbles[..., enrichment.fixed] = 0
    indicators[..., :bubbles] += convolve(correction := _quotient(primal, diagonal), dual)
    if len(layers.bubbles):
        in_layers = in_layers.T.reshape(orders, count, -1)
        indicators[..., layers.bubbles] += convolve(_quotient(in_layers[:, 0], layers.diagonal), in_layers[:, 1:])
    return Residuals(correction * diagonal[0], dual, diagonal[0], indicators)


def _layers(enrichment: Enrichment, weights: Array) -> _Layers:
    """Where cells end far closer to a leaky wall than an element's height h, they are depleted in a boundary layer.

    It takes a depth √(D/g) to supply the wall, and elements of degree p make that at least h/(p + 1)². The bubbles see
    the step to the next degree. The rest acts as one more bubble on each face, which feels only the wall.
    The same holds just inside a dense cluster, where the layer is supplied by diffusion from the other side.
    """
    faces = np.flatnonzero(enrichment.leaky | enrichment.in_sheet)
    diagonals = enrichment.diagonals[:, faces]
    diffusion, wall = weights[0, DIFFUSION] * diagonals[DIFFUSION], (weights * enrichment.on_wall) @ diagonals
    diffusion = diffusion / (1 + enrichment.in_sheet[faces])  # that of the layer's own side
    in_cells = ~enrichment.on_wall & (np.arange(len(diagonals)) != DIFFUSION)
    reaction, p = (weights * in_cells) @ diagonals, enrichment.degree
    thinner, next_depth = (3 / (p + 1)) ** 2, ((p + 2) / (p + 1)) ** 2  # p's layer over the hump's, and over p + 1's
    if not len(thin := np.flatnonzero(reaction[0] > (next_depth / thinner) ** 2 * diffusion)):
        return _Layers(thin, np.zeros((len(weights), 0)))
    too_deep = thinner * np.sqrt(reaction[0, thin] / diffusion[thin])  # the elements' depth, over the true one
    supply = thinner * reaction[:, thin] / np.maximum(too_deep - next_depth, 1e-9)
    supply[1:] /= 2  # it goes as the root of the rate
    return _Layers(faces[thin], HUMP * (supply + wall[:, thin]))


def _quotient(above: Array, below: Array) -> Array:
    """Of two Taylor series."""
    result = above / below[0]
    for k in range(1, len(result)):
        result[k] -= (below[k:0:-1] / below[0] * result[:k]).sum(axis=0)
    return result


def _effect(defect: Defect, left: Array, right: Array) -> Array:
    """(elements, orders, outputs): left·defect·right. Both are (elements, nodes, orders); `left` has outputs too."""
    count, nodes, orders, outputs = left.shape
    products = left.reshape(count, nodes, -1).transpose(0, 2, 1) @ (defect.matrices @ right)
    products = products.reshape(-1, orders, outputs, orders) * defect.factors[:, None, None, None]
    return np.stack([sum(products[:, j, :, k - j] for j in range(k + 1)) for k in range(orders)], axis=1)
