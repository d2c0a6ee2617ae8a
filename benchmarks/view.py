"""What the 3D view costs: the time of `plot.view` on a result folder, and the size of the report that holds it."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import tcell_fem

EXAMPLES = Path(__file__).parents[1] / "examples"


def seconds(folder: Path) -> float:
    """On a freshly loaded result, so that nothing is at hand from the other figures."""
    result = tcell_fem.load_result(folder)
    start = time.perf_counter()
    tcell_fem.plot.view(result)
    return time.perf_counter() - start


def main() -> None:
    usual = [EXAMPLES / f"{name}.toml" for name in ("mouse", "lymph_node", "kidney")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", type=Path, default=usual, help="study files or result folders")
    print("| study | unknowns | snapshots | seconds | report, MB |\n|---|---|---|---|---|")
    for source in parser.parse_args().sources:
        with tempfile.TemporaryDirectory() as scratch:
            folder = source if source.is_dir() else Path(scratch) / "result"
            result = tcell_fem.load_result(folder) if source.is_dir() else tcell_fem.run(tcell_fem.load(source), folder)
            taken, size = statistics.median(seconds(folder) for _ in range(3)), (folder / "report.html").stat().st_size
            counts = f"{result.mesh.dofs:,} | {len(result.fields.times)}"
            print(f"| {source.stem} | {counts} | {taken:.2f} | {size / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    main()
