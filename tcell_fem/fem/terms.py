"""Splitting a study into the terms of A(s): each a matrix that depends on position, times a scalar."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import blaming
from tcell_fem.fem import attraction
from tcell_fem.fem.forms import Form
from tcell_fem.fem.system import DIFFUSION, Binding, Rates
from tcell_fem.geometry.tags import Tags
from tcell_fem.model import Formula, ImageField, MeshData, PatchRelease, Regions, Study

EGRESS = "egress"  # what results call it, beside the patches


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


def split(
    study: Study, patches: Tags, multipliers: Mapping[str, float] | None = None, known: Iterable[Term] = ()
) -> tuple[Layout, Rates]:
    """`multipliers` scale whole fields, by study key. The layout begins with the `known` terms, needed or not."""
    terms, potential = list(known), attraction.potential(study.cells.attraction)
    weighting = () if potential is None else (Factor(potential, attraction.KEY, "weight"),)

    def add(form: Form, fields: dict[str, Any], patch: int | None = None) -> tuple[int, float]:
        """The term of this product of fields, and its weight."""
        factors = tuple(Factor(value, key) for key, value in fields.items() if not isinstance(value, float))
        weight = math.prod(value for value in fields.values() if isinstance(value, float))
        if (term := Term(form, factors + weighting, patch)) not in terms:
            terms.append(term)
        return terms.index(term), weight * math.prod((multipliers or {}).get(key, 1.0) for key in fields)

    diffusivity = {"cells.diffusivity": study.cells.diffusivity}
    _, diffusion = add("stiffness", diffusivity)
    add("mass", {})
    loss = add("mass", {"cells.loss": study.cells.loss})
    egress = add("mass", {"cells.egress": study.cells.egress})

    arms: list[Binding] = []
    outcomes: list[str] = []
    for arm in study.all_arms:
        term, density = add("mass", {study.arm_key(arm, "density"): arm.density})
        arms.append(Binding(arm.chain(), arm.binding * density, term, len(outcomes) if arm.activates else None))
        outcomes += [arm.name] * arm.activates

    walls = wall_coefficients(study, patches)
    absorbing = tuple(tag for tag, (_, kappa) in walls.items() if kappa == math.inf)
    leaky = {tag: add("mass", diffusivity | dict([walls[tag]]), tag) for tag in walls if tag not in absorbing}

    lost, leaves = len(outcomes), len(outcomes) + 1
    reported = patches.reported()
    if study.cells.egress != 0:
        reported["cells.egress" if EGRESS in reported else EGRESS] = []
    sinks = np.zeros((leaves + 1 + len(reported), len(terms)))
    absorbs = np.zeros((len(sinks), len(absorbing)))
    sinks[lost, loss[0]] = loss[1]
    sinks[leaves, egress[0]] = sinks[-1, egress[0]] = egress[1]
    for row, tag in ((row, tag) for row, tags in enumerate(reported.values(), start=leaves + 1) for tag in tags):
        if tag in absorbing:
            absorbs[leaves, absorbing.index(tag)] = absorbs[row, absorbing.index(tag)] = 1
        else:
            sinks[leaves, leaky[tag][0]] = sinks[row, leaky[tag][0]] = leaky[tag][1]
    passive = sinks[lost] + sinks[leaves]
    passive[DIFFUSION] = diffusion

    rates = Rates((*outcomes, "lost", "exit"), tuple(reported), passive, sinks, absorbs, tuple(arms))
    return Layout(tuple(terms), absorbing, _release(study.cells.release, patches)), rates


def wall_coefficients(study: Study, patches: Tags) -> dict[int, tuple[str, Any]]:
    """The study key and the value of κ on each patch."""
    walls: dict[int, tuple[str, Any]] = dict.fromkeys(patches.present, ("boundary.kappa", study.boundary.kappa))
    given = study.boundary.patches or {}
    with blaming("boundary.patches"):
        tags = patches.resolve(given)
    return walls | {tag: (f"boundary.patches.{name}", given[name]) for tag, name in tags.items()}


def _release(release: Any, patches: Tags) -> Any:
    if isinstance(release, tuple):
        return release
    if isinstance(release, PatchRelease):
        with blaming("cells.release.patch"):
            return Term("mass", (), tuple(patches.resolve([release.patch])))
    return Term("mass", () if isinstance(release, str | float) else (Factor(release, "cells.release"),))
