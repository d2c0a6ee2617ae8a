"""Which studies the series can treat, and the few numbers that it needs of them."""

import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Geometry, Study
from tcell_fem.reference.ball import Ball
from tcell_fem.reference.contact import Contact

_ROUNDING = 1e-14  # a point this close to the wall, relative to the radius, is on it


def out_of_reach(study: Study) -> str | None:
    """Why the series cannot give this study's statistics and fluxes, or `None` if it can.

    It needs constant coefficients, and either a ball with a point or uniform release, or a wall that reflects.
    """
    obstacle = _obstacle(study, in_space=False)
    return f"The series cannot treat this study: {obstacle[0]} {obstacle[1]}." if obstacle else None


def _obstacle(study: Study, in_space: bool) -> tuple[str, str] | None:
    coefficients = {
        "cells.diffusivity": study.cells.diffusivity,
        "cells.loss": study.cells.loss,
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
        key = next(key for key in ("shape", "file", "hull") if getattr(geometry, key))
        return f"geometry.{key}", "is not a ball"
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
    """A study with constant coefficients. Behind a reflecting wall, the unit ball stands in for any other shape."""

    contacts: tuple[Contact, ...]
    loss: float
    diffusivity: float
    radius: float
    ball: Ball

    @classmethod
    def of(cls, study: Study, *, in_space: bool = False) -> Self:
        """`in_space` asks for densities, which depend on the shape even when the wall reflects."""
        if obstacle := _obstacle(study, in_space):
            raise InputError(f"{obstacle[1]}, so the series cannot treat this study; use finite elements", obstacle[0])
        contacts = tuple(Contact.of(arm, cast(float, arm.density)) for arm in study.all_arms)
        loss, kappa = cast(float, study.cells.loss), cast(float, study.boundary.kappa)
        if not (loss or kappa or any(c.rate and all(up for up, _, _ in c.stages) for c in contacts)):
            raise InputError(
                "nothing can ever end: no cell is lost, exits or activates; "
                "make cells.loss, boundary.kappa or the rates that lead to activation positive"
            )
        radius = _radius(study.geometry) or 1.0
        return cls(contacts, loss, cast(float, study.cells.diffusivity), radius, Ball(kappa * radius, _start(study)))

    @property
    def crossing_time(self) -> float:
        return self.radius**2 / self.diffusivity

    @property
    def cycle(self) -> int:
        return max(contact.cycle for contact in self.contacts)

    def check_outcome(self, outcome: str) -> None:
        names = [*(contact.name for contact in self.contacts if contact.activates), "lost", "exit"]
        if outcome not in names:
            raise InputError(f"this study has no outcome {outcome!r}; choose from {', '.join(names)}")

    def decay(self, s: Array) -> tuple[Array, dict[str, Array]]:
        """g(s) = s + μ + Σ k ℓ(s), and the rate at which a free cell comes to each outcome but exit."""
        g, rates = s + self.loss, {"lost": np.full_like(s, self.loss)}
        for contact in self.contacts:
            kept, activated = contact.transforms(s)
            g = g + contact.rate * kept
            rates[contact.name] = contact.rate * activated
        return g, rates

    def flux_transform(self, s: Array, outcome: str) -> Array:
        """Ĵ(s) of an outcome that can happen."""
        g, rates = self.decay(s)
        if self.ball.kappa == 0:
            return rates[outcome] / g
        z = np.sqrt(g * self.crossing_time)
        if outcome == "exit":
            return np.exp(self.ball.log_exit(z))
        return rates[outcome] * (self.crossing_time * self.ball.survival(z))
