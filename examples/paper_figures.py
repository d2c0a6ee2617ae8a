"""Redraw the ten computed figures of "First Passage Times to T cell activation" (Wong, Cho, D'Orsogna and Chou).

Points are finite elements on the radial mesh, and curves are the eigenmode series. The largest relative disagreement
at the points is printed for each figure. The exit code is 1 if any exceeds the tolerance.
"""

import sys
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from common import COLOURS, GREY, HERE, options, save
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from paper_layouts import FIGURES, LABELS, SEARCHERS, Layout, caption

import tcell_fem
from tcell_fem import Study, reference

RTOL = 1e-6  # asked of the solver, and by default of the agreement
POINTS, CURVE_POINTS = 8, 70

Settings = tuple[tuple[str, Any], ...]
Columns = dict[str, np.ndarray]


@cache
def study_of(file: str, settings: Settings) -> Study:
    return tcell_fem.load(HERE / file).replace(
        {"geometry.shape": "radial", "solver.rtol": RTOL, "output.times": [], **dict(settings)}
    )


@cache
def elements(file: str, settings: Settings, key: str, values: tuple[float, ...]) -> Columns:
    study = study_of(file, settings)
    if key == SEARCHERS:
        return _columns(study, tcell_fem.simulate(study.replace({key: values})).first_of)
    table = tcell_fem.sweep(study, {key: values})
    return {
        "probability": table["cognate.probability"],
        "mean_time": table["cognate.mean_time"] * study.units.hours,
        **({"specificity": table["specificity"]} if "specificity" in table.columns else {}),
    }


@cache
def series(file: str, settings: Settings, key: str, values: tuple[float, ...]) -> Columns:
    study = study_of(file, settings)
    if key == SEARCHERS:
        return _columns(study, [reference.first_of(study, int(searchers)) for searchers in values])
    rows = [reference.series_statistics(study.replace({key: value})).outcomes for value in values]
    columns = _columns(study, [row["cognate"] for row in rows])
    if "noncognate" in rows[0]:
        mistaken = np.array([row["noncognate"].probability for row in rows])
        columns["specificity"] = columns["probability"] / (columns["probability"] + mistaken)
    return columns


def _columns(study: Study, rows: Sequence[Any]) -> Columns:
    factors = {"probability": 1.0, "mean_time": study.units.hours, "std_time": study.units.hours}
    return {name: factor * np.array([getattr(row, name) for row in rows]) for name, factor in factors.items()}


def redraw(layout: Layout, quick: bool) -> tuple[Figure, float]:
    """The figure, and the largest relative difference between a point and the series."""
    points = layout.axis.values(3 if quick else POINTS)
    curve = points if quick else layout.axis.values(CURVE_POINTS)
    columns = list(product(layout.quantities, layout.columns))
    figure = Figure(figsize=(max(3.7 * len(columns), 8.5), 2.7 * len(layout.rows) + 1.1), layout="constrained")
    gaps = []
    panels = figure.subplots(len(layout.rows), len(columns), sharex=True, squeeze=False)
    for ax, (row, (name, column)) in zip(panels.flat, product(layout.rows, columns), strict=True):
        for (line, colour), (variant, (dashes, marker)) in product(_coloured(layout), _dashed(layout)):
            case = layout.study, tuple((layout.fixed | row | column | line | variant).items()), layout.axis.key
            found = elements(*case, points)[name]
            gaps.append(np.abs(found / series(*case, points)[name] - 1).max())
            ax.plot(curve, series(*case, curve)[name], dashes, color=colour, lw=1.2)
            ax.plot(points, found, marker, color=colour, ms=4.5, mfc="white")
        wide = name in layout.log and ax.dataLim.ymax > 20 * ax.dataLim.ymin
        ax.set(xscale="log" if layout.axis.log else "linear", yscale="log" if wide else "linear")
        ax.set_title(caption(row | column), fontsize="medium")
        ax.set_ylabel(LABELS[name])
        ax.spines[["top", "right"]].set_visible(False)
    for ax in panels[-1]:
        ax.set_xlabel(layout.axis.label)
    figure.suptitle(layout.title)
    keys = _legend(layout)
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure, float(np.max(gaps))


def _coloured(layout: Layout) -> list[tuple[dict[str, Any], str]]:
    return list(zip(layout.lines, COLOURS, strict=True))


def _dashed(layout: Layout) -> list[tuple[dict[str, Any], tuple[str, str]]]:
    return list(zip(layout.variants, [("-", "o"), (":", "s")], strict=False))


def _legend(layout: Layout) -> list[Line2D]:
    keys = [Line2D([], [], color=colour, lw=4, label=caption(line)) for line, colour in _coloured(layout)]
    for variant, (dashes, marker) in _dashed(layout):
        suffix = f", {caption(variant)}" if variant else ""
        keys.append(Line2D([], [], color=GREY, ls=dashes, label=f"series{suffix}"))
        keys.append(Line2D([], [], color=GREY, ls="", marker=marker, mfc="white", label=f"elements{suffix}"))
    return keys


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--tolerance", type=float, default=RTOL, help="default: %(default)g")
    args = parser.parse_args()
    gaps = []
    for number, layout in FIGURES.items():
        figure, gap = redraw(layout, args.quick)
        save(figure, args.out / f"figure_{number:02}.png")
        print(f"figure {number:2}  {gap:.1e}  {layout.title}", flush=True)
        gaps.append(gap)
    agreed = sum(gap <= args.tolerance for gap in gaps)
    print(f"{agreed} of {len(gaps)} figures agree with the series to within {args.tolerance:g}.")
    sys.exit(0 if agreed == len(gaps) else 1)


if __name__ == "__main__":
    main()
