"""What the 3D view costs: the time that it adds to a report, that of `plot.view` alone, and the report's size."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from typer.testing import CliRunner

import tcell_fem
from tcell_fem.cli import app
from tcell_fem.plot import playback, report

EXAMPLES = Path(__file__).parents[1] / "examples"
REPEATS = 5


def seconds(job: Callable[[Path], Any], folder: Path) -> float:
    start = time.perf_counter()
    job(folder)
    return time.perf_counter() - start


def redraw(folder: Path) -> None:
    CliRunner().invoke(app, ["report", str(folder)], catch_exceptions=False)


def redraw_without_the_view(folder: Path) -> None:
    def no_scenes(result: tcell_fem.Result, *others: playback.Watcher) -> list[Any]:
        playback.play(result.fields, *others)
        return []

    with mock.patch.multiple(report, scenes_of=no_scenes, embedded=lambda *_: ""):
        redraw(folder)


def view_alone(folder: Path) -> None:
    tcell_fem.plot.view(tcell_fem.load_result(folder))


def main() -> None:
    usual = [EXAMPLES / f"{name}.toml" for name in ("mouse", "lymph_node", "kidney")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", type=Path, default=usual, help="study files, or result folders to redraw")
    print("| study | unknowns | snapshots | seconds added | seconds alone | report, MB |\n|---|---|---|---|---|---|")
    for source in parser.parse_args().sources:
        with tempfile.TemporaryDirectory() as scratch:
            folder = source if source.is_dir() else Path(scratch) / "result"
            result = tcell_fem.load_result(folder) if source.is_dir() else tcell_fem.run(tcell_fem.load(source), folder)
            pairs = [(seconds(redraw_without_the_view, folder), seconds(redraw, folder)) for _ in range(REPEATS)]
            added = statistics.median(whole - rest for rest, whole in pairs)
            alone = statistics.median(seconds(view_alone, folder) for _ in range(REPEATS))
            counts, size = f"{result.mesh.dofs:,} | {len(result.fields.times)}", (folder / "report.html").stat().st_size
            print(f"| {source.stem} | {counts} | {added:.1f} | {alone:.1f} | {size / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    main()
