"""Saved fields: densities of cells at each snapshot, and maps that do not depend on time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.fem.quadrature.rules import quadrature
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.jacobian import measure, tangents
from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.tags import Tags
from tcell_fem.mesh.tet_mesh import UNTAGGED
from tcell_fem.model import Arm
from tcell_fem.model.section import suggestion

PROBABILITY, MEAN_TIME = "release_probability_", "release_mean_time_"  # the maps of an arm, with its name appended
ON_THE_WALL = 1e-4  # of an element's largest chance: with less, both fields vanish, and their ratio is the nodes' limit


class Store(Protocol):
    """Arrays by path: a dict, or an HDF5 file."""

    def __getitem__(self, path: str, /) -> Any: ...

    def __setitem__(self, path: str, values: Array, /) -> None: ...


def group_of(node: int) -> str:
    """What the paths of a node's arrays begin with. The study's own node is the first."""
    return f"copies/{node}/" if node else ""


def snapshot_path(snapshot: int, name: str, group: str = "") -> str:
    return f"{group}snapshots/{snapshot}/{name}"


def map_path(name: str, group: str = "") -> str:
    return f"{group}maps/{name}"


def stage_names(arm: Arm) -> list[str]:
    return [f"{arm.name}_{stage}" for stage in range(1, arm.stages + 1)]


@dataclass(frozen=True, eq=False)
class Probe:
    """Interpolation at fixed points, for as many fields as wanted. Points outside the domain give NaN."""

    elements: Array  # (...): the one that holds each point
    nodes: Array  # (..., nodes of an element)
    weights: Array  # likewise

    def __call__(self, values: Array) -> Array:
        return (self._matrix @ values[: self._matrix.shape[1]]).reshape(self.elements.shape)[()]

    @property
    def inside(self) -> Array:
        return ~np.isnan(self.weights[..., 0])

    def where(self, chosen: Array) -> "Probe":
        """At some of the points."""
        return Probe(self.elements[chosen], self.nodes[chosen], self.weights[chosen])

    @cached_property
    def _matrix(self) -> csr_array:
        starts = np.arange(self.elements.size + 1) * self.nodes.shape[-1]
        shape = self.elements.size, self.nodes.max(initial=0) + 1
        return csr_array((self.weights.ravel(), self.nodes.ravel(), starts), shape)


@dataclass(frozen=True, eq=False)
class FieldMesh:
    """Ten-node tetrahedra; or, for a radial study, runs of evenly spaced points along the x axis.

    Elements of a higher degree are listed too, with the same nodes: the ten-node cells are their parts.
    A node is repeated where an APC density or the attraction jumps, so that the fields can jump with it.
    """

    points: Array  # (nodes, 3)
    cells: Array  # (cells, nodes of a cell)
    regions: Array  # (cells,)
    weights: Array  # (nodes,): the integral of a field over the domain is its dot product with these
    radial: bool
    elements: Array | None = None  # (elements, nodes of an element), in the order of `lagrange`
    # The next three are empty for a folder that was saved without them.
    patches: Array | None = None  # (elements, 4): the tag of the face opposite each vertex, if the wall has any
    region_names: dict[str, int] = field(default_factory=dict)
    patch_names: dict[str, int] = field(default_factory=dict)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of the box about the domain."""
        radius = np.full(3, self.points.max())
        return (-radius, radius) if self.radial else (self.points.min(axis=0), self.points.max(axis=0))

    @property
    def curved(self) -> bool:
        return bool(self._locator.curved.any())

    @property
    def element_nodes(self) -> Array:
        return self.cells if self.elements is None else self.elements

    @property
    def element_regions(self) -> Array:
        return self.regions[:: len(self.cells) // len(self.element_nodes)]

    @cached_property
    def named_regions(self) -> dict[str, list[int]]:
        """The tags of each region, under the name that results show."""
        return Tags("region", tuple(np.unique(self.regions).tolist()), self.region_names).reported()

    @cached_property
    def named_patches(self) -> dict[str, list[int]]:
        """Likewise, without the rest of the wall."""
        tags = () if self.patches is None else tuple(np.unique(self.patches[self.patches != UNTAGGED]).tolist())
        return Tags("patch", tags, self.patch_names).reported()

    @cached_property
    def region_weights(self) -> csr_array:
        """(named regions, nodes): `weights`, with those of the nodes on an interface shared among its sides."""
        nodes, regions = self.element_nodes, numbered(self.element_regions, self.named_regions)
        owners = np.zeros(len(self.points), dtype=int)
        owners[nodes] = regions[:, None]
        shape = len(self.named_regions), len(self.points)
        weights = csr_array((self.weights, (owners, np.arange(len(owners)))), shape)
        if not len(guests := np.flatnonzero((owners[nodes] != regions[:, None]).any(axis=1))):
            return weights
        # An element takes its own part of a weight from the region that holds the node.
        nodes, degree = nodes[guests], lagrange.degree_of(nodes.shape[1])
        where, rule = quadrature(3, degree)
        sizes = np.abs(measure(tangents(self.points[nodes], lagrange.slopes(where, degree)))) * rule
        parts, own = (sizes @ lagrange.values(where, degree)).ravel(), regions[guests].repeat(nodes.shape[1])
        gained, lost = (csr_array((parts, (rows, nodes.ravel())), shape) for rows in (own, owners[nodes].ravel()))
        return weights + gained - lost

    def probe(self, points: ArrayLike) -> Probe:
        """`points` is (..., 3)."""
        points = np.asarray(points, dtype=float)
        if points.shape[-1:] != (3,) or not np.isfinite(points).all():
            raise InputError(f"points must be finite and of shape (..., 3), not {points.shape}")
        flat = points.reshape(-1, 3)
        if self.radial:
            shells = RadialMesh(np.append(0.0, self.points[self.cells[:, -1], 0]))
            r = np.linalg.norm(flat, axis=1)
            cells, where = shells.locate(r)
            weights, inside = evenly_spaced_shapes(where, self.cells.shape[1]), r <= shells.radii[-1] * (1 + 1e-9)
        else:  # a point on a true curved wall lies just outside its mesh
            cells, where, inside = self._locator(flat, slack=0.01 if self.curved else 1e-6)
            weights = np.ascontiguousarray(lagrange.values(where, self._locator.degree))
        weights[~inside] = np.nan
        shape = *points.shape[:-1], weights.shape[1]
        return Probe(cells.reshape(shape[:-1]), self.element_nodes[cells].reshape(shape), weights.reshape(shape))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.points, self.element_nodes)


