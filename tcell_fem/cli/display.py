"""Results as short tables in the terminal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tcell_fem.analysis.sensitivity import Sensitivity, ranked
from tcell_fem.cli.messages import printable
from tcell_fem.model import Units
from tcell_fem.results.types import Result, Statistics, with_error

if TYPE_CHECKING:
    from tcell_fem.analysis.verify import Verification
    from tcell_fem.ensembles.results import Fit, Uncertainty

_BAR = 12  # characters on each side of a bar's axis


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, heading in enumerate(head):
        grid.add_column(Text(heading), justify="right" if place and heading else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 200
    console.print(grid)
    print()


def statistics(result: Statistics) -> None:
    for head, *rows in result.tables():
        table(head, rows)
    units = result.study.units
    if result.specificity is not None:
        print(f"Specificity: {result.specificity:.6g}")
    for name, time in result.contact_time.items():
        if time and name != result.study.focus:
            print("Mean {} contact: {} ({} h)".format(name, *_times(time, units)))
    for sentence in result.seen():
        print(printable(sentence))
    print(f"Times are in units of {printable(units.time)}; ± is the estimated error on {result.mesh.dofs:,} unknowns.")
    if isinstance(result, Result):
        stepping = result.stepping
        print(f"{stepping.steps} steps of the {stepping.method} system; mass balances to {stepping.mass_defect:.0e}.")


def captioned(result: "Fit | Uncertainty | Verification") -> None:
    for head, *rows in result.tables():
        table(head, rows)
    print(printable(result.caption))


def sensitivity(result: Sensitivity) -> None:
    for name, elasticities in result.elasticities.items():
        if not (rows := ranked(elasticities)):
            print(f"Nothing activates by {name}, so it has no sensitivities.\n")
            continue
        largest = max(abs(row[1]) for row in rows) or 1.0
        cells = [[key, _signed(p), _bar(p / largest), _signed(t)] for key, p, t in rows]
        table([f"{name}: parameter", "d ln P*/d ln θ", "", "d ln τ*/d ln θ"], cells)


def mesh(summary: dict[str, Any], units: Units) -> None:
    quality, source = summary["quality"], summary["source_cells"]
    rows = [
        ["volume", f"{summary['volume']:.6g}"],
        ["wall area", f"{summary['wall_area']:.6g}"],
        ["extent", " × ".join(f"{side:.4g}" for side in summary["extent"])],
        ["from", ", ".join(f"{side:.4g}" for side in summary["bounds"][0])],
        ["pieces", str(summary["pieces"])],
        ["tetrahedra", f"{summary['cells']:,}" + (", curved" if summary["curved"] else "")],
        *([["refined from", f"{source:,} as imported"]] if source and source != summary["cells"] else []),
        ["quality (1 is regular)", f"worst {quality['min']:.2g}, median {quality['median']:.2g}"],
        ["smallest dihedral angle", f"{quality['min_dihedral_degrees']:.2g}°"],
        ["data", ", ".join(summary["data"]) or "none"],
    ]
    table([f"lengths in units of {units.length}", ""], rows)
    for kind, parts, count, size in (("region", "regions", "cells", "volume"), ("patch", "patches", "faces", "area")):
        rows = [
            [
                p["name"] or ("–" if p["tag"] else "untagged"),
                ", ".join(map(str, p.get("tags", [p["tag"]]))),
                f"{p[count]:,}",
                f"{p[size]:.6g}",
            ]
            for p in summary[parts]
        ]
        headers = [kind, "tag", "tetrahedra" if kind == "region" else count, size]
        if "voxels" in summary[parts][0]:
            headers += ["voxels", "their volume"]
            rows = [
                [*row, f"{p['voxels']:,}", f"{p['voxel_volume']:.6g}"]
                for row, p in zip(rows, summary[parts], strict=True)
            ]
        table(headers, rows)


def _times(time: float | None, units: Units) -> list[str]:
    return [with_error(time, None), with_error(time and time * units.hours, None)]


def _signed(value: float) -> str:
    return f"{round(value, 4) + 0.0:+.4f}"


def _bar(fraction: float) -> str:
    bar = "█" * round(abs(fraction) * _BAR)
    return f"{bar if fraction < 0 else '':>{_BAR}}│{bar if fraction > 0 else ''}"
