"""The translucent surfaces of the view, each with its line in the key."""

from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from tcell_fem.arrays import Array
from tcell_fem.plot.places import patch_colours, region_colours, share
from tcell_fem.plot.scene.packing import packed
from tcell_fem.plot.surfaces import NONE, Surfaces, surfaces_of
from tcell_fem.results.fields import FieldMesh

_MOST_LAYERS = 12  # of regions, and of patches; the smallest of any more are joined
_WALL, _JOINED = "#8d99a6", "#555555"
_OPACITY = {"wall": 0.15, "region": 0.3, "patch": 0.6}
_WIDE = 0.3  # of the wall's area: a surface with more would hide the rest, and is as faint as the wall
_LINE = {"wall": 1.5, "region": 1.5, "patch": 4}  # pixels, in a section


def layers(mesh: FieldMesh, exits: dict[str, float], factor: float, most: int) -> dict[str, Any]:
    """At most so many triangles, with lengths times `factor`. `exits` has each patch's share of the cells."""
    found = surfaces_of(mesh).simplified(most)
    areas, regions = found.areas, region_colours(mesh)
    owners, outermost = _owners(found, len(regions))

    def leaving(name: str) -> str:
        return f" ({share(exits[name])} leave)" if name in exits else ""

    wall = "wall" + leaving("untagged") + f", and region {list(regions)[outermost]}" * (len(regions) > 1)
    parts = [(wall, _WALL, "wall", (owners == NONE) & (found.patches == NONE))]
    for kind, colours, places in (("region", regions, owners), ("patch", patch_colours(mesh), found.patches)):
        sizes = np.bincount(places[places != NONE], areas[places != NONE], len(colours))
        largest, named = np.argsort(-sizes, kind="stable"), list(colours.items())
        for place in np.sort(largest[:_MOST_LAYERS]):
            name, colour = named[place]
            parts.append((f"{kind} {name}" + leaving(name) * (kind == "patch"), to_hex(colour), kind, places == place))
        others = largest[_MOST_LAYERS:]
        parts.append((f"every smaller {kind} ({len(others):,})", _JOINED, kind, np.isin(places, others)))

    key, layer = list[dict[str, Any]](), np.zeros(len(areas), dtype=int)
    for name, colour, kind, chosen in (part for part in parts if part[3].any()):
        layer[chosen], wide = len(key), areas[chosen].sum() > _WIDE * areas[found.outer == NONE].sum()
        key.append(
            {"name": name, "colour": colour, "opacity": _OPACITY["wall" if wide else kind], "width": _LINE[kind]}
        )
    return {
        "layers": key,
        "points": packed(((found.points - mesh.bounds[0]) * factor).astype("<f4")),
        "triangles": packed(np.column_stack([found.triangles, found.inner, found.outer, layer]).astype("<i4")),
    }


def _owners(found: Surfaces, count: int) -> tuple[Array, int]:
    """The region whose colour each triangle has, and the one that has most of the wall and is shown by that alone.

    An interface belongs to the side that has less interface in all, such as a follicle.
    """
    areas, within = found.areas, found.outer != NONE
    outermost = int(np.bincount(found.inner[~within], areas[~within], count).argmax())
    bounding = np.bincount(np.append(found.inner[within], found.outer[within]), np.tile(areas[within], 2), count)
    bounding = np.where(np.arange(count) == outermost, np.inf, bounding)
    owners = np.where(within & (bounding[found.outer] < bounding[found.inner]), found.outer, found.inner)
    return np.where((owners == outermost) | (found.patches != NONE), NONE, owners), outermost
