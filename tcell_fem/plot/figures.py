"""The composed figures that the commands save."""

from collections.abc import Callable, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tcell_fem.analysis.results import Result
from tcell_fem.analysis.sensitivity import Sensitivity
from tcell_fem.ensembles.sweep import Sweep
from tcell_fem.plot import curves, parameters, radial
from tcell_fem.plot.quantities import WithFields
from tcell_fem.plot.slices import field_slice, plane

WIDTH = 11.4  # inches
STYLE: Any = {"axes.titley": 1.02}  # spares each title a search for what it might overlap
_MOST_ARMS = 4
_FLAT = 1e-6  # densities that differ by less are equal
_INSET = 0.02  # of the depth, since a section at the very end of the domain shows next to nothing
_MARK = "tcell-fem"


def flux_figure(result: Result) -> bytes:
    return composed([partial(curves.flux, result), partial(curves.cumulative, result)])


def residence_figure(result: Result) -> bytes:
    return composed([partial(curves.residence, result)], columns=1, height=3.4, right=3.2)


def occupancy_figure(result: Result) -> bytes:
    return composed([partial(curves.occupancy, result, arm=name) for name in _arms(result)])


def profiles_figure(result: Result) -> bytes:
    return composed([partial(draw, result, "free") for draw in (radial.profiles, radial.radius_time)], right=1.0)


def maps_figure(result: WithFields) -> bytes:
    """What the adjoint says of each place, and the APC densities that vary."""
    names = [f"{kind}_{result.study.focus}" for kind in ("release_probability", "release_mean_time", "gain")]
    uneven = [f"apc_{arm.name}" for arm in result.study.all_arms if not isinstance(arm.density, float)]
    names = [name for name in names if name in result.fields.maps] + uneven[:3] or [f"apc_{result.study.focus}"]
    panels = [partial(field_slice, result, name, None, offset=map_offset(result, name)) for name in names]
    return composed(panels, columns=3, height=3.3, right=1.1, gap=1.75)


def map_offset(result: WithFields, name: str) -> float | None:
    """Where to cut a map: through the peak of its arm's APCs, if the usual section would miss that cluster."""
    if name.startswith("gain_"):  # which is greatest about the release
        return None
    fields, section = result.fields, plane(result)
    arm = name.removeprefix("apc_") if name.startswith("apc_") else result.study.focus
    density = fields.values(f"apc_{arm}")
    halfway = (density.min() + density.max()) / 2
    if fields.mesh.radial or not np.nanmax(section.probe(density)) < halfway * (1 - _FLAT):
        return None
    heights = fields.mesh.points[:, section.normal]
    peak = heights[density >= density.max() * (1 - _FLAT)]
    margin = _INSET * np.ptp(heights)
    return float(np.clip(np.quantile(peak, 0.5, method="lower"), heights.min() + margin, heights.max() - margin))


def sensitivity_figure(result: Result | Sensitivity) -> bytes:
    return composed([partial(parameters.sensitivity, result)], columns=1, height=4.2, left=3.2, right=1.5)


def is_ours(path: Path) -> bool:
    """Whether a file is one of these pictures, and so may be drawn over."""
    try:
        with Image.open(path) as image:
            return image.info.get("Software") == _MARK
    except OSError:
        return False


def sweep_figure(table: Sweep) -> bytes:
    return composed(
        [partial(parameters.sweep, table, f"{table.study.focus}.{key}") for key in ("probability", "mean_time")]
    )


def _arms(result: WithFields) -> list[str]:
    return sorted((arm.name for arm in result.study.all_arms), key=lambda name: name != result.study.focus)[:_MOST_ARMS]


def composed(
    panels: Sequence[Callable[[Axes], Axes]],
    *,
    columns: int = 2,
    height: float = 4.0,
    left: float = 0.9,
    right: float = 0.3,
    top: float = 0.4,
    gap: float = 1.0,
) -> bytes:
    """Panels as a PNG. Margins are in inches, and fixed because automatic layout draws everything twice."""
    rows = -(-len(panels) // columns)
    figure, width = (
        Figure(figsize=(WIDTH, rows * height), dpi=100),
        (WIDTH - left - right - (columns - 1) * gap) / columns,
    )
    for place, draw in enumerate(panels):
        row, column = divmod(place, columns)
        bottom = (rows - 1 - row) * height + 0.65
        draw(
            figure.add_axes(
                (
                    (left + column * (width + gap)) / WIDTH,
                    bottom / (rows * height),
                    width / WIDTH,
                    (height - 0.65 - top) / (rows * height),
                )
            )
        )
    return rendered(figure)


def rendered(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return encoded(Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB"))


def encoded(image: Image.Image) -> bytes:
    buffer, info = BytesIO(), PngInfo()
    info.add_text("Software", _MARK)
    image.save(buffer, "PNG", compress_level=3, pnginfo=info)
    return buffer.getvalue()
