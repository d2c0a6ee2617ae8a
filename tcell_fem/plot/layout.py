"""Panels composed into a figure, and a figure as the bytes of its file."""

from collections.abc import Callable, Sequence
from io import BytesIO

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tcell_fem.io.own_pictures import MARK
from tcell_fem.plot.style import drawing

WIDTH = 11.4  # inches
FORMATS = ("pdf", "svg", "png")
_PRINT_DPI = 300  # of a PNG, and of the pixels within a PDF or an SVG


@drawing()
def composed(
    panels: Sequence[Callable[[Axes], Axes]],
    *,
    columns: int = 2,
    height: float = 4.0,
    left: float = 0.9,
    right: float = 0.15,
    top: float = 0.4,
    gap: float = 1.0,
) -> Figure:
    """Margins are in inches, and fixed because automatic layout draws everything twice."""
    rows, width = -(-len(panels) // columns), (WIDTH - left - right - (columns - 1) * gap) / columns
    figure, tall = Figure(figsize=(WIDTH, rows * height), dpi=100), rows * height
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)  # which measures the legends
    for place, draw in enumerate(panels):
        row, column = divmod(place, columns)
        x, y = left + column * (width + gap), (rows - 1 - row) * height + 0.65
        draw(figure.add_axes((x / WIDTH, y / tall, width / WIDTH, (height - 0.65 - top) / tall)))
    return figure


@drawing()
def printed(figure: Figure, format: str) -> bytes:
    """For a paper."""
    figure.savefig(buffer := BytesIO(), format=format, dpi=_PRINT_DPI, metadata={"Creator": MARK})
    return buffer.getvalue()


@drawing()
def rendered(figure: Figure) -> bytes:
    """As a PNG for the screen."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return encoded(Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB"))


def encoded(image: Image.Image) -> bytes:
    buffer, info = BytesIO(), PngInfo()
    info.add_text("Software", MARK)
    image.save(buffer, "PNG", compress_level=3, pnginfo=info)
    return buffer.getvalue()
