"""The first mesh of a radial study: a node at every jump and kink, and thin shells wherever a formula is steep."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.field_values import evaluate
from tcell_fem.coefficients.sharpness import NEGLIGIBLE, negligible
from tcell_fem.coefficients.terms import Factor, Term
from tcell_fem.errors import InputError, blaming
from tcell_fem.fem.coefficients import Coefficients
from tcell_fem.fem.terms import split
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.mesh.radial import MAX_SHELLS, Profile, RadialMesh, find_jumps, radial_mesh, resolving
from tcell_fem.mesh.tags import patches_of
from tcell_fem.meshing.shapes import ellipsoid
from tcell_fem.model import Formula, Study
from tcell_fem.model.formula.bounds import Hulls, enclose
from tcell_fem.model.quantities import LARGEST

SYMMETRY_POINTS = 200_000
SHELL_FOLDS = 8.0  # e-foldings of a formula in one shell, which its twelve Gauss points integrate to rounding


def radial_domain(study: Study) -> RadialMesh:
    radius, size = study.geometry.radius, study.geometry.size
    assert radius is not None
    if size is not None and radius / size > MAX_SHELLS:
        raise InputError(f"gives more than the limit of {MAX_SHELLS:,} shells; make it larger", "geometry.size")
    layout, _ = split(study, patches_of(RadialMesh(np.array([0.0, radius]))))
    release = None if isinstance(layout.release, Term) else float(np.linalg.norm(layout.release))
    if release is not None and release > radius * (1 + 1e-9):
        raise InputError(
            f"is {release:g} from the centre, outside the radius of {radius:g}; move it in", "cells.release"
        )
    factors = [factor for term in layout.integrals for factor in term.factors]
    for factor in factors:
        _require_symmetry(factor, radius)
    jumps = find_jumps([profile for factor in factors for profile in _profiles(factor)], radius)
    mesh = radial_mesh(radius, jumps, release, size)
    for factor in (factor for term in layout.integrals if term.patch is None for factor in term.factors):
        if isinstance(factor.field, Formula):
            floor = negligible(factor.field, (mesh.radii[1:] + mesh.radii[:-1])[:, None] * [0.5, 0, 0])
            floor = floor if factor.role == "value" else NEGLIGIBLE
            mesh = resolving(mesh, partial(_is_sharp, factor.field, floor))
    return mesh


def _is_sharp(formula: Formula, floor: float, inner: Array, outer: Array) -> Array:
    corners = np.multiply.outer([1.0, 0, 0], [inner, outer])
    return enclose(formula, Hulls(corners, np.zeros((3, 1))), SHELL_FOLDS).sharp > floor


def _profiles(factor: Factor) -> Iterator[Profile]:
    """The field along a radius, and the step functions within it."""
    switches = factor.field.switches() if isinstance(factor.field, Formula) else ()
    return (partial(_along, factor, function) for function in [factor.field, *switches])


def _along(factor: Factor, function: Any, r: Array) -> Array:
    return _at(factor, function, r[..., None] * [1, 0, 0])


def _at(factor: Factor, function: Any, points: Array) -> Array:
    with blaming(factor.key):
        return np.nan_to_num(evaluate(function, points), posinf=1e200, neginf=-1e200)


def _require_symmetry(factor: Factor, radius: float) -> None:
    """Try a field all through the ball and all over its wall, and a formula wherever it is sharp too."""
    field = factor.field
    if isinstance(field, Formula) and field.is_radial:
        return
    refusal = InputError(
        'must depend on r alone in a radial geometry; use shape = "ball" for anything else', factor.key
    )
    if not callable(field):
        raise refusal

    def compared(points: Array, least: float) -> Array:
        values = _at(factor, field, points)
        along = _along(factor, field, np.linalg.norm(points, axis=-1))
        if not np.allclose(values, along, 1e-9, 1e-12 * max(np.abs(values).max(), least)):
            raise refusal
        return values

    rng = np.random.default_rng(0)
    directions = rng.normal(size=(SYMMETRY_POINTS, 3))
    r = radius * np.minimum(1.1 * rng.random(SYMMETRY_POINTS) ** 0.5, 1 - 1e-9)
    largest = np.abs(compared(directions * (r / np.linalg.norm(directions, axis=1))[:, None], 0)).max()
    if isinstance(field, Formula):
        ball, term = ellipsoid(np.full(3, radius), 2), Term("stiffness", (replace(factor, role="value"),))
        bound = Coefficients([term], ball, {}).of(term, ball)
        bound = replace(bound, values=lambda sample: np.clip(compared(sample.points, largest), -LARGEST, LARGEST))
        for make in TetSpace(ball).cell_blocks():
            list(make().resolving([bound]))
