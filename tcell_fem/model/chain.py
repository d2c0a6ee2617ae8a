"""The Markov chain of one arm, solved without a single subtraction.

Activation probabilities of 1e-29 are ordinary here, so 1 − (what returns) would cancel to nothing. Elimination
therefore carries each stage's rate of leaving for good, as Grassmann, Taksar and Heyman's algorithm does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class Response(NamedTuple):
    """What becomes of one binding event, as Laplace transforms at a shift s, or at an array of them."""

    kept: Any  # ℓ(s), the part that does not return
    activated: Any  # φ(s)


@dataclass(frozen=True)
class Chain:
    """Rates out of each stage that a cell can reach and then leave.

    `up` leads to the next stage, and from the last one to activation; `down` to the stage before; `out` to the free
    state. A chain with no stages activates on binding.
    """

    up: tuple[float, ...]
    down: tuple[float, ...]
    out: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.up)

    def pivots(self, shift: Any) -> list[Any]:
        """The diagonal that is left when s − G is eliminated from its last row upwards."""
        pivots, escape = [], 1.0
        for up, down, out in zip(self.up[::-1], self.down[::-1], self.out[::-1], strict=True):
            leak = shift + out + up * escape
            pivots.append(leak + down)
            escape = leak / (pivots[-1] + (pivots[-1] == 0))  # a stage that is never left has none
        return pivots[::-1]

    def solve(self, pivots: Sequence[Any], source: Sequence[Any]) -> list[Any]:
        """(s − G)⁻¹ source. The entries of `source`, one for each stage, are numbers or arrays."""
        u = list(source)
        for i in range(len(u) - 1, 0, -1):
            u[i - 1] = u[i - 1] + u[i] * (self.down[i] / pivots[i])
        for i in range(len(u)):
            u[i] = (u[i] + self.up[i - 1] * u[i - 1] if i else u[i]) / pivots[i]
        return u

    def occupancy(self, shift: Any) -> list[Any]:
        """The transform of the chance to be in each stage."""
        return self.solve(self.pivots(shift), self._first_stage()) if self else []

    def response(self, shift: Any, occupancy: Sequence[Any] = ()) -> Response:
        """The `occupancy` at that shift may be given, if it is known."""
        if not self:
            return Response(1.0, 1.0)
        u = occupancy or self.occupancy(shift)
        activated = self.up[-1] * u[-1]
        return Response(activated + shift * sum(u), activated)

    def series(self, shift: float, scale: float, terms: int) -> tuple[list[float], list[float]]:
        """Taylor coefficients of ℓ and φ about `shift`, in powers of σ = (shift − s)·scale."""
        kept, activated = ([value] + [0.0] * (terms - 1) for value in self.response(shift))
        if self:
            pivots = self.pivots(shift)
            u = self.solve(pivots, self._first_stage())
            for k in range(1, terms):
                u = self.solve(pivots, [value / scale for value in u])
                kept[k] = -sum(rate * value for rate, value in zip(self.out, u, strict=True))
                activated[k] = self.up[-1] * u[-1]
        return kept, activated

    def contact_time(self) -> float:
        """The mean time from binding until the cell is free again or activated."""
        return sum(self.solve(self.pivots(0.0), self._first_stage()))

    def longest_stay(self) -> float:
        """The same mean time, from the stage where it is longest to within a factor of the chain's length."""
        return sum(self.solve(self.pivots(0.0), [1.0] * len(self)))

    def _first_stage(self) -> list[float]:
        return [float(i == 0) for i in range(len(self))]
