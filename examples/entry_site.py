"""Does it help to put cognate APCs where T cells enter?

Half of the cognate APCs gather in a cluster, which moves along the diameter through the entry site.
The number of APCs stays the same.
"""

import numpy as np
from common import COLOURS, GREY, HERE, options, save
from matplotlib.figure import Figure
from scipy.stats import ncx2

import tcell_fem

ENTRY = 0.5  # mm from the centre
WIDTH = 0.2  # mm, the cluster's standard deviation


def clustered(centre: float) -> str:
    """A density of mean 1 over the unit ball."""
    inside = ncx2.cdf(WIDTH**-2, 3, (centre / WIDTH) ** 2)  # the share of the Gaussian that lies in the ball
    peak = 0.5 * (4 / 3 * np.pi) / (inside * (2 * np.pi * WIDTH**2) ** 1.5)
    return f"0.5 + {peak} * exp(-((x - {centre})**2 + y**2 + z**2) / {2 * WIDTH**2})"


def main() -> None:
    args = options(__doc__).parse_args()
    study = tcell_fem.load(HERE / "lymph_node.toml").replace({"cells.release": [ENTRY, 0, 0], "solver.rtol": 0.01})
    centres = [-ENTRY, ENTRY] if args.quick else [-ENTRY, -0.25, 0.0, 0.125, 0.25, 0.375, ENTRY, 0.625, 0.75, 0.875]
    even = tcell_fem.statistics(study).outcomes["cognate"]
    table = tcell_fem.sweep(study, {"apc.cognate": [clustered(centre) for centre in centres]})
    chance, hours = table["cognate.probability"], table["cognate.mean_time"] * study.units.hours
    even_hours = even.mean_time * study.units.hours

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = [("activation probability P*", chance, even.probability), ("mean time τ* (h)", hours, even_hours)]
    for ax, (label, values, level) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.plot(centres, values, "o-", color=COLOURS[0], label="half in a cluster")
        ax.axhline(level, color=GREY, ls="--", label="spread evenly")
        ax.axvline(ENTRY, color=COLOURS[1], ls=":", label="entry site")
        ax.set(xlabel="position of the cluster, x (mm)", ylabel=label, ylim=(0, None))
    figure.axes[0].legend(frameon=False)
    figure.suptitle("The same number of cognate APCs, placed differently")
    save(figure, args.out / "entry_site.png")

    near, far = centres.index(ENTRY), centres.index(-ENTRY)
    print(
        f"A cluster at the entry site {'raises' if chance[near] > even.probability else 'lowers'} P* from "
        f"{even.probability:.3f} to {chance[near]:.3f} and takes the mean time from {even_hours:.1f} h to "
        f"{hours[near]:.1f} h; the same cluster {2 * ENTRY:g} mm away gives P* = {chance[far]:.3f}."
    )


if __name__ == "__main__":
    main()
