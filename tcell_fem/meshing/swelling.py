"""Keeping the volume of an image's parts that are too fine for any mesh that can be afforded.

Their thinnest bits fall between the vertices. So their blurred masks are amplified, which thickens the rest.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.geometry.mesh import TetMesh
from tcell_fem.meshing.measures import GOOD, GOOD_PART, NOTABLE_IN_VOXELS, Measures, listed, volume_errors
from tcell_fem.meshing.partition import OUTSIDE, Claim

STEPS = 4  # of the secant method, each of which makes a mesh
FIRST_STEP = 1.0  # times the relative shortfall, in the logarithm of a gain: thin parts grow about as their gain
GAINS = 0.6, 4.0  # at a half, a body would vanish; and much more would raise the ripples around it
CLOSE = 0.5  # of an error that gets a warning

Make = Callable[[list[Claim]], TetMesh]


@dataclass(frozen=True)
class Swelling:
    """Gains and errors are by region, and `OUTSIDE` keys those of all the tissue."""

    claims_for: Callable[[Mapping[int, float]], list[Claim]]  # some gains. The claims have no facets
    measures: Measures
    names: Mapping[int, str]
    gains: dict[int, float] = field(default_factory=dict)
    errors: dict[int, float] = field(default_factory=dict)  # relative ones of volume, before any gain

    @property
    def claims(self) -> list[Claim]:
        return self.claims_for(self.gains)

    def for_cutting(self, make: Make, mesh: TetMesh, hopeless: float) -> "Swelling":
        """Fitted to the volumes with a `hopeless` misfit. Flat faces lose less than that, and curving gives it back."""
        errors = self._errors(mesh).items()
        chosen = {tag: e for tag, e in errors if abs(e) > hopeless * (GOOD if tag == OUTSIDE else GOOD_PART)}
        return self._fitted(make, mesh, chosen)[0]

    def for_curving(self, make: Make, mesh: TetMesh) -> tuple["Swelling", TetMesh]:
        """Fitted to those that would get a warning, unless nothing is left to curve."""
        return self._fitted(
            make, mesh, {t: e for t, e in self._errors(mesh).items() if e > -1 and abs(e) > _notable(t)}
        )

    def _fitted(self, make: Make, mesh: TetMesh, chosen: dict[int, float]) -> tuple["Swelling", TetMesh]:
        """With the gains for which `make` best mends these errors; and its mesh. It made `mesh` of `claims`."""
        largest = max(self.measures.volumes, key=self.measures.volumes.__getitem__)  # it takes what the others leave
        first = {tag: error for tag, error in chosen.items() if tag != largest} | self.errors
        notable, logs = np.array([_notable(tag) for tag in first]), np.log([self.gains.get(tag, 1) for tag in first])

        def errors_of(mesh: TetMesh) -> Array:
            return np.array(list(map(self._errors(mesh).get, first)))

        errors, rates = errors_of(mesh), np.full(len(first), FIRST_STEP)
        tried = [(np.linalg.norm(errors / notable), self, mesh)]
        for _ in range(STEPS):
            if (np.abs(errors) < CLOSE * notable).all():
                break
            logs += (steps := np.clip(logs - rates * errors, *np.log(GAINS)) - logs)
            trial = replace(self, gains=dict(zip(first, np.exp(logs).tolist(), strict=True)), errors=first)
            changes = errors_of(mesh := make(trial.claims)) - errors
            np.divide(steps, changes, out=rates, where=steps * changes > 0)
            errors += changes
            tried.append((np.linalg.norm(errors / notable), trial, mesh))
        return min(tried, key=lambda each: each[0])[1:]

    @property
    def notes(self) -> tuple[str, ...]:
        if not (worst := sorted(self.errors, key=lambda tag: -abs(self.errors[tag]))):
            return ()
        return (
            f"parts of {listed([self.names.get(tag, 'the tissue') for tag in worst])} are too fine to mesh, which "
            f"would change a volume by up to about {abs(self.errors[worst[0]]):.0%}. Walls are moved to make up for "
            "that, so the shape is only rough. The estimated errors leave that out",
        )

    def _errors(self, mesh: TetMesh) -> dict[int, float]:
        whole, regions = volume_errors(mesh, self.measures.volumes)
        return {OUTSIDE: whole} | regions


def _notable(tag: int) -> float:
    return NOTABLE_IN_VOXELS[tag != OUTSIDE]
