"""The options and the saving of figures that the example scripts share."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

HERE = Path(__file__).parent
COLOURS = ("#0072B2", "#D55E00", "#009E73")
GREY = "#6b6b6b"


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results/examples"), metavar="DIR", help="folder for figures")
    parser.add_argument("--quick", action="store_true", help="use fewer points or a looser tolerance")
    return parser


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
