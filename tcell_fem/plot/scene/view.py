"""The view of a result, as a part of its report or as a page of its own."""

import json
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

from tcell_fem.atomic import replacing, writing_to
from tcell_fem.io.suffixes import check_suffix
from tcell_fem.model.circulation import NODE
from tcell_fem.plot.curves import require_result
from tcell_fem.plot.page import template
from tcell_fem.plot.playback import Watcher, play
from tcell_fem.plot.scene.packing import packed
from tcell_fem.plot.scene.scene import Scene
from tcell_fem.results.types import NodeFields, Result

MAX_BYTES = 15_000_000  # of a page
MOST_NODES = 6  # of a circulation
_SCRIPTS = ("unpack.js", "section.js", "colours.js", "panels.js", "controls.js")
_FRAME = 5000  # bytes, for the page about the view


class View:
    """A page that a notebook shows in place, and that works offline."""

    def __init__(self, html: str) -> None:
        self.html = html

    def save(self, path: str | Path) -> None:
        path = Path(path)
        check_suffix(path, "the view is a web page", ".html", ".htm")
        with writing_to(path), replacing(path) as scratch:
            scratch.write_text(self.html, encoding="utf-8")

    def __repr__(self) -> str:
        return "<a 3D view: show it in a notebook, or call its `save` and open the file in a browser>"

    def _repr_html_(self) -> str:
        frame = (
            'title="The node in 3D" sandbox="allow-scripts allow-downloads" style="width:100%;height:800px;border:0"'
        )
        return f'<iframe {frame} srcdoc="{escape(self.html)}"></iframe>'


def view(result: Result) -> View:
    """The report's 3D view alone: the tissue, and a section through any field that moves in space and time."""
    require_result(result)
    return View(template("scene/page.html.jinja").render(view=embedded(scenes_of(result), MAX_BYTES - _FRAME)))


def scenes_of(result: Result, *others: Watcher) -> list[Scene]:
    """One for each node. The `others` watch the study's own node in the same pass."""
    own = NodeFields(result.study.nodes[NODE], result.fields, result.snapshots, result.map_error)
    nodes = [(NODE, own), *result.copies.items()][:MOST_NODES]
    scenes = [Scene(result, name, node, len(nodes)) for name, node in nodes]
    for scene in scenes:
        play(scene.node.fields, scene, *others if scene.node is own else ())
    return scenes


def embedded(scenes: list[Scene], room: int) -> str:
    """HTML of at most `room` bytes. Rough fields deflate badly, and then it shows fewer of their snapshots."""
    library = files("plotly").joinpath("package_data/plotly.min.js").read_bytes()
    parts: dict[str, Any] = {
        "library": packed(library),
        "licence": library[: library.find(b"*/") + 2].decode(),
        "script": "\n".join(files(__package__).joinpath(name).read_text(encoding="utf-8") for name in _SCRIPTS),
    }
    most = max(len(scene.snapshots) for scene in scenes)
    while True:
        data = json.dumps([scene.described(most) for scene in scenes], allow_nan=False, separators=(",", ":"))
        html = template("scene/view.html.jinja").render(data=data.replace("<", "\\u003c"), **parts)
        if most <= 1 or len(html.encode()) <= room:
            return html
        most = most * 3 // 4
