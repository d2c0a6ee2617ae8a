"""How does shape change P* at equal volume?

The ball of lymph_node.toml is flattened or stretched into a spheroid. Cells start at its centre.
"""

import math

import numpy as np
from common import COLOURS, HERE, options, save
from matplotlib.figure import Figure

import tcell_fem

WALLS = {"leaky wall, κ = 1 per mm": 1.0, "absorbing wall": math.inf}


def main() -> None:
    args = options(__doc__).parse_args()
    study = tcell_fem.load(HERE / "lymph_node.toml").replace(
        {"geometry": {"shape": "ellipsoid", "semi_axes": [1, 1, 1]}, "solver.rtol": 0.01 if args.quick else 0.005}
    )
    aspects = np.geomspace(1 / 8, 8, 3 if args.quick else 7)
    semi_axes = [np.array([1, 1, aspect]) / np.cbrt(aspect) for aspect in aspects]
    table = tcell_fem.sweep(study, {"boundary.kappa": WALLS.values(), "geometry.semi_axes": semi_axes})
    chances = table["cognate.probability"].reshape(len(WALLS), -1)

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for wall, chance, colour in zip(WALLS, chances, COLOURS, strict=False):
        ax.semilogx(aspects, chance, "o-", color=colour, label=wall)
    ax.set_xticks([1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8], ["1/8\ndisc", "1/4", "1/2", "1\nball", "2", "4", "8\ncigar"])
    ax.minorticks_off()
    ax.set(xlabel="polar axis / equatorial axis", ylabel="activation probability P*", title="Spheroids of 4.19 mm³")
    ax.legend(frameon=False)
    save(figure, args.out / "shape.png")

    ball = chances[:, len(aspects) // 2]
    disc, cigar = (1 - chances[:, end] / ball for end in (0, -1))
    print(
        f"With an absorbing wall P* is {ball[1]:.3f} in the ball, {disc[1]:.0%} less in an 8:1 disc and "
        f"{cigar[1]:.0%} less in an 8:1 cigar; with the leaky wall they cost {disc[0]:.0%} and {cigar[0]:.0%}."
    )


if __name__ == "__main__":
    main()
