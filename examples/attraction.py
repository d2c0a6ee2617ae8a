"""How much does a weak pull towards APCs help?

The cognate APCs of lymph_node.toml gather in a cluster at its centre, and T cells start anywhere. The attraction φ is a
Gaussian about the cluster, as wide as it or wider. Its strength is its height, and its reach its standard deviation.
At a strength of 1, cells left alone would settle e times as densely at the centre as far from it.

τ* is a mean over the cells that activate, so it can rise when a pull saves distant cells from being lost.
"""

import numpy as np
from common import COLOURS, GREY, HERE, options, save
from matplotlib.figure import Figure
from scipy.stats import chi2

import tcell_fem

WIDTH = 0.15  # mm, the cluster's standard deviation
REACHES = (WIDTH, 0.4)  # mm, the attraction's
WEAK = 1.0


def gaussian(height: float, width: float) -> str:
    return f"{height} * exp(-r**2 / {2 * width**2})"


def clustered() -> str:
    """A density of mean 1 over the unit ball."""
    inside = chi2.cdf(WIDTH**-2, 3)  # the share of the Gaussian that lies in the ball
    return gaussian((4 / 3 * np.pi) / (inside * (2 * np.pi * WIDTH**2) ** 1.5), WIDTH)


def main() -> None:
    args = options(__doc__).parse_args()
    study = tcell_fem.load(HERE / "lymph_node.toml").replace({"geometry.shape": "radial", "cells.release": "uniform"})
    even = tcell_fem.statistics(study).outcomes["cognate"]
    study = study.replace({"apc.cognate": clustered()})
    strengths = [0.0, WEAK, 4.0] if args.quick else np.linspace(0, 6, 13).tolist()

    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    answers = []
    for reach, colour in zip(REACHES, COLOURS, strict=False):
        table = tcell_fem.sweep(study, {"cells.attraction": [gaussian(strength, reach) for strength in strengths]})
        chance, hours = table["cognate.probability"], table["cognate.mean_time"] * study.units.hours
        left.plot(strengths, chance, "o-", color=colour, label=f"a pull that reaches {1000 * reach:g} µm")
        right.plot(strengths, hours, "o-", color=colour)
        weak = strengths.index(WEAK)
        drift = study.cells.diffusivity * WEAK / (reach * np.sqrt(np.e))  # D |∇φ|, where φ is steepest
        answers.append(
            f"P* = {chance[weak]:.3f} and τ* = {hours[weak]:.1f} h if it reaches {1000 * reach:g} µm (a drift of at "
            f"most {1000 * drift / (60 * study.units.hours):.2f} µm/min)"
        )
    left.axhline(even.probability, color=GREY, ls="--", label="even APCs, and no pull")
    right.axhline(even.mean_time * study.units.hours, color=GREY, ls="--")
    for ax, label in ((left, "activation probability P*"), (right, "mean time τ* (h)")):
        ax.set(xlabel="strength of the attraction, φ at the centre", ylabel=label, ylim=(0, 1.1 * ax.dataLim.ymax))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("A pull towards a cluster of cognate APCs")
    save(figure, args.out / "attraction.png")

    print(
        f"With no pull, the cluster gives P* = {chance[0]:.3f} and τ* = {hours[0]:.1f} h, and even APCs give P* = "
        f"{even.probability:.3f}. A pull of strength {WEAK:g} gives {', or '.join(answers)}."
    )


if __name__ == "__main__":
    main()
