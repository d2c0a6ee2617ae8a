"""Splitting a study into the terms of A(s): each a matrix that depends on position, times a scalar."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tcell_fem.coefficients import attraction
from tcell_fem.coefficients.terms import Factor, Form, Layout, Term
from tcell_fem.errors import blaming
from tcell_fem.fem.system import Binding, Rates
from tcell_fem.linalg.operators import DIFFUSION
from tcell_fem.mesh.tags import Tags
from tcell_fem.model import PatchRelease, Study

EGRESS = "egress"  # what results call it, beside the patches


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
