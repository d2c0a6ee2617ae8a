"""How long does a mouse take to activate the first of 100 specific T cells, and which transit time is best?

A short transit leaves too little time to meet a scarce antigen, and a long one wastes time in the wrong nodes
(Textor et al. 2014). The transit time is R²/6D. It is varied by the radius R of every node in mouse.toml, so that cells
move as before, and meet APCs at the same rate. One contact activates: a cell does not add up signals, as theirs do.
"""

import numpy as np
from common import COLOURS, GREY, HERE, options, save
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

import tcell_fem
from tcell_fem import Study

Array = NDArray[np.float64]

DOSES = (1, 4, 1 / 4)  # of antigen, relative to mouse.toml
MARGIN = 0.1  # a wait within this share of the shortest is nearly as good


def waits(study: Study) -> Array:
    """The mean hours until activation, of one cell and of the first of many."""
    result = tcell_fem.simulate(study)
    return np.array([result.outcomes["cognate"].mean_time, result.first_of[0].mean_time]) * study.units.hours


def smooth(transits: Array, hours: Array) -> tuple[Array, Array]:
    """A curve through the points, which is a spline on logarithmic axes."""
    fine = np.geomspace(transits[0], transits[-1], 500)
    return fine, np.exp(CubicSpline(np.log(transits), np.log(hours))(np.log(fine)))


def verdict(transits: Array, hours: Array) -> str:
    best = hours.argmin()
    if best in (0, len(hours) - 1):
        return f"has no best transit between {transits[0]:.1f} and {transits[-1]:.0f} h"
    good = transits[hours <= (1 + MARGIN) * hours[best]]
    beyond = " or more" if good[-1] == transits[-1] else ""
    return (
        f"is fastest at a transit of {transits[best]:.0f} h ({hours[best]:.3g} h; within {MARGIN:.0%} of that "
        f"from {good[0]:.0f} to {good[-1]:.0f} h{beyond})"
    )


def main() -> None:
    args = options(__doc__).parse_args()
    mouse = tcell_fem.load(HERE / "mouse.toml", {"output.times": [], "solver.rtol": 0.01 if args.quick else 0.001})
    radius, (searchers,) = mouse.geometry.radius, mouse.output.searchers
    measured = radius**2 / (6 * mouse.cells.diffusivity) * mouse.units.hours
    factors = np.geomspace(1 / 8, 8, 5) if args.quick else np.geomspace(1 / 16, 16, 9)
    transits = measured * factors
    studies = [mouse.replace({"geometry.radius": radius * np.sqrt(factor)}) for factor in factors]
    table = {
        dose: np.column_stack([waits(study.replace({"apc.cognate": dose})) for study in studies])
        for dose in (DOSES[:1] if args.quick else DOSES)
    }

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    titles = ("One cell", f"The first of {searchers}")
    for row, ax in enumerate(figure.subplots(1, 2)):
        for dose, colour in sorted(zip(table, COLOURS, strict=False), reverse=True):
            search = mouse.units.hours / (dose * mouse.kinetics.binding * mouse.kinetics.cognate_ratio)
            fine, hours = smooth(transits, table[dose][row])
            ax.plot(fine, hours, color=colour, label=f"{search:g} h to meet antigen")
            ax.plot(transits, table[dose][row], ".", color=colour)
            ax.plot(fine[hours.argmin()], hours.min(), "*", color=colour, ms=12)
        ax.axvline(measured, color=GREY, ls=":", label="measured transit")
        ax.set(xscale="log", yscale="log", title=titles[row])
        ax.set(xlabel="transit time through a node (h)", ylabel="mean time to activation (h)")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("The wait for activation in a mouse; stars mark the shortest")
    save(figure, args.out / "transit_time.png")

    one, first = table[1]
    now = len(factors) // 2
    print(
        f"At the measured transit of {measured:.1f} h, one cell takes {one[now]:.0f} h to activate, and the first of "
        f"{searchers} takes {first[now]:.2f} h. One cell {verdict(*smooth(transits, one))}, and the first of "
        f"{searchers} {verdict(*smooth(transits, first))}."
    )


if __name__ == "__main__":
    main()
