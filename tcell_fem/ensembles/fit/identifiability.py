"""From profiles to intervals, and to words where the data do not fix a key."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.ensembles.fit.optimum import Point
from tcell_fem.ensembles.fit.profiles import Side
from tcell_fem.ensembles.results import Parameter

FOLLOWS = 0.1  # e-folds for each of the profiled key's: another key that moves so much along a ridge makes up for it
ABOUT_ONE = 0.15  # an exponent this close to 1 is left out of a combination


def intervals(
    keys: Sequence[str], best: Point, sides: Sequence[tuple[Side, Side]], given: Array, pressed: Array
) -> tuple[tuple[Parameter, ...], list[str]]:
    """`given` says of each key whether its bounds are the user's, and `pressed` whether they hold the optimum back.

    An end is open if only a bound stops the profile: the key's own, or that of another which has been making up for it.
    """
    parameters, notes, combinations = [], list[str](), dict[frozenset[int], Array]()
    for key, both in enumerate(sides):
        trends = [np.where(np.abs(side.trend) > FOLLOWS, side.trend, 0) * side.on_a_ridge for side in both]
        ends = [
            None if _is_open(side, t, given) or not side.end else side.end.x[key]
            for side, t in zip(both, trends, strict=True)
        ]
        points = np.array(
            sorted((point.x[key], point.log_likelihood) for point in chain([best], *(s.points for s in both)))
        )
        points[:, 0] = np.exp(points[:, 0])
        lower, upper = (None if end is None else float(np.exp(end)) for end in ends)
        parameters.append(parameter := Parameter(keys[key], float(np.exp(best.x[key])), lower, upper, points))
        ridges = [trend for end, trend in zip(ends, trends, strict=True) if end is None and np.count_nonzero(trend) > 1]
        for trend in ridges:
            combinations.setdefault(frozenset(np.flatnonzero(trend).tolist()), trend)
        if pressed[key]:
            notes.append(_pressed_note(parameter, bool(given[key]), len(keys) > 1))
        elif not parameter.determined and not (ridges and lower is upper):
            notes.append(_open_note(parameter, bool(given[key])))
        held = {keys[other] for side, end in zip(both, ends, strict=True) if end is not None for other in side.held}
        if held:
            notes.append(f"the interval of {keys[key]} would be wider but for the bounds on {_listed(sorted(held))}")
    return tuple(parameters), [*_combination_notes(keys, combinations), *notes]


def _is_open(side: Side, trend: Array, given: Array) -> bool:
    return any(trend[other] or not given[other] for other in side.held)


def _pressed_note(parameter: Parameter, bounded: bool, others: bool) -> str:
    edge, remedy = ("a bound", "widen it") if bounded else ("the end of the range that was searched", "start nearer")
    return (
        f"the best fit has {parameter.key} at {edge}, {parameter.value:.3g}, and the data call for a value beyond it; "
        f"{remedy}, unless it is certain" + ". Every other estimate and interval rests on it" * others
    )


def _open_note(parameter: Parameter, bounded: bool) -> str:
    reach = "its bounds" if bounded else "the range that was searched"
    if parameter.lower is None and parameter.upper is None:
        return f"the data do not fix {parameter.key}: it fits them about as well anywhere within {reach}"
    known, side = (
        (f"below {parameter.upper:.3g}", "lower") if parameter.upper else (f"above {parameter.lower:.3g}", "upper")
    )
    return f"the data only show that {parameter.key} is {known}; they give it no {side} limit within {reach}"


def _combination_notes(keys: Sequence[str], combinations: dict[frozenset[int], Array]) -> Iterator[str]:
    for members, trend in combinations.items():
        if any(members < others for others in combinations):
            continue
        names, form = [keys[key] for key in sorted(members)], ""
        if len(names) == 2:
            first, second = trend[sorted(members)]
            power = "" if abs(abs(first / second) - 1) < ABOUT_ONE else f"^{abs(first / second):.2g}"
            form = f", roughly {names[0]} {'×' if first * second < 0 else '/'} {names[1]}{power}"
        yield (
            f"the data fix only a combination of {_listed(names)}{form}, since a change in one can be made up for. "
            "Fix one of them, or add an experiment that tells them apart"
        )


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
