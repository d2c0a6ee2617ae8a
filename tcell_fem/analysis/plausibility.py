"""Warnings for values that no T cell has. The usual cause is a bare number that was meant in a laboratory's unit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tcell_fem.adaptivity.meshes import Node
from tcell_fem.linalg.operators import DIFFUSION, MASS
from tcell_fem.model import Study, Units
from tcell_fem.model.circulation import NODE, site_key
from tcell_fem.model.quantities import DIFFUSIVITY, RATE, Dimension, lab_unit


class Plausible(NamedTuple):
    """A range in a laboratory's unit. It is wide enough for any value that is tried on purpose, such as the paper's."""

    dimension: Dimension
    least: float
    most: float
    usual: str  # as a study would give it


MOVING = Plausible(DIFFUSIVITY, 0.01, 1e5, "60 um^2/min")
BINDING = Plausible(RATE, 0, 300, "20 / h")
LEAVING = Plausible(RATE, 0, 5, "2 / day")
ENTERING = Plausible(RATE, 0, 10, "1.5 / h")  # a node; the lungs are entered far more often


def implausible(study: Study, nodes: Sequence[Node]) -> list[str]:
    return [*_node_notes(nodes), *_blood_notes(study)]


def _node_notes(nodes: Sequence[Node]) -> Iterator[str]:
    """What holds for a copy too is said once."""
    sites = dict[tuple[str, float, Plausible], str]()
    for node in nodes:
        for entry in _means(node):
            sites.setdefault(entry, node.name)
    for (key, value, plausible), site in sites.items():
        yield from _note(site_key(site, key), value, plausible, nodes[0].study.units)


def _blood_notes(study: Study) -> Iterator[str]:
    if circulation := study.circulation:
        yield from _note("circulation.loss", circulation.loss, LEAVING, study.units)
        for name in study.nodes:
            key = "circulation.entry" if name == NODE else f"circulation.sites.{name}.entry"
            yield from _note(key, circulation.entries[name], ENTERING, study.units)


def _means(node: Node) -> Iterator[tuple[str, float, Plausible]]:
    """Roughly, over the tissue, so that a thin barrier or a small sinus may have any value."""
    study, problem, (operators, rates) = node.study, node.problem, node.system
    sums = operators.diagonals.sum(axis=1)
    means = sums / sums[MASS] * ~problem.layout.walls
    yield "cells.diffusivity", rates.passive[DIFFUSION] * problem.mean_diffusion, MOVING
    yield "cells.loss", rates.sinks[rates.lost] @ means, LEAVING
    yield "cells.egress", rates.sinks[rates.exit] @ means, LEAVING
    bindings = dict[str, float]()
    for spec, arm in zip(study.all_arms, rates.arms, strict=True):
        key = study.arm_key(spec, "binding")
        bindings[key] = max(bindings.get(key, 0.0), arm.rate * means[arm.term])
    yield from ((key, rate, BINDING) for key, rate in bindings.items())


def _note(key: str, value: float, plausible: Plausible, units: Units) -> Iterator[str]:
    name, factor = lab_unit(plausible.dimension, units.metres, units.seconds)
    if not plausible.least <= value * factor <= plausible.most:
        shown = float(f"{value * factor:.2g}")
        yield (
            f"{key} comes to {shown:g} {name}, unlike any T cell, and all the results depend on it. A bare "
            f"number or a formula is in units of {units.length} and {units.time}: check it, or write it with its "
            f'unit, as in "{plausible.usual}"'
        )
