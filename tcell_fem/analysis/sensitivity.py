"""What would change the answer: logarithmic derivatives with respect to every scalar, from the adjoints.

With ρ and z held fixed, the change in a flux's transform is Σ_t (δγ_t 1 − δw_t z)·B_t ρ. The products with B_t are
formed once. A parameter then costs only the derivative of the scalars w and γ, taken by central differences.
Only the attraction changes the matrices themselves, whose derivatives are assembled.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tcell_fem.adaptivity.adapt import Solution
from tcell_fem.adaptivity.checks import check_maps
from tcell_fem.adaptivity.domain import prepare_all
from tcell_fem.adaptivity.meshes import Meshes, Node
from tcell_fem.adaptivity.steering import steered
from tcell_fem.analysis.plausibility import implausible
from tcell_fem.analysis.recorder import Recorder
from tcell_fem.analysis.statistics import announce
from tcell_fem.arrays import Array
from tcell_fem.coefficients import attraction
from tcell_fem.coefficients.terms import Term
from tcell_fem.fem.assemble import Discretisation, assemble
from tcell_fem.fem.system import Rates, convolve
from tcell_fem.fem.terms import wall_coefficients
from tcell_fem.linalg.linear import BARRIER, by_differences
from tcell_fem.linalg.operators import DIFFUSION, MASS, Operators
from tcell_fem.model import Study
from tcell_fem.model.circulation import site_key
from tcell_fem.results.fields import Fields
from tcell_fem.results.types import Elasticities, Tabulated
from tcell_fem.solvers.body import Blood, Search, combined
from tcell_fem.solvers.moments import Expansion
from tcell_fem.threads import serial_blas

STEP = 1e-6  # relative, of the central differences
_RATES = ("binding", "unbinding", "forward", "backward")


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Tabulated):
    """``sensitivity["cognate"]["probability"]["kinetics.forward"]`` is d ln P* / d ln p; likewise "mean_time".

    A field's entry is for scaling all of it. `fields` holds the maps, among them δP*/δw(x) as "gain_cognate".
    """

    study: Study
    elasticities: Elasticities
    fields: Fields
    warnings: tuple[str, ...]
    map_error: dict[str, float] = field(default_factory=dict)  # the largest relative error of each release map

    def __getitem__(self, outcome: str) -> dict[str, dict[str, float | None]]:
        return self.elasticities[outcome]

    def to_dict(self) -> Elasticities:
        return self.elasticities

    def _shown(self) -> tuple[list[list[list[str]]], list[str]]:
        tables, notes = [], []
        for name, table in self.elasticities.items():
            if rows := [[key, f"{chance:+z.4f}", f"{time:+z.4f}"] for key, chance, time in ranked(table)]:
                tables.append([[f"{name}: parameter", "d ln P*/d ln θ", "d ln τ*/d ln θ"], *rows])
            else:
                notes.append(f"Nothing activates by {name}, so it has no sensitivities.")
        return tables, [*notes, *self.warnings]


def sensitivity(study: Study) -> Sensitivity:
    """The derivatives of each activation's probability and mean time, on a mesh that also serves the maps."""
    with serial_blas():
        solution, [maps] = steered(study, Meshes(prepare_all(study)), "patches", [check_maps])
        fields = Recorder(solution, 0, None).fields()
        notes = (*solution.notes, *implausible(study, solution.nodes), *maps.notes)
        result = Sensitivity(study, elasticities(study, solution), fields, notes, maps.found[0])
    announce(result.warnings)
    return result


def elasticities(study: Study, solution: Solution) -> Elasticities:
    """A key of the study changes every copy of the node too, but for those that set it themselves."""
    search, changes = solution.search, defaultdict[str, Any](float)
    for place, (node, visit) in enumerate(zip(solution.nodes, search.visits, strict=True)):
        for key, change in _visit_changes(node, visit):
            if search.slopes:
                change = np.einsum("oklp,lp->ko", search.slopes[place][:, :2, :2], change)
            changes[site_key(node.name, key) if _is_own(study, node, key) else key] += change
    changes |= _blood_changes(study, search)

    result: Elasticities = {}
    for output, name in enumerate(study.activations):
        result[name] = {"probability": dict.fromkeys(changes), "mean_time": dict.fromkeys(changes)}
        if search.moments(output).mean_time:
            for key, change in changes.items():
                zeroth, first = (change[:, output] / search.fluxes[:2, output]).tolist()
                result[name]["probability"][key], result[name]["mean_time"][key] = zeroth, first - zeroth
    return result


def ranked(table: dict[str, dict[str, float | None]]) -> list[tuple[str, float, float]]:
    """One outcome's (key, d ln P, d ln τ), with the largest effect on its probability first."""
    rows = [
        (key, value, table["mean_time"][key] or 0.0) for key, value in table["probability"].items() if value is not None
    ]
    return sorted(rows, key=lambda row: (-round(abs(row[1]), 7), -abs(row[2])))


