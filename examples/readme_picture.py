"""Draw the README's picture: the measured cells of slab.py's slab, and three sections through its result.

--data  the folder of CytoMAP's cell tables that slab.py describes
"""

from io import BytesIO
from pathlib import Path

from common import options
from matplotlib.figure import Figure
from PIL import Image
from slab import CHANCE, draw_cells, slab

import tcell_fem
from tcell_fem import plot

PANELS = {
    "apc_cognate": "Cognate APCs",
    "activated": "T cells activated in 2 days",
    CHANCE: "Chance of activation from here",
}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    args = parser.parse_args()
    study = slab(args.data.resolve(), "200 um" if args.quick else "40 um")
    changes = {"output": {"times": ["2 day"]}, "solver.rtol": 0.1 if args.quick else 0.003}
    result = tcell_fem.simulate(study.replace(changes))

    figure = Figure(figsize=(9.6, 3.7), dpi=100)
    grid = {"left": 0.01, "right": 0.99, "top": 0.92, "bottom": 0.2, "wspace": 0.08}
    cells, *sections = figure.subplots(1, 4, sharex=True, sharey=True, gridspec_kw=grid)
    for ax, (name, title) in zip(sections, PANELS.items(), strict=True):
        image = plot.field_slice(result, name, 0, ax, normal="z", norm="linear").images[0]
        label = image.colorbar.ax.get_ylabel()
        image.colorbar.ax.set_visible(False)
        figure.colorbar(image, ax.inset_axes((0, -0.07, 1, 0.035)), orientation="horizontal", label=label)
        ax.set_title(title, size=11)
        ax.set_axis_off()
    cells.autoscale(False)
    draw_cells(args.data, cells)
    cells.set_title("Measured cell positions", size=11)
    cells.set_axis_off()
    cells.legend(loc="upper center", bbox_to_anchor=(0.5, -0.01), markerscale=6, frameon=False, labelspacing=0.2)
    left, bottom = cells.get_xlim()[0] - 0.25, cells.get_ylim()[0]
    cells.plot([left, left + 0.5], [bottom, bottom], color="black", lw=1.5, clip_on=False)
    cells.text(left + 0.25, bottom + 0.03, "0.5 mm", ha="center", size=9)

    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    args.out.mkdir(parents=True, exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(256).save(args.out / "real_tissue.png", optimize=True)
    print(f"Of the cells that enter by the vessels, {result.outcomes['cognate'].probability:.1%} activate.")


if __name__ == "__main__":
    main()
