"""What each figure of paper_figures.py varies and shows. Values are in the units of the study files."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

N, P, Q = "kinetics.stages", "kinetics.forward", "kinetics.backward"
LAMBDA, F = "kinetics.cognate_unbinding", "kinetics.cognate_ratio"
D, KAPPA, SEARCHERS = "cells.diffusivity", "boundary.kappa", "output.searchers"

LABELS = {
    "probability": "cognate activation probability",
    "mean_time": "mean time to activation (h)",
    "std_time": "standard deviation (h)",
    "specificity": "specificity",
}
_CAPTIONS = {N: "N = {}", Q: "q = {} per 3 min", LAMBDA: "λ = {}", D: "D = {}", KAPPA: "κ = {}/mm"}

Changes = tuple[dict[str, Any], ...]


class Axis(NamedTuple):
    key: str
    label: str
    start: float
    stop: float
    log: bool = False

    def values(self, count: int) -> tuple[float, ...]:
        values = (np.geomspace if self.log else np.linspace)(self.start, self.stop, count)
        return tuple((np.unique(values.round().astype(int)) if self.key in (N, SEARCHERS) else values).tolist())


@dataclass(frozen=True)
class Layout:
    """A panel for each row, quantity and column. In it, a colour for each line and a dash for each variant."""

    title: str
    study: str
    fixed: dict[str, Any]
    axis: Axis
    quantities: tuple[str, ...]
    lines: Changes
    variants: Changes = ({},)
    rows: Changes = ({},)
    columns: Changes = ({},)
    log: tuple[str, ...] = ()


def each(key: str, *values: Any) -> Changes:
    return tuple({key: value} for value in values)


def caption(changes: dict[str, Any]) -> str:
    text = ", ".join(_CAPTIONS[key].format(value) for key, value in changes.items())
    return text.replace("inf/mm", "∞").replace("um^2", "µm²")


_CLOSED = Layout(
    "Multistage, reflecting wall: chance of activation",
    "lymph_node.toml",
    {KAPPA: 0},
    Axis(P, "forward rate p (per 3 min)", 0.1, 10),
    ("probability",),
    lines=each(N, 2, 4, 6),
    columns=each(Q, 1, 4, 10),
)
_OPEN = replace(
    _CLOSED,
    title="Multistage, open wall: chance of activation",
    variants=each(KAPPA, 1, math.inf),
    rows=each(D, "60 um^2/min", "600 um^2/min", "6000 um^2/min"),
)
_TIME: dict[str, Any] = {"quantities": ("mean_time",), "log": ("mean_time",)}
_PROOFREADING = Layout(
    "Proofreading, reflecting wall: by cognate unbinding",
    "proofreading.toml",
    {KAPPA: 0},
    Axis(LAMBDA, "cognate / non-cognate unbinding rate λ", 0, 1),
    ("specificity", "probability", "mean_time"),
    lines=each(N, 6, 9, 12),
    log=("probability",),
)
_BY_LAMBDA = replace(_PROOFREADING, lines=each(LAMBDA, 0.2, 0.4, 0.6), log=())

FIGURES = {  # by the paper's numbers; its first figure is a schematic
    2: _CLOSED,
    3: replace(_CLOSED, title="Multistage, reflecting wall: time to activation", **_TIME),
    4: replace(
        _CLOSED,
        title="Multistage, reflecting wall: the first of m cells",
        axis=Axis(SEARCHERS, "number of cells m", 1, 1000, log=True),
        quantities=("mean_time", "std_time"),
        columns=({},),
        log=("mean_time", "std_time"),
    ),
    5: _OPEN,
    6: replace(_OPEN, title="Multistage, open wall: time to activation", **_TIME),
    7: _PROOFREADING,
    8: replace(
        _BY_LAMBDA,
        title="Proofreading, reflecting wall: by cognate abundance",
        axis=Axis(F, "cognate / non-cognate binding rate f", 1e-4, 1, log=True),
        log=("probability",),
    ),
    9: replace(
        _BY_LAMBDA,
        title="Proofreading, reflecting wall: by forward rate",
        axis=Axis(P, "forward rate p (per 3 min)", 0.01, 10, log=True),
        log=("mean_time",),
    ),
    10: replace(_BY_LAMBDA, title="Proofreading, reflecting wall: by number of stages", axis=Axis(N, "stages N", 2, 9)),
    11: replace(
        _BY_LAMBDA,
        title="Proofreading, open wall: by leakiness",
        axis=Axis(KAPPA, "Robin coefficient κ (per mm)", 0.1, 1000, log=True),
        quantities=("probability", "mean_time"),
        log=("probability",),
    ),
}
