"""A smooth density from the positions of cells: a Gaussian kernel estimate, with the uniform edge correction."""

from functools import cached_property

import numpy as np
import scipy
from numpy.polynomial import polynomial

from tcell_fem.arrays import Array
from tcell_fem.coefficients.kernel.bumps import Bumps, thinned
from tcell_fem.coefficients.kernel.tiles import CUBIC, SIDE, Tiles, batches, centres_of, dilated, keys_of
from tcell_fem.coefficients.kernel.tissue_blur import Wall, blurred
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.triangles import enclosed_volume
from tcell_fem.threads import serial_blas

TAIL = 6.5  # bandwidths, at which a Gaussian is cut off: 7e-10 of its height
NARROWEST = 1e-6  # of the domain's length, below which tiles could not be numbered
WIDEST = 1e4  # times the domain's length, beyond which the density is flat to 1e-8
RESOLUTIONS = (1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 16)  # grid spacings to a bandwidth
CHEAP_TILES = 1000  # a second's work, which is spent whether or not it is needed
MAX_TILES = 9000  # about 1 GB while the grid is made, and a quarter of that afterwards
NEGLIGIBLE = 1e-5  # a tenth of the solver's error where the bandwidth is narrow

_SPLINE_ERROR = 0.02  # of a bump's height, if the spacing were a bandwidth; it falls as the fourth power
_BIAS = 0.003  # the share of that error that does not average out, even in a layer at the wall
_NOISE = 0.05  # the share of it by which the blurred tissue is uncertain, outside the domain
_GAIN = 2.0  # from the error of a lone bump to that of the statistics, where the bump binds strongly
_LEAST_TISSUE = 1e-4  # to divide by: with less, the ratio outside the domain is too rough for the wall's quadrature
_SINGLE_PRECISION = 2e-6  # will do for a spline whose error is more than this
_SEEN = 8.5  # bandwidths: a wall this far from a cell changes its bump by exp(-8.5²/4), or 1e-8
_SHARPENING = 5  # nodes each way in the filter that turns values into spline coefficients
_MARGIN = _SHARPENING + 2  # nodes around the domain: that filter's, and the spline's
_TILES_AT_ONCE = 1500
_POINTS_AT_ONCE = 8192


