"""In a real slab of a node, does it matter that T cells enter by blood vessels and leave by the medulla?

--data  a folder with four of CytoMAP's cell tables (MIT), in µm: github.com/DrStoltzfus/CytoMAP at 5a6b138,
        Tests/test_data/3D/500um Thick Steady State Lymph Node/

  export_Statistics_BloodVessels__CD31High.csv  entry: all CD31-high vessels, not only high endothelial venules
  export_Statistics_Myeloid__SC_Medulla.csv     egress: myeloid cells that are high in LYVE-1, along one side
  export_Statistics_Myeloid__RescDC1.csv        taken as the cognate APCs
  export_Statistics_Myeloid__RescDC2.csv        taken as the non-cognate APCs

None of these traces the sinuses, so the density of the SC_Medulla cells stands for them. The rate of egress is assumed.
The slab is the hull of its vessels, and its wall reflects, since most of that is where the node was cut.
"""

from pathlib import Path

import numpy as np
from common import COLOURS, GREY, HERE, options, save
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import tcell_fem
from tcell_fem import Study, plot

TABLES = {
    "vessels": "export_Statistics_BloodVessels__CD31High.csv",
    "medulla": "export_Statistics_Myeloid__SC_Medulla.csv",
    "cognate": "export_Statistics_Myeloid__RescDC1.csv",
    "noncognate": "export_Statistics_Myeloid__RescDC2.csv",
}
EGRESS = "1 / (13.5 h)"  # of free cells, over the slab. They are mostly bound, so they stay far longer than that
CHANCE = "release_probability_cognate"


def slab(folder: Path, bandwidth: str) -> Study:
    """The rates of lymph_node.toml, in the measured tissue."""
    density = {name: {"cells": folder / file, "unit": "um", "bandwidth": bandwidth} for name, file in TABLES.items()}
    return tcell_fem.load(HERE / "lymph_node.toml").replace(
        {
            "geometry": {"hull": folder / TABLES["vessels"], "unit": "um"},
            "boundary.kappa": 0,
            "cells.release": density["vessels"],
            "cells.egress": {**density["medulla"], "mean": EGRESS},
            "apc.cognate": density["cognate"],
            "apc.noncognate": density["noncognate"],
        }
    )


def draw_cells(folder: Path, ax: Axes) -> None:
    layers = [
        ("vessels", "vessels", "0.75"),
        ("cognate", "cognate APCs", COLOURS[0]),
        ("medulla", "medulla", COLOURS[1]),
    ]
    for name, label, colour in layers:
        cells = np.genfromtxt(folder / TABLES[name], delimiter=",", names=True)
        ax.plot(cells["Position_X"] / 1000, cells["Position_Y"] / 1000, ".", ms=2.5, mew=0, color=colour, label=label)
    ax.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal", title="The cells, seen along z")


def draw_chances(chances: dict[str, float], ax: Axes) -> None:
    bars = ax.barh(list(chances), list(chances.values()), color=[COLOURS[2], GREY, GREY], height=0.6)
    ax.bar_label(bars, fmt="%.3f", padding=3)
    ax.invert_yaxis()
    ax.margins(x=0.25)
    ax.set(xlabel="activation probability P*", title="Where cells enter and leave")


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--bandwidth", default="60 um", help="of the kernel densities; default: %(default)s")
    args = parser.parse_args()
    try:
        study = slab(args.data.resolve(), args.bandwidth).replace({"solver.rtol": 0.03 if args.quick else 0.003})
        real = tcell_fem.statistics(study).outcomes
        leave_anywhere = tcell_fem.statistics(study.replace({"cells.egress": EGRESS})).outcomes
        maps = tcell_fem.sensitivity(study)
    except tcell_fem.InputError as error:
        parser.exit(2, f"{error}\n")
    cognate = real["cognate"]
    enter_anywhere = maps.fields.integral(CHANCE) / maps.fields.mesh.weights.sum()
    chances = {
        "in by vessels,\nout by medulla": cognate.probability,
        "in anywhere,\nout by medulla": enter_anywhere,
        "in by vessels,\nout anywhere": leave_anywhere["cognate"].probability,
    }

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    draw_cells(args.data, left)
    plot.field_slice(maps, CHANCE, ax=middle, normal="z")
    draw_chances(chances, right)
    figure.legend(loc="outside lower left", ncols=3, markerscale=8, frameon=False)
    save(figure, args.out / "slab.png")

    print(
        f"Of the cells that enter by the vessels, {cognate.probability:.1%} activate, after "
        f"{cognate.mean_time * study.units.hours:.0f} h on average, and {real['exit'].probability:.1%} leave by the "
        f"medulla. If they entered anywhere, {enter_anywhere:.1%} would activate; with the same "
        f"mean rate of egress everywhere, {leave_anywhere['cognate'].probability:.1%} would, and "
        f"{leave_anywhere['exit'].probability:.1%} would leave."
    )


if __name__ == "__main__":
    main()
