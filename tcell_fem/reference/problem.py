"""Which studies the series can treat, and the few numbers that it needs of them."""

import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Geometry, Study
from tcell_fem.model.circulation import site_key
from tcell_fem.reference.ball import Ball
from tcell_fem.reference.contact import Contact

_ROUNDING = 1e-14  # a point this close to the wall, relative to the radius, is on it


def out_of_reach(study: Study) -> str | None:
    """Why the series cannot give this study's statistics and fluxes, or `None` if it can.

    Each node needs constant coefficients, and either a ball with a point or uniform release, or a wall that reflects.
    """
    for name, node in study.nodes.items():
        if obstacle := _obstacle(node, in_space=False):
            return f"The series cannot treat this study: {site_key(name, obstacle[0])} {obstacle[1]}."
    return None


def _obstacle(study: Study, in_space: bool) -> tuple[str, str] | None:
    coefficients = {
        "cells.diffusivity": study.cells.diffusivity,
        "cells.loss": study.cells.loss,
        "cells.attraction": study.cells.attraction,
        "cells.egress": study.cells.egress,
        "boundary.kappa": study.boundary.kappa,
        **{study.arm_key(arm, "density"): arm.density for arm in study.all_arms},
    }
    for key, value in coefficients.items():
        if not isinstance(value, int | float):
            return key, "is not a plain number"
    if study.boundary.patches:
        return "boundary.patches", "gives parts of the wall their own kappa"
    if study.boundary.kappa == 0 and not in_space:
        return None
    geometry = study.geometry
    if _radius(geometry) is None:
        return f"geometry.{'shape' if geometry.shape else geometry.kind}", "is not a ball"
    if not isinstance(study.cells.release, tuple | str | int | float):
        return "cells.release", 'is neither a point nor "uniform"'
    return None


def _radius(geometry: Geometry) -> float | None:
    axes = geometry.semi_axes
    return axes[0] if axes and len(set(axes)) == 1 else geometry.radius


def _start(study: Study) -> float | None:
    """How far a point release lies towards the wall of a built-in shape, from 0 to 1."""
    point, geometry = study.cells.release, study.geometry
    if not isinstance(point, tuple) or geometry.shape is None:
        return None
    if geometry.lengths:
        start = max(2 * abs(x) / length for x, length in zip(point, geometry.lengths, strict=True))
    else:
        axes = geometry.semi_axes or (cast(float, geometry.radius),) * 3
        start = math.hypot(*(x / axis for x, axis in zip(point, axes, strict=True)))
    if start > 1 + _ROUNDING:
        raise InputError(f"{list(point)} lies outside the domain; give a point inside it", "cells.release")
    return 1.0 if start > 1 - _ROUNDING else start


@dataclass(frozen=True)
class Problem:
    """One visit to a site with constant coefficients. Behind a reflecting wall, the unit ball stands for any shape."""

    contacts: tuple[Contact, ...]
    loss: float
    egress: float
    diffusivity: float
    radius: float
    ball: Ball

    @classmethod
    def of(cls, node: Study, *, in_space: bool = False) -> Self:
        """`in_space` asks for densities, which depend on the shape even when the wall reflects."""
        if obstacle := _obstacle(node, in_space):
            raise InputError(f"{obstacle[1]}, so the series cannot treat this study; use finite elements", obstacle[0])
        contacts = tuple(Contact.of(arm, cast(float, arm.density)) for arm in node.all_arms)
        cells, radius = node.cells, _radius(node.geometry) or 1.0
        ball = Ball(cast(float, node.boundary.kappa) * radius, _start(node))
        loss, egress, diffusivity = (cast(float, value) for value in (cells.loss, cells.egress, cells.diffusivity))
        return cls(contacts, loss, egress, diffusivity, radius, ball)

    @classmethod
    def organ(cls, residence: float) -> Self:
        """A well-mixed organ is a closed ball in which nothing happens but egress."""
        return cls((), loss=0.0, egress=1 / residence, diffusivity=1.0, radius=1.0, ball=Ball(0.0, None))

    @property
    def crossing_time(self) -> float:
        return self.radius**2 / self.diffusivity

    @property
    def cycle(self) -> int:
        return max((contact.cycle for contact in self.contacts), default=0)

    @property
    def can_end(self) -> bool:
        """Whether a cell can be lost or activated here."""
        activates = any(c.rate and all(up for up, _, _ in c.stages) for c in self.contacts)
        return bool(self.loss or activates) and not self.ball.exits_at_once

    @property
    def is_trap(self) -> bool:
        return not (self.can_end or self.egress or self.ball.kappa)

    def flux_transform(self, s: Array, outcome: str) -> Array:
        """Ĵ(s) of any outcome."""
        g, rates = self._decay(s)
        flux = rates.get(outcome, 0.0) * self._free(g)
        if outcome == "exit" and self.ball.kappa:
            return flux + np.exp(self.ball.log_exit(self._root(g)))
        return flux

    def kept_transform(self, s: Array) -> Array:
        """1 − E(s), as the sum of the other outcomes and s times the cells inside, all of which g(s) holds."""
        g = self._decay(s)[0]
        return g * self._free(g)

    def inside_transform(self, s: Array) -> Array:
        """Of the chance to be still inside, free or bound."""
        bound = sum(contact.rate * contact.bound_transform(s) for contact in self.contacts)
        return (1 + bound) * self._free(self._decay(s)[0])

    def density_transform(self, s: Array, radii: Array, *, whole: bool) -> Array:
        """Of the free density in the unit ball, with one column for each radius. See `Ball.density` for `whole`."""
        z = self._root(self._decay(s)[0])
        return self.crossing_time * np.column_stack([self.ball.density(z, r, whole=whole) for r in radii.tolist()])

    def _decay(self, s: Array) -> tuple[Array, dict[str, Array | float]]:
        """g(s) = s + μ + Σ k ℓ(s), and the rate at which a free cell comes to each outcome, other than by the wall."""
        g = s + self.loss
        rates: dict[str, Array | float] = {"lost": self.loss, "exit": self.egress}
        for contact in self.contacts:
            kept, activated = contact.transforms(s)
            g = g + contact.rate * kept
            rates[contact.name] = contact.rate * activated
        return g, rates

    def _root(self, g: Array) -> Array:
        """The z of `Ball`."""
        return np.sqrt((g + self.egress) * self.crossing_time)

    def _free(self, g: Array) -> Array:
        """The transform of the chance to be inside and free."""
        return self.crossing_time * self.ball.survival(self._root(g)) if self.ball.kappa else 1 / (g + self.egress)
