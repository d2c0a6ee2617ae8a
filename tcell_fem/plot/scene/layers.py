"""The translucent surfaces of the view, each with its line in the key."""

from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from tcell_fem.analysis.fields import FieldMesh
from tcell_fem.analysis.results import percent
from tcell_fem.plot.places import patch_colours, region_colours
from tcell_fem.plot.scene.packing import packed
from tcell_fem.plot.surfaces import NONE, surfaces_of

_MOST_LAYERS = 12  # of regions, and of patches; the smallest of any more are joined
_WALL, _JOINED = "#8d99a6", "#555555"
_LOOKS = {  # of the surface, and of its line in a section
    "wall": {"opacity": 0.16, "width": 1.5},
    "region": {"opacity": 0.25, "width": 1.5},
    "patch": {"opacity": 0.5, "width": 4},
}


def layers(mesh: FieldMesh, exits: dict[str, float], factor: float, most: int) -> dict[str, Any]:
    """An interface takes the colour of the region with less area. `exits` has the share of cells by each patch."""
    found = surfaces_of(mesh).simplified(most)
    a, b, c = found.points[found.triangles.T]
    areas, inside = np.linalg.norm(np.cross(b - a, c - a), axis=1), found.outer != NONE
    regions, patches = region_colours(mesh), patch_colours(mesh)
    bounding = np.bincount(np.append(found.inner, found.outer[inside]), np.append(areas, areas[inside]), len(regions))
    on_wall = np.bincount(found.inner[~inside], areas[~inside], len(regions))
    inner_area = bounding - on_wall

    def leaving(name: str, shown: str) -> str:
        return f"{shown} ({percent(min(exits[name], 1)).removesuffix(' or more')} leave)" if name in exits else shown

    key: list[dict[str, Any]] = [{"name": leaving("untagged", "wall"), "colour": _WALL, **_LOOKS["wall"]}]
    layer = np.zeros(len(areas), dtype=np.uint8)
    # The region that has most of the wall is shown by it; the others show their part of it in their own colours.
    outermost = on_wall.argmax()
    inner_area[outermost] = np.inf
    owners = np.where(inside & (inner_area[found.outer] < inner_area[found.inner]), found.outer, found.inner)
    owners[(owners == outermost) | (found.patches != NONE)] = NONE
    for kind, colours, places in (("region", regions, owners), ("patch", patches, found.patches)):
        sizes = np.bincount(places[places != NONE], areas[places != NONE], len(colours))
        largest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        groups = [[place] for place in np.sort(largest[:_MOST_LAYERS])] + [largest[_MOST_LAYERS:].tolist()]
        for group in filter(None, groups):
            name, colour = list(colours.items())[group[0]]
            shown = leaving(name, f"patch {name}") if kind == "patch" else f"region {name}"
            if group[1:]:
                shown, colour = f"{len(group):,} smaller {'patches' if kind == 'patch' else 'regions'}", _JOINED
            layer[np.isin(places, group)] = len(key)
            key.append({"name": shown, "colour": to_hex(colour), **_LOOKS[kind]})
    if len(regions) > 1:
        key[0]["name"] += f", and region {list(regions)[outermost]}"
    low = mesh.bounds[0]
    return {
        "layers": key,
        "points": packed(((found.points - low) * factor).astype("<f4")),
        "triangles": packed(np.column_stack([found.triangles, found.inner, found.outer, layer]).astype("<i4")),
    }
