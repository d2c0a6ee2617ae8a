"""How does specificity change when cognate and non-cognate APCs lie in different places?

APCs shift between the rim and the centre of proofreading.toml, where the cells start. Their numbers stay the same.
"""

import numpy as np
from common import COLOURS, HERE, options, save
from matplotlib.figure import Figure

import tcell_fem

MOVED = {
    "cognate APCs alone": ["apc.cognate"],
    "non-cognate APCs alone": ["apc.noncognate"],
    "both alike": ["apc.cognate", "apc.noncognate"],
}


def main() -> None:
    args = options(__doc__).parse_args()
    study = tcell_fem.load(HERE / "proofreading.toml")
    levels = np.linspace(0.1, 2.4, 3 if args.quick else 24)
    densities = [f"{level} + {5 / 3 * (1 - level)} * r**2" for level in levels]  # each of mean 1 over the ball
    even = tcell_fem.statistics(study).specificity
    cognate, noncognate, both = curves = [
        [tcell_fem.statistics(study.replace(dict.fromkeys(keys, density))).specificity for density in densities]
        for keys in MOVED.values()
    ]

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for name, curve, colour in zip(MOVED, curves, COLOURS, strict=True):
        ax.plot(levels, curve, "o-", ms=4, color=colour, label=name)
    ax.set(
        xlabel="density at the centre / mean density",
        ylabel="specificity (cognate share of activations)",
        title="Shifting APCs between the rim and the centre",
    )
    ax.legend(frameon=False, loc="lower center")
    save(figure, args.out / "specificity.png")

    print(
        f"Specificity is {even:.3f} with even APCs; at {levels[-1]:g} times the mean density in the centre it is "
        f"{cognate[-1]:.3f} if the cognate APCs gather there, {noncognate[-1]:.3f} if the non-cognate ones do, "
        f"and {both[-1]:.3f} if both do."
    )


if __name__ == "__main__":
    main()