def numbered(tags: Array, named: dict[str, list[int]]) -> Array:
    """The place among the names of each of these tags."""
    known, places = np.array(sorted((tag, place) for place, own in enumerate(named.values()) for tag in own)).T
    return places[np.searchsorted(known, tags)]


def evenly_spaced_shapes(where: Array, count: int) -> Array:
    """(points, count): Lagrange polynomials of `count` evenly spaced nodes on [0, 1]."""
    vander = np.polynomial.legendre.legvander
    return vander(2 * where - 1, count - 1) @ np.linalg.inv(vander(np.linspace(-1, 1, count), count - 1))


@dataclass(frozen=True, eq=False)
class Fields:
    """Densities are probabilities per volume, in the study's units. Arrays are read when they are asked for.

    Besides `names` and `maps`, "bound" is the sum of the stages that a cell can leave, and "activated" of the rest.
    """

    mesh: FieldMesh
    arms: tuple[Arm, ...]
    times: Array
    maps: tuple[str, ...]
    store: Store
    group: str = ""  # of the store

    @property
    def names(self) -> tuple[str, ...]:
        """The 2N+1 fields."""
        return ("free", *(name for arm in self.arms for name in stage_names(arm)))

    def values(self, name: str, snapshot: int | None = None) -> Array:
        """A field at the mesh's points. `snapshot` is an index into `times`; a map needs none."""
        if name in self.maps:
            return np.asarray(self.store[map_path(name, self.group)], dtype=float)
        activated = [stage_names(arm)[-1] for arm in self.arms if arm.activates]
        sums = {"activated": activated, "bound": [other for other in self.names[1:] if other not in activated]}
        if name not in self.names and name not in sums:
            raise InputError(f"there is no field {name!r}; {suggestion(name, [*self.names, *sums, *self.maps])}")
        count = len(self.times)
        if not isinstance(snapshot, int | np.integer) or not -count <= snapshot < count:
            raise InputError(f"snapshot must be an index into the {count} times, not {snapshot!r}; see Fields.index")
        paths = (snapshot_path(snapshot % count, part, self.group) for part in sums.get(name, [name]))
        parts = (np.asarray(self.store[path]) for path in paths)
        return sum(parts, np.zeros(len(self.mesh.points)))

    def at(self, name: str, points: ArrayLike, snapshot: int | None = None) -> Array:
        """A field at any points (..., 3), interpolated by the elements themselves. It is NaN outside the domain."""
        return self.probed(name, self.mesh.probe(points), snapshot)

    def probed(self, name: str, probe: Probe, snapshot: int | None = None) -> Array:
        """`at` the points of a probe. A mean time is a ratio of two smooth fields, and is formed at each point."""
        values = self.values(name, snapshot)
        if not (name.startswith(MEAN_TIME) and name in self.maps):
            return probe(values)
        chances = self.values(name.replace(MEAN_TIME, PROBABILITY, 1))
        chance, first = probe(chances), probe(np.nan_to_num(chances * values))
        clear = chance > ON_THE_WALL * np.abs(chances[probe.nodes]).max(axis=-1)
        known = clear & np.isfinite(values[probe.nodes]).all(axis=-1)
        return np.where(known, first / np.where(known, chance, 1), probe(values))

    def integral(self, name: str, snapshot: int | None = None) -> float:
        return float(self.mesh.weights @ self.values(name, snapshot))

    def by_region(self, name: str, snapshot: int | None = None) -> dict[str, float]:
        """The `integral` over each region."""
        integrals = self.mesh.region_weights @ self.values(name, snapshot)
        return dict(zip(self.mesh.named_regions, integrals.tolist(), strict=True))

    def held(self, snapshot: int) -> "Fields":
        """With only this snapshot, read into memory once for all who need it."""
        paths = (snapshot_path(snapshot, name, self.group) for name in self.names)
        return replace(self, maps=(), store={path: self.store[path] for path in paths})

    def index(self, time: float) -> int:
        """The snapshot at this time, which is a number in the study's units."""
        if isinstance(time, str):
            raise InputError(f"give the time as a number in the study's units, such as one of `times`, not {time!r}")
        matches = np.flatnonzero(np.isclose(self.times, time, rtol=1e-9, atol=0))
        if not len(matches):
            raise InputError(f"there is no snapshot at t = {time:g}; add it to output.times and run again")
        return int(matches[0])