class KernelDensity:
    """Cells and tissue are both blurred by a Gaussian; the density is their ratio, scaled to a mean of 1.

    Dividing by the blurred tissue is the boundary correction: evenly spread cells give 1 right up to the wall.
    The ratio is a cubic spline on the tiles of a grid that are near cells, as fine as a budget allows.
    The cost is linear in the number of cells, and evaluation does not depend on it.

    `error` is about the largest error of a value, as a share of the highest value nearby.
    `effect` is about the relative error that this causes in the statistics. It is kept below `tolerance`, if
    memory allows.
    """

    def __init__(self, positions: Array, mesh: TetMesh, bandwidth: float, tolerance: float = NEGLIGIBLE) -> None:
        low, high = _bounds(mesh, positions)
        length = (high - low).max()
        if bandwidth < NARROWEST * length:
            raise InputError("is less than a millionth of the domain's length; check its unit", "bandwidth")
        self.bandwidth = float(min(bandwidth, WIDEST * length))
        self.sites, self.weights = thinned(positions, self.bandwidth)
        self.spacing, keys = self._grid(positions - low, self.sites - low, high - low, tolerance)
        self.origin = low - _MARGIN * self.spacing
        self.top = (high - low) / self.spacing + 2 * _MARGIN
        self.error, self.effect = self._errors(self.spacing)
        volume = enclosed_volume(mesh)
        with serial_blas():
            ratio = self._blurred_cells(self._on_grid(positions), keys)
            integral, lost = self._correct(ratio, mesh, volume)
            ratio.values[:] *= volume / (integral * self.spacing**3)
            self.tiles = _coefficients(ratio, np.float32 if self.error > _SINGLE_PRECISION else np.float64)
        self.effect += lost / len(positions)

    def __call__(self, points: Array) -> Array:
        flat = points.reshape(-1, 3)
        values = np.empty(len(flat))
        for start in range(0, len(flat), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            np.maximum(self.tiles.spline(self._on_grid(flat[part])), 0, out=values[part])
        return values.reshape(points.shape[:-1])

    def sharpness(self, centres: Array, radii: Array) -> Array:
        """For each ball, a rough upper bound on the amplitude of the bumps in it; 0 if no cell is near."""
        return self._bumps.within(centres, radii)

    @cached_property
    def _bumps(self) -> Bumps:
        return Bumps(self.sites, self.weights, self.bandwidth, self)

    def _on_grid(self, points: Array) -> Array:
        along = (np.ascontiguousarray(points.T) - self.origin[:, None]) / self.spacing
        return np.clip(along, 0, self.top[:, None], out=along).T

    def _errors(self, spacing: float) -> tuple[float, float]:
        """A bump's error depends on where its cell lies between nodes, so those of separate bumps add up like noise."""
        error = _SPLINE_ERROR * (spacing / self.bandwidth) ** 4
        return error, error * max(_GAIN * np.linalg.norm(self.weights) / self.weights.sum(), _BIAS)

    def _grid(self, cells: Array, sites: Array, extent: Array, tolerance: float) -> tuple[float, Array]:
        """The finest spacing that is worth its cost, and the keys of the tiles within reach of a cell."""
        tree, chosen = scipy.spatial.KDTree(cells, balanced_tree=False, compact_nodes=False), None
        for resolution in RESOLUTIONS:
            spacing = min(self.bandwidth, extent.max() / 2) / resolution
            counts = (extent / spacing + 2 * _MARGIN) // SIDE + 1
            side, tail = SIDE * spacing, TAIL * self.bandwidth
            reach = int(min(np.ceil((tail + self.bandwidth) / side), counts.max()))
            keys = np.unique(keys_of(sites / spacing + _MARGIN))
            budget = CHEAP_TILES if chosen and self._errors(chosen[0])[1] < tolerance else MAX_TILES
            if len(keys) > budget:
                break
            keys = dilated(keys, reach)
            keys = keys[(centres_of(keys) < SIDE * counts).all(axis=1)]
            for norm, corner in ((np.inf, side / 2), (2, side * 3**0.5 / 2)):
                centres = (centres_of(keys) - _MARGIN) * spacing
                keys = keys[np.isfinite(tree.query(centres, p=norm, distance_upper_bound=tail + corner)[0])]
            if len(keys) > budget:
                break
            chosen = spacing, keys
        if chosen is None:
            raise InputError(
                f"is too small for {len(cells):,} cells in a domain this large: their density would not fit in memory. "
                f"Use at least {_sure_bandwidth(extent):.2g} in [units], or fewer cells",
                "bandwidth",
            )
        return chosen

    @cached_property
    def _kernel(self) -> Array:
        width = self.bandwidth / self.spacing
        return _gaussian(width, int(min(TAIL * width + 1, self.top.max())))

    def _blurred_cells(self, cells: Array, keys: Array) -> Tiles:
        """The sum of the cells' Gaussians at the nodes."""
        sums = Tiles.zeros(keys)
        for part in batches(np.arange(len(keys)), _TILES_AT_ONCE):
            first, last = centres_of(keys[part[[0, -1]]])[:, 0]
            near = cells[np.abs(2 * cells[:, 0] - first - last) <= last - first + SIDE + len(self._kernel) + CUBIC]
            sums.values[part] = Tiles.spread(near, np.ones(len(near))).filtered(self._kernel, keys[part]).values[:-1]
        return sums

    def _correct(self, sums: Tiles, mesh: TetMesh, volume: float) -> tuple[float, float]:
        """Divides the sums by the blurred tissue, which is 1 except near the wall.

        Returns the integral of the result over the domain, and how many cells are lost in specks of tissue.
        """
        sites = self._on_grid(self.sites)
        wall = Wall(mesh, self.origin, self.spacing, sites, _SEEN * self.bandwidth / self.spacing)
        rim = wall.touches(sums.keys, self._kernel)
        floor = max(_NOISE * self.error, _LEAST_TISSUE) * min(1.0, volume / (2 * np.pi * self.bandwidth**2) ** 1.5)
        integral, lost = sums.values[:-1].sum(axis=(1, 2, 3))[~rim].sum(), 0.0
        for part in batches(np.flatnonzero(rim), _TILES_AT_ONCE):
            keys = sums.keys[part]
            flux = wall.flux(keys, self._kernel)
            tissue = blurred(flux, self._kernel, keys)
            here = np.isin(keys_of(sites), keys)
            around = tissue.at_nodes(sites[here])
            lost += np.sum(self.weights[here] * (1 - around / _at_least(around, floor)))
            sums.values[part] = ratio = sums.values[part] / _at_least(tissue.values[:-1], floor)
            integral += np.vdot(ratio, blurred(flux, _sharpening(_SHARPENING), keys).values[:-1])
        return integral, lost


def _coefficients(nodal: Tiles, precision: type) -> Tiles:
    """Those of the cubic spline that stands for these values at the nodes."""
    width = SIDE + CUBIC - 1
    tiles = Tiles.zeros(nodal.keys, (width,) * 3, precision)
    for part in batches(np.arange(len(nodal.keys)), _TILES_AT_ONCE):
        tiles.values[part] = nodal.filtered(_sharpening(_SHARPENING), nodal.keys[part], width).values[:-1]
    return tiles


def _bounds(mesh: TetMesh, positions: Array) -> tuple[Array, Array]:
    """The corners of a box around the cells and the domain."""
    outline = mesh.control_points if mesh.semi_axes is None else np.array([-mesh.semi_axes, mesh.semi_axes])
    return np.minimum(outline.min(0), positions.min(0)), np.maximum(outline.max(0), positions.max(0))


def _at_least(values: Array, floor: float) -> Array:
    """A smooth maximum."""
    return np.sqrt(np.sqrt(np.square(values * values) + floor**4))


def _sure_bandwidth(extent: Array) -> float:
    """A bandwidth at which the coarsest grid fits, however many cells there are."""
    spacings = extent.max() * np.geomspace(NARROWEST, 1, 1000)
    tiles = ((extent / spacings[:, None] + 2 * _MARGIN) // SIDE + 1).prod(axis=1)
    return 1.05 * RESOLUTIONS[0] * spacings[tiles <= MAX_TILES][0]  # with room to be rounded down


def _gaussian(width: float, radius: int) -> Array:
    """The filter that turns cubic B-splines into Gaussians of this standard deviation, in nodes."""
    undo = 12  # nodes each way: enough on the coarsest grid
    nodes = np.arange(-radius - undo, radius + undo + 1)
    return np.convolve(np.exp(-0.5 * (nodes / width) ** 2) / (np.sqrt(2 * np.pi) * width), _sharpening(undo), "valid")


def _sharpening(radius: int) -> Array:
    """The filter that undoes a cubic B-spline's blur, and keeps moments up to the degree 2·radius + 1.

    The blur is (sin θ / θ)⁴. Its inverse is a power series in sin²θ, which is minus a quarter of a second difference.
    """
    n = np.arange(radius + 1)
    series = polynomial.polypow(scipy.special.comb(2 * n, n) / (4.0**n * (2 * n + 1)), CUBIC)[: radius + 1]
    taps = series[-1:]
    for coefficient in series[-2::-1]:
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
        taps[len(taps) // 2] += coefficient
    return taps