def _visit_changes(node: Node, visit: Expansion) -> Iterator[tuple[str, Array]]:
    """By key: the change (2, outcomes) in the first two Taylor coefficients of one visit's fluxes."""
    rates, density, outcomes = node.system.rates, visit.density[:2], slice(visit.outcomes)

    def first_order(operators: Operators) -> Callable[[Array, Array], Array]:
        totals = density @ operators.totals.T  # (orders, terms)
        products = convolve(visit.adjoints[:2], density, lambda z, u: _products(operators, z, u))
        products += rates.absorbs[outcomes] @ (operators.dirichlet_coupling @ density.T).transpose(2, 0, 1)
        return lambda weights, gains: (
            convolve(gains[:, outcomes], totals, np.matmul) - convolve(products, weights, np.matmul)
        )

    change = first_order(node.system.operators)
    for key, rates_at in _parameters(node):
        up, down = (rates_at(1 + step).series(2, visit.scale) for step in (STEP, -STEP))
        yield key, change(up.weights - down.weights, up.gains - down.gains) / (2 * STEP)
    if node.problem.layout.terms[MASS].factors:
        yield (
            attraction.KEY,
            first_order(_scaled_attraction(node.problem))(visit.series.weights[:2], visit.series.gains[:2]),
        )


def _scaled_attraction(problem: Discretisation) -> Operators:
    """The derivatives of the matrices. A multiple of the matrices themselves is added, which changes no flux."""
    terms = [t._replace(factors=(*t.factors[:-1], replace(t.factors[-1], role="scaled"))) for t in problem.layout.terms]
    layout = problem.layout._replace(terms=tuple(terms), release=Term("mass"))
    return assemble(problem.space, layout, problem.coefficients.with_terms(layout.integrals)).operators


def _blood_changes(study: Study, search: Search) -> dict[str, Array]:
    if (circulation := study.circulation) is None:
        return {}
    values: dict[str, Any] = {"entry": circulation.entry, "loss": circulation.loss}
    values |= {f"sites.{site.name}.entry": site.entry for site in circulation.sites}
    values |= {f"sites.{site.name}.residence": site.residence for site in circulation.organs}

    def fluxes(key: str, value: float) -> Array:
        changed = combined(Blood.of(study.replace({key: value})), search.visits, [])
        return changed.fluxes[:2] * np.array([[1], [changed.scale / search.scale]])

    keys = {f"circulation.{key}": value for key, value in values.items()}
    return {key: (fluxes(key, v * (1 + STEP)) - fluxes(key, v * (1 - STEP))) / (2 * STEP) for key, v in keys.items()}


def _is_own(study: Study, node: Node, key: str) -> bool:
    """Whether a copy's changes set this key, so that the study's value has no say in it."""
    sites = study.circulation.sites if study.circulation else ()
    changed = [key for site in sites if site.name == node.name for key in site.changes or ()]
    for index, arm in enumerate(node.study.arms or ()):
        changed = [f"{each}.".replace(f"arms.{index}.", f"arms.{arm.name}.")[:-1] for each in changed]
    if node.study.kinetics and node.study.kinetics.cognate_unbinding is None and "kinetics.unbinding" in changed:
        changed.append("kinetics.cognate_unbinding")
    return any(f"{key}.".startswith(f"{each}.") or each.startswith(f"{key}.") for each in changed)


def _products(operators: Operators, adjoints: Array, density: Array) -> Array:
    """(outcomes, terms): z·B_t·ρ, with the constant part of each vector taken exactly."""
    weights = operators.volumes / operators.volumes.sum()
    level, levels = density @ weights, adjoints @ weights[:, None]
    images = np.array([matrix @ (density - level) for matrix in operators.matrices]) + level * operators.row_sums
    if operators.span >= BARRIER:
        images[DIFFUSION] = by_differences(operators.matrices[DIFFUSION], operators.row_sums[DIFFUSION])(density)
    return (adjoints - levels) @ images.T + levels * (operators.row_sums @ density)


def _parameters(node: Node) -> Iterator[tuple[str, Callable[[float], Rates]]]:
    """Each parameter's key, and the rates when it is multiplied by a factor."""
    study, rates = node.study, node.domain.rates
    for key, value in _kinetic_values(study):
        yield key, lambda factor, key=key, value=value: rates(study.replace({key: value * factor}))  # type: ignore[misc]
    walls = dict(wall_coefficients(study, node.domain.patches).values())
    densities = [study.arm_key(arm, "density") for arm in study.all_arms]
    for key in ["cells.diffusivity", "cells.loss", *["cells.egress"] * (study.cells.egress != 0), *densities, *walls]:
        yield key, lambda factor, key=key: rates(study, {key: factor})  # type: ignore[misc]


def _kinetic_values(study: Study) -> Iterator[tuple[str, float]]:
    values: dict[str, Any] = {}
    if kinetics := study.kinetics:
        values = {f"kinetics.{key}": getattr(kinetics, key) for key in (*_RATES, "cognate_ratio")}
        values["kinetics.cognate_unbinding"] = study.all_arms[1].unbinding
    for arm in study.arms or ():
        values |= {study.arm_key(arm, key): getattr(arm, key) for key in _RATES}
    for key, value in values.items():
        if isinstance(value, tuple):
            yield from ((f"{key}.{step}", rate) for step, rate in enumerate(value))
        elif value is not None:
            yield key, value
