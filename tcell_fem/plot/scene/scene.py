"""What the view knows of one node: its surfaces, and its fields at the points of two grids."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.model import Study
from tcell_fem.plot.movie import MAX_FRAMES, PANELS
from tcell_fem.plot.places import ways_out
from tcell_fem.plot.quantities import ceiling, quantity, rings
from tcell_fem.plot.scene.grid import Grid
from tcell_fem.plot.scene.layers import layers
from tcell_fem.plot.scene.packing import packed_field
from tcell_fem.plot.slices import chosen_plane
from tcell_fem.plot.style import duration, length_unit, spread
from tcell_fem.plot.surfaces import MOST_TRIANGLES
from tcell_fem.results.fields import MEAN_TIME, PROBABILITY, Fields
from tcell_fem.results.types import NodeFields, Result, percent

# For all nodes together. The points set the time that the view takes, and the values its size.
_MOST_POINTS, _MOST_RADII = 45_000, 4096
_MOST_VALUES = 3.6e6, 0.9e6  # on the finer grid, and on that of the single stages
_FEWEST_POINTS = 200  # which, with hundreds of stages, takes fewer snapshots


class _Titled(NamedTuple):
    """A node's fields, which are named as the whole study would name them."""

    study: Study
    fields: Fields


class Scene:
    """Takes the values of each snapshot that it shows. It has an equal share of the page with so many `nodes`."""

    def __init__(self, result: Result, name: str, node: NodeFields, nodes: int) -> None:
        self.node, fields, mesh = node, node.fields, node.fields.mesh
        low, high = mesh.bounds
        self.unit = unit = length_unit(node.study.units, (high - low).max())
        kinds = [*PANELS, *fields.maps], list(fields.names[1:])
        room = _MOST_VALUES[1] / nodes / _FEWEST_POINTS / len(kinds[1])
        self.snapshots = spread(len(fields.times), int(np.clip(room, 1, MAX_FRAMES)))

        normal, offset = chosen_plane(node)
        release = node.study.cells.release
        anchor = np.array(release) if isinstance(release, tuple) else (low + high) / 2
        anchor[normal] = offset
        arrays = len(PANELS) * len(self.snapshots) + len(fields.maps), len(kinds[1]) * len(self.snapshots)
        most = _MOST_RADII if mesh.radial else _MOST_POINTS // nodes
        counts = [int(min(values / nodes / max(n, 1), most)) for values, n in zip(_MOST_VALUES, arrays, strict=True)]
        self.grids = [Grid(mesh, anchor, counts[0], unit)]
        if self.snapshots and counts[1] < counts[0]:
            self.grids.append(Grid(mesh, anchor, counts[1], unit))

        names = [*PANELS, *kinds[1], *fields.maps] if self.snapshots else fields.maps
        self.quantities = {name: quantity(_Titled(result.study, fields), name) for name in names}
        self.grid_of = {name: 0 if name in kinds[0] else len(self.grids) - 1 for name in names}
        self.frames = {name: [self._frame(fields, name, None)] if name in fields.maps else [] for name in names}
        exits = ways_out(result) or ({} if result.sites else {"untagged": result.outcomes["exit"].probability})
        self.fixed = layers(mesh, {k: v for k, v in exits.items() if v > 0}, unit.factor, MOST_TRIANGLES // nodes) | {
            "name": name,
            "unit": unit.name,
            "low": (low * unit.factor).tolist(),
            "high": (high * unit.factor).tolist(),
            "normal": normal,
            "anchor": (np.zeros(3) if mesh.radial else anchor * unit.factor).tolist(),
            "regions": list(mesh.named_regions),
            "grids": [grid.described for grid in self.grids],
        }

    def take(self, fields: Fields, snapshot: int) -> None:
        for name in self.frames.keys() - self.node.fields.maps:
            self.frames[name].append(self._frame(fields, name, snapshot))

    def described(self, most: int) -> dict[str, Any]:
        """For the page's script, with at most so many of the snapshots."""
        fields, kept = self.node.fields, spread(len(self.snapshots), most)
        titles = Counter(shown.title for shown in self.quantities.values())
        listed = [
            {
                "name": name,
                "title": shown.title + f" ({name})" * (titles[shown.title] > 1),
                "label": shown.label,
                "log": shown.log,
                "map": name in fields.maps,
                "continuous": self._continuous(name),
                "error": self._error(name),
                "grid": self.grid_of[name],
                "frames": self.frames[name] if name in fields.maps else [self.frames[name][i] for i in kept],
            }
            for name, shown in self.quantities.items()
        ]
        times = [self._time(self.snapshots[i]) for i in kept]
        return self.fixed | {"fields": listed, "times": times, "saved": len(fields.times)}

    def _frame(self, fields: Fields, name: str, snapshot: int | None) -> dict[str, Any]:
        values = fields.probed(name, self.grids[self.grid_of[name]].probe, snapshot)
        values = values * self.quantities[name].factor
        frame = packed_field(values, rings=rings(fields, name))
        return frame | {"usual": min(frame["usual"], ceiling(name, values))}

    def _continuous(self, name: str) -> bool:
        """Whether it is sure not to jump from one region to the next."""
        study = self.node.study
        if name in self.node.fields.maps and name.startswith((PROBABILITY, MEAN_TIME)):
            return True
        even = all(isinstance(arm.density, float) for arm in study.all_arms)
        return not study.cells.attraction and (even or name == "free")

    def _error(self, name: str) -> str:
        error = self.node.map_error.get(name)
        return f"This map's largest estimated error is {percent(error)}." if error else ""

    def _time(self, snapshot: int) -> dict[str, Any]:
        time = self.node.fields.times[snapshot]
        shown = {"text": duration(self.node.study.units, time), "start": bool(time == 0), "snapshot": snapshot}
        return shown | {"misplaced": misplaced(self.node, snapshot)}


def misplaced(node: Result | NodeFields, snapshot: int) -> str:
    """The error of a snapshot in words, if it was saved."""
    if not node.snapshots:
        return ""
    shares = ", ".join(f"{percent(error)} of the {kind}" for kind, error in node.snapshots[snapshot].error.items())
    return f"Cells estimated to be in the wrong place: {shares}."
