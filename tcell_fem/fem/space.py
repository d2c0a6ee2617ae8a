"""What assembly and error estimation ask of a finite-element space, be it radial or three-dimensional.

Besides its nodal basis a space has *bubbles*: the functions of the next higher degree. The results owe nothing
to them; the correction that they would make measures the error.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Form
from tcell_fem.linalg.fronts import Dissection
from tcell_fem.mesh.sample import Mesh, Sample

# Which entries of an element's matrix: "upper" is its upper triangle, row by row; "full" all of it; "bubble" has a
# row for each bubble, and a column for each shape function and then each bubble.
Entries = Literal["upper", "full", "bubble"]


class Spread(NamedTuple):
    """A release that is a field."""

    key: int  # of its `Coefficient`
    total: float


@dataclass
class Coefficient:
    """The product of one term's fields, on one mesh."""

    values: Callable[[Sample], Array]
    # The amplitude of what jumps, kinks or changes by more than so many e-foldings, within each simplex. The sample
    # has their corners, and then the middles of their edges if they are curved.
    sharpness: Callable[[Sample, float], Array]
    form: Form
    key: int  # the same for the same term
    memo: dict[Any, Any]  # for blocks to keep what they have found of it, as long as the mesh lives
    tolerance: float  # a sliver this thin along a face is rounding, not a feature
    bounded: bool  # whether `sharpness` can be other than zero
    opaque: bool  # whether it has a factor that only sampling can explore
    bandwidth: float | None  # of its bumps, if they are those of a kernel density
    release: Array | Spread | None  # a point or a field, around which the density may be as sharp as this is
    grainy: bool  # whether it has an image whose contrast is too fine and widespread to refine for
    averaged: Callable[[], Any] | None  # gives a `Survey` of the whole mesh, if it is a speckled image

    def __call__(self, sample: Sample) -> Array:
        return self.values(sample)


class Missed(NamedTuple):
    """What a close look at a coefficient finds in each element, beyond what the element itself can tell."""

    mean: Array  # by how much the effective coefficient exceeds the mean of its `values`, or may do
    # Data oscillation. If δc is the part of the coefficient that is too fine for the bubbles, and u the response of a
    # medium of unit diffusivity to the source δc, this is the mean of δc·u. It is zero for a stiffness form.
    oscillation: Array
    grain: Array | None = None  # of a grainy coefficient: its oscillation, or a stiffness form's unseen resistance


class Block(Protocol):
    """As many cells, or wall faces, as are best integrated at once."""

    @property
    def cells(self) -> Array: ...

    @property
    def dofs(self) -> Array: ...  # (elements, shape functions)

    @property
    def bubbles(self) -> Array: ...  # (elements, bubbles)

    @property
    def sample(self) -> Sample: ...  # the quadrature points

    @property
    def weights(self) -> Array: ...  # (elements, points): their shares of the volume or area

    def matrices(self, form: Form, coefficient: Array | float, entries: Entries) -> Array: ...

    def resolving(self, coefficients: list[Coefficient]) -> Iterable["Block"]:
        """The same elements, with a survey of those in which one of these coefficients is sharp."""

    def is_smooth(self, coefficient: Coefficient) -> bool:
        """Whether none of them needs a survey."""

    def values(self, coefficient: Coefficient) -> Array:
        """What to integrate at the quadrature points. In a surveyed element it is a fit, which can be negative."""

    def missed(self, form: Form, coefficient: Coefficient, values: Array) -> Missed:
        """`values` are the coefficient's at the quadrature points."""


BlockMaker = Callable[[], Block]  # blocks are made as they are used, so that their tables are never all in memory


class Space(Protocol):
    """Continuous nodal elements on a mesh."""

    @property
    def mesh(self) -> Mesh: ...

    degree: int
    size: int
    dofs: Array  # (cells, shape functions)
    nodes: Array  # (size, 3)

    @property
    def bubbles(self) -> Array: ...  # (cells, bubbles)

    @property
    def spare(self) -> Array: ...  # the bubbles that only measure, since the elements already span them

    @property
    def pieces(self) -> Array: ...  # (size,) the connected piece of each node

    def shapes(self, where: Array) -> Array:
        """A cell's shape functions at barycentric coordinates: (..., corners) to (..., functions)."""

    def checkpoints(self) -> Array:
        """Barycentric points all over a cell, at which the largest value of a bubble can be found."""

    def cell_blocks(self, cells: Array | None = None) -> list[BlockMaker]: ...

    def wall_blocks(self, patch: int | tuple[int, ...]) -> list[BlockMaker]: ...

    def at_point(self, point: Array) -> tuple[int, Array, Array] | None:
        """The cell that holds a point, and its shape functions and bubbles there. None if the point is outside."""

    def coarsening(self) -> csr_array | None:
        """Interpolation from linear elements, if the space is large enough to need an iterative solver."""

    def dissection(self, unknowns: Array, steep: bool) -> Dissection | None:
        """The cells in nested halves, if a sparse factorisation might beat that solver.

        `unknowns` is by node. It surely does if a coefficient is `steep` within the cells.
        """

    def nearer_the_wall(self) -> tuple["Space", Array] | None:
        """The space with its wall moved by its mean distance from the true one, and the cells that this changes."""
