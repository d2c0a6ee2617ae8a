"""Each term's coefficient on a mesh: the product of its fields, every value of which is checked."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property, partial
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.attraction import MAX_RANGE, Range, everywhere
from tcell_fem.coefficients.field_values import Densities, checked, evaluate, sided, values_of
from tcell_fem.coefficients.sharpness import NEGLIGIBLE, bump_amplitudes, hulls_of, negligible
from tcell_fem.coefficients.terms import Term
from tcell_fem.coefficients.wall_limit import WallPoints, wall_tolerance, within_wall
from tcell_fem.errors import blaming
from tcell_fem.fem.quadrature.survey import Survey
from tcell_fem.fem.quadrature.voxel_survey import survey_voxels
from tcell_fem.fem.space import Block, BlockMaker, Coefficient, Space, Spread
from tcell_fem.mesh.sample import Mesh, Sample
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import DataField, Formula, ImageField
from tcell_fem.model.formula.bounds import enclose
from tcell_fem.model.quantities import LARGEST

_AVERAGING = Lock()


class Coefficients:
    """Evaluates fields on a mesh and on its refinements."""

    def __init__(self, terms: Iterable[Term], mesh: Mesh, densities: Densities) -> None:
        self._densities = densities
        self._terms, self._tolerance = list(terms), wall_tolerance(mesh)
        self._release: Array | Spread | None = None
        self._floors: dict[Formula, float] = {}
        for factor in (factor for term in self._terms for factor in term.factors):
            if isinstance(factor.field, Formula) and isinstance(mesh, TetMesh) and factor.field not in self._floors:
                self._floors[factor.field] = negligible(factor.field, mesh.points[mesh.cells].mean(axis=1))
        self.attraction = Range.of(*self._potential(mesh))

    def steepness(self, mesh: Mesh) -> Array:
        """(cells,): by how much the attraction varies within each."""
        return np.ptp(self._potential(mesh)[0], axis=1)

    def span(self, term: Term, mesh: Mesh) -> float:
        """About its largest value over its least."""
        values = self(term, mesh, everywhere(mesh)) if term.factors else np.ones(1)
        return float(values.max() / values.min())

    def _potential(self, mesh: Mesh) -> tuple[Array, Array]:
        """The attraction all over each cell, and the points."""
        for factor in (factor for term in self._terms for factor in term.factors if factor.role != "value"):
            return values_of(factor, self._densities, mesh, sample := everywhere(mesh), None), sample.points
        return np.zeros((1, 1)), np.zeros((1, 1, 3))

    def with_terms(self, terms: Iterable[Term]) -> "Coefficients":
        """For other products of the same fields."""
        other = copy(self)
        other._terms, other._release = list(terms), None
        return other

    def __getstate__(self) -> dict[str, Any]:
        """What is sent to a sweep's workers. They make their own surveys."""
        return {name: value for name, value in vars(self).items() if name != "_memos"}

    @cached_property
    def _memos(self) -> WeakKeyDictionary[Mesh, dict[int, dict[Any, Any]]]:
        return WeakKeyDictionary()

    def released_at(self, release: Any, space: Space) -> None:
        """Learn of the layout's release, so that features which lie in its peak can be told."""
        if not isinstance(release, Term):
            self._release = np.array(release)
        elif release.factors and isinstance(mesh := space.mesh, TetMesh):
            blocks = (block for make in space.cell_blocks() for block in self.blocks([release], mesh, make))
            total = sum(float(np.sum(block.weights * self.on(release, mesh, block))) for block in blocks)
            self._release = Spread(self._terms.index(release), total) if total > 0 else None

    def are_smooth(self, space: Space, terms: list[Term] | None = None) -> bool:
        """Whether the elements' own quadrature serves every term, or all of these."""
        return not any(term.has_voxels for term in terms or self._terms) and all(
            make().is_smooth(self.of(term, space.mesh))
            for term in terms or self._terms
            if term.factors
            for make in (space.cell_blocks() if term.patch is None else space.wall_blocks(term.patch))
        )

    def is_grainy(self, term: Term) -> bool:
        return any(self._densities[f.field].grainy for f in term.factors if isinstance(f.field, ImageField))

    def mean(self, term: Term, space: Space, patch: int | tuple[int, ...] | None = None) -> float:
        """Roughly, over the cells or over a patch, and without the attraction."""
        if not (term := term.unweighted).factors:
            return 1.0
        blocks = (make() for make in (space.cell_blocks() if patch is None else space.wall_blocks(patch)))
        sums = sum(np.sum([b.weights * self(term, space.mesh, b.sample), b.weights], axis=(1, 2)) for b in blocks)
        return float(np.divide(*sums))  # type: ignore[misc]

    def on(self, term: Term, mesh: Mesh, block: Block) -> Array | float:
        """What to integrate over a block. Only its integrals mean anything; for values at points, call this object."""
        return block.values(self.of(term, mesh)) if term.factors else 1.0

    def blocks(self, terms: list[Term], mesh: Mesh, make: BlockMaker) -> Iterable[Block]:
        """The block, in parts that each have quadrature enough for these terms."""
        return make().resolving([self.of(term, mesh) for term in terms if term.factors])

    def of(self, term: Term, mesh: Mesh) -> Coefficient:
        key, fields = self._terms.index(term), [factor.field for factor in term.factors]
        is_release = any(factor.key == "cells.release" for factor in self._terms[key].factors)
        return Coefficient(
            partial(self, term, mesh),
            partial(self._sharpness, term, mesh),
            term.form,
            key,
            self._memos.setdefault(mesh, {}).setdefault(key, {}),
            self._tolerance,
            bounded=any(isinstance(field, Formula | DataField) for field in fields),
            opaque=any(callable(field) and not isinstance(field, Formula) for field in fields),
            bandwidth=next((self._densities[f].bandwidth for f in fields if isinstance(f, DataField)), None),
            release=None if is_release else self._release,
            grainy=self.is_grainy(term),
            averaged=partial(self._averaged, term, mesh) if self._is_speckled(term) else None,
        )

    def __call__(self, term: Term, mesh: Mesh, sample: Sample) -> Array:
        """The product of the term's fields, (elements, points)."""
        product = np.broadcast_to(1.0, sample.points.shape[:-1])
        if not term.factors:
            return product
        factors = term.factors
        if self._is_speckled(term) and self.is_grainy(term.unweighted):  # its integrals owe nothing to these values
            field, factors = factors[0].field, factors[1:]
            product = field.scale * self._densities[field].blurred(sample.points)
        wall = WallPoints.of(mesh, sample, self._tolerance)
        sample = sample._replace(points=within_wall(mesh, sample) if wall is None else wall.points)
        for factor in factors:
            values = values_of(factor, self._densities, mesh, sample, wall)
            if factor.role == "value":
                product = product * checked(values, sample.points, factor.key)
            else:
                product = product * self.attraction.weight(values, sample.points, factor.role == "scaled")
        return product

    def wall_notes(self, space: Space) -> list[str]:
        """A note for each κ that jumps just where the wall is, and so may not be what was meant."""
        keys = []
        for term in (term.unweighted for term in self._terms):
            if term.patch is None or not term.factors:
                continue
            kappa = term.factors[-1]
            if kappa.key.startswith("boundary.") and callable(kappa.field):
                for make in space.wall_blocks(term.patch):
                    wall = WallPoints.of(space.mesh, make().sample, self._tolerance)
                    assert wall is not None
                    with blaming(kappa.key):
                        jumps = wall.jumps(partial(evaluate, kappa.field))
                    if (jumps.mean(axis=1) > 0.5).any():  # a jump across the wall meets only a line of points
                        keys.append(kappa.key)
        return [
            f"{key} jumps exactly on the wall, where its limit from inside is used; to give one side its own κ, use "
            "boundary.patches, or move the jump a little inside"
            for key in dict.fromkeys(keys)
        ]

    def _is_speckled(self, term: Term) -> bool:
        """Whether it is the mass of a rough image. A rough diffusivity is sampled: its mean is not what counts."""
        in_cells = term.unweighted.has_voxels and term.form == "mass" and term.patch is None
        return in_cells and self._densities[term.factors[0].field].speckled

    def _averaged(self, term: Term, mesh: Mesh) -> Survey:
        """It is made for the whole mesh, by the first of the threads that asks."""
        assert isinstance(mesh, TetMesh)
        field = term.factors[0].field
        with _AVERAGING:
            if "averaged" not in (memo := self.of(term, mesh).memo):
                point = self._release if isinstance(self._release, np.ndarray) else None
                weight = partial(self, term._replace(factors=term.factors[1:]), mesh)
                memo["averaged"] = survey_voxels(
                    self._densities[field], lambda at: field.scale * weight(at), mesh, point
                )
        return memo["averaged"]

    def _sharpness(self, term: Term, mesh: Mesh, nodes: Sample, folds: float) -> Array:
        """By the product rule, from each factor's sharp amplitude and magnitude."""
        wall = WallPoints.of(mesh, nodes, self._tolerance)
        hulls = hulls_of(nodes.points if wall is None else wall.points + wall.step, nodes.vertices.shape[1], mesh)
        sharp, size = np.zeros(len(nodes.cells)), np.ones(len(nodes.cells))
        for factor in term.factors:
            if isinstance(field := factor.field, Formula):
                root, sides = sided(field, mesh, nodes)
                found = enclose(root if factor.role == "value" else self.attraction.formula(root), hulls, folds, sides)
                floor = self._floors[field] if factor.role == "value" else NEGLIGIBLE * found.magnitude
                amplitude, magnitude = np.where(found.sharp > floor, found.sharp, 0), found.magnitude
            else:
                amplitude = 0 * size
                if isinstance(field, DataField):
                    amplitude = abs(field.scale) * bump_amplitudes(self._densities[field], hulls, folds)
                alone = factor.role == "value" and not term.factors[1:]
                others = 0 if alone else self(term._replace(factors=(factor,)), mesh, nodes).max(axis=1)
                if factor.role != "value":
                    amplitude = others * np.expm1(np.minimum(amplitude, MAX_RANGE))
                magnitude = amplitude + others
            amplitude, magnitude = np.minimum(amplitude, LARGEST), np.minimum(magnitude, LARGEST)
            sharp, size = sharp * magnitude + size * amplitude, size * magnitude
        return sharp
