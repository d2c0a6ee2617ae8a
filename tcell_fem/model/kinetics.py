"""What a T cell does while it is bound to an APC."""

from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, StrictBool, field_validator, model_validator

from tcell_fem.errors import InputError
from tcell_fem.model.chain import Chain
from tcell_fem.model.fields import Density
from tcell_fem.model.quantities import RATE, number
from tcell_fem.model.section import Name, Rate, Ratio, Section, counts, is_list, listed

MAX_STAGES = 500
RESERVED = ("time", "lost", "exit", "free", "bound")

Scheme = Literal["multistage", "proofreading"]
Stages = Annotated[int, counts(MAX_STAGES)]


def _rates(value: Any) -> float | tuple[float, ...]:
    read = partial(number, dimension=RATE)
    return listed(read, value, "rates, one per step", range(MAX_STAGES + 1)) if is_list(value) else read(value)


Rates = Annotated[float | tuple[float, ...], PlainValidator(_rates)]


def _check_backward(scheme: Scheme, backward: Any, needed: bool) -> None:
    if scheme == "multistage" and backward is None and needed:
        raise InputError("is missing; the multistage scheme needs it", "backward")
    if scheme == "proofreading" and backward is not None:
        raise InputError("has no meaning in the proofreading scheme; remove it", "backward")


class Arm(Section):
    """One class of APC, and the stages that a T cell passes while bound to it.

    A list of `forward` or `backward` rates has one entry for each of the N − 1 steps between stages. In the
    proofreading scheme `unbinding` may list one rate for each stage that can be left.
    """

    name: Name
    scheme: Scheme
    stages: Stages
    activates: StrictBool
    binding: Rate
    unbinding: Rates
    forward: Rates | None = None
    backward: Rates | None = None
    density: Density = 1.0

    @field_validator("name")
    @classmethod
    def _usable_name(cls, name: str) -> str:
        if name in RESERVED or name.startswith(("cumulative_", "bound_", "exit_")):
            raise InputError(f"{name!r} is taken by a column of the results; choose another name")
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_backward(self.scheme, self.backward, needed=self.stages > 1)
        if self.forward is None and self.stages > 1:
            raise InputError("is missing; an arm of several stages needs it", "forward")
        self.rates()
        return self

    def rates(self) -> tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...]]:
        """The rates to the next stage, to the stage before and to the free state, from each non-absorbing stage."""
        steps, count = self.stages - 1, self.stages - self.activates
        up = (*self._each("forward", steps), 0.0)
        down = (0.0, *self._each("backward", steps))
        if self.scheme == "multistage":
            out = self._each("unbinding", 1) + (0.0,) * steps
        else:
            out = self._each("unbinding", count)
        return up[:count], down[:count], out[:count]

    def chain(self) -> Chain:
        """The stages that can be reached. An arm that nothing binds to has none that matter."""
        up, down, out = self.rates()
        if self.binding == 0 or self.density == 0:
            return Chain((0.0,), (0.0,), (1.0,)) if up else Chain((), (), ())
        reach = up.index(0.0) + 1 if 0.0 in up else len(up)
        return Chain(up[:reach], down[:reach], out[:reach])

    def trap(self) -> tuple[int, str] | None:
        """A stage from which a cell is never freed or activated, and the key whose zero makes it so."""
        chain = self.chain()
        if not chain or chain.up[-1] > 0:
            return None
        for stage in range(len(chain), 0, -1):
            if chain.out[stage - 1] > 0:
                return None
            if chain.down[stage - 1] == 0:
                break
        return stage, "backward" if stage > 1 and self.scheme == "multistage" else "unbinding"

    def _each(self, key: str, count: int) -> tuple[float, ...]:
        value = getattr(self, key)
        if not isinstance(value, tuple):
            return (value or 0.0,) * count
        if len(value) != count:
            raise InputError(f"lists {len(value)} rates where this arm takes {count}; give that many, or one", key)
        return value


class Apc(Section):
    """Relative densities of the two classes of APC."""

    noncognate: Density = 1.0
    cognate: Density = 1.0


class Kinetics(Section):
    """The paper's kinetics: shorthand for the arms `noncognate` and `cognate`."""

    scheme: Scheme
    stages: Stages
    binding: Rate
    unbinding: Rate
    forward: Rate
    backward: Rate | None = None
    cognate_unbinding: Rate | None = None
    cognate_ratio: Ratio

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_backward(self.scheme, self.backward, needed=True)
        return self

    def arms(self, apc: Apc) -> tuple[Arm, Arm]:
        arm = partial(
            Arm.model_construct, scheme=self.scheme, stages=self.stages, forward=self.forward, backward=self.backward
        )
        noncognate = arm(
            name="noncognate",
            activates=self.scheme == "proofreading",
            binding=self.binding,
            unbinding=self.unbinding,
            density=apc.noncognate,
        )
        cognate = arm(
            name="cognate",
            activates=True,
            binding=self.binding * self.cognate_ratio,
            unbinding=self.unbinding if self.cognate_unbinding is None else self.cognate_unbinding,
            density=apc.cognate,
        )
        return noncognate, cognate
