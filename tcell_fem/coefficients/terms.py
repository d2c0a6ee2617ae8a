"""The terms of A(s), as far as they depend on position: each is a form, weighted by a product of fields."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.model import Formula, ImageField, MeshData, Regions

Form = Literal["stiffness", "mass"]


@dataclass(frozen=True)
class Factor:
    """A FIELD that is not a constant, and the study key that it came from."""

    field: Any
    key: str = field(compare=False)
    # The attraction φ counts as the weight exp(φ); or, for its sensitivity, as that weight's change when φ is scaled.
    role: Literal["value", "weight", "scaled"] = "value"


class Term(NamedTuple):
    """One matrix: a form, weighted by the product of some fields, over the cells or over patches of the wall."""

    form: Form
    factors: tuple[Factor, ...] = ()  # the attraction comes last
    patch: int | tuple[int, ...] | None = None

    @property
    def unweighted(self) -> "Term":
        """Without the attraction."""
        return self._replace(factors=tuple(factor for factor in self.factors if factor.role == "value"))

    @property
    def at_edges(self) -> "Term":
        """With only the factors that can make the density singular: a smooth attraction cannot, however steep."""
        jumps = self._replace(factors=self.factors[-1:]).may_jump
        tagged = any(isinstance(factor.field, Regions | MeshData) for factor in self.factors[-1:])
        return self if jumps or tagged else self.unweighted

    @property
    def may_jump(self) -> bool:
        """Whether the coefficient can be discontinuous inside a cell."""
        fields = [factor.field for factor in self.factors]
        return self.has_voxels or any(bool(f.switches()) if isinstance(f, Formula) else callable(f) for f in fields)

    @property
    def has_voxels(self) -> bool:
        return any(isinstance(factor.field, ImageField) for factor in self.factors)


class Layout(NamedTuple):
    """What must be assembled. Two studies with equal layouts on one mesh share all their matrices."""

    terms: tuple[Term, ...]
    absorbing: tuple[int, ...]  # patches
    release: Any  # a point, or the Term whose coefficient is the initial density

    @property
    def is_spread(self) -> bool:
        """Whether the release has a finite density, which one at a point or on a patch has not."""
        return isinstance(self.release, Term) and self.release.patch is None

    @property
    def walls(self) -> Array:
        """(terms,): whether each is an integral over a patch."""
        return np.array([term.patch is not None for term in self.terms])

    @property
    def integrals(self) -> tuple[Term, ...]:
        """The terms, and the release too if it is a density that none of them has."""
        spread = isinstance(self.release, Term) and self.release not in self.terms
        return (*self.terms, self.release) if spread else self.terms
