"""Draw the README's picture: three sections through the node of kidney.toml."""

from io import BytesIO

from common import HERE, options
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from PIL import Image

import tcell_fem
from tcell_fem import plot


def main() -> None:
    args = options(__doc__).parse_args()
    study = tcell_fem.load(HERE / "kidney.toml").replace({"output.times": ["2 day"]})
    result = tcell_fem.simulate(study.replace({"solver.rtol": 0.05}) if args.quick else study)
    panels = [
        ("apc_cognate", "Cognate APCs", Normalize(0, 1.2)),
        ("free", "Free T cells, 2 days after release", PowerNorm(0.5, vmin=0)),
        ("release_probability_cognate", "Chance of activation from here", Normalize(0)),
    ]

    figure = Figure(figsize=(9.6, 2.9), dpi=100)
    row = figure.subplots(1, 3, gridspec_kw={"left": 0.01, "right": 0.99, "top": 0.9, "bottom": 0.24, "wspace": 0.08})
    for ax, (name, title, norm) in zip(row, panels, strict=True):
        plot.field_slice(result, name, 0, ax, normal="z", offset=0.0, norm=norm)
        image = ax.images[0]
        label = image.colorbar.ax.get_ylabel()
        image.colorbar.ax.set_visible(False)
        figure.colorbar(image, ax.inset_axes((0.15, -0.12, 0.7, 0.045)), orientation="horizontal", label=label)
        ax.set_title(title)
        ax.set_axis_off()
    row[0].text(0.01, 0.4, "follicle", color="white", ha="center", va="center", size=8)
    row[0].text(0, 0.0, "paracortex", ha="center", va="center", size=9)
    row[0].text(0, -0.4, "hilum", ha="center", va="center", size=9)
    row[0].plot([-0.95, -0.75], [0.6, 0.6], color="black", lw=1.5, scalex=False, scaley=False, clip_on=False)
    row[0].text(-0.85, 0.56, "0.2 mm", ha="center", va="top", size=8)
    row[1].plot(*study.cells.release[:2], "k+")

    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    args.out.mkdir(parents=True, exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(256).save(args.out / "kidney.png", optimize=True)
    cognate, left = result.outcomes["cognate"], result.exit_by_patch["hilum"]
    print(f"Of the cells released at the cross, {cognate.probability:.0%} activate and {left.probability:.0%} exit.")


if __name__ == "__main__":
    main()
