"""The mesh that a study starts from, and its fields made ready to evaluate on it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.adaptivity.drift_mesh import along_drift
from tcell_fem.adaptivity.first_mesh import first_mesh, graded_mesh, graded_shells
from tcell_fem.adaptivity.radial_domain import radial_domain
from tcell_fem.arrays import position
from tcell_fem.coefficients.terms import Layout, Term
from tcell_fem.errors import InputError
from tcell_fem.fem.assemble import Discretisation, assemble, outside_domain
from tcell_fem.fem.coefficients import Coefficients
from tcell_fem.fem.radial_space import RadialSpace
from tcell_fem.fem.space import Space
from tcell_fem.fem.system import Rates
from tcell_fem.fem.terms import split
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.linalg.operators import MASS
from tcell_fem.mesh.locate import nearest_on_wall
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.sample import Mesh
from tcell_fem.mesh.tags import Tags, patches_of
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.build import size_warnings
from tcell_fem.meshing.fitted.jumps import along_jumps
from tcell_fem.model import CellDensity, DataField, Study
from tcell_fem.model.circulation import NODE, site_key
from tcell_fem.readers.anatomy import signs_between

JUST_OUTSIDE = 0.01  # of the domain's length: about how far a coarse mesh's facets fall short of a curved wall
ROUNDED = 1e-4  # likewise, beside a flat wall: what typing four digits leaves


class Domain(NamedTuple):
    """The first mesh, and all that stays the same when it is refined."""

    mesh: Mesh
    layout: Layout
    coefficients: Coefficients
    notes: tuple[str, ...]
    patches: Tags
    site: str = NODE  # the first node that is on it

    def rates(self, study: Study, multipliers: Mapping[str, float] | None = None) -> Rates:
        """Of any study that it `serves`."""
        return split(study, self.patches, multipliers, self.layout.terms)[1]

    def serves(self, study: Study, own: Study) -> bool:
        """Whether a study needs no matrix beyond those of the one that it was made for."""
        if (study.geometry, study.cells.release) != (own.geometry, own.cells.release):
            return False
        needed, (terms, absorbing, _) = split(study, self.patches)[0], self.layout
        alike = needed.terms[: MASS + 1] == terms[: MASS + 1] and needed.absorbing == absorbing
        return alike and all(term in terms for term in needed.terms)

    def discretise(self, mesh: Mesh) -> Discretisation:
        return assemble(_space(mesh), self.layout, self.coefficients)


def _space(mesh: Mesh) -> Space:
    return RadialSpace(mesh) if isinstance(mesh, RadialMesh) else TetSpace(mesh)


@contextmanager
def naming(site: str) -> Iterator[None]:
    """An error in a copy of the node is put down to that site's changes."""
    try:
        yield
    except InputError as error:
        raise (error if site == NODE else InputError(error.message, site_key(site, error.key))) from None


def require_study(study: object) -> None:
    if not isinstance(study, Study):
        raise InputError(f"expected a Study, not {type(study).__name__}; read a study file with tcell_fem.load(path)")


def prepare_all(study: Study, *, evolving: bool = False) -> dict[str, Domain]:
    """The domain of each node. Those that can share one do."""
    require_study(study)
    domains, nodes = dict[str, Domain](), study.nodes
    for name, node in nodes.items():
        with naming(name):
            shared = next((domain for domain in domains.values() if domain.serves(node, nodes[domain.site])), None)
            domains[name] = shared or prepare(node, evolving=evolving)._replace(site=name)
    return domains


def prepare(study: Study, mesh: Mesh | None = None, *, evolving: bool = False) -> Domain:
    """For one node. A `mesh` takes the place of the study's geometry. If `evolving`, it is graded for early times."""
    graded = mesh is None and study.geometry.size is None
    if mesh is None:
        mesh = radial_domain(study) if study.geometry.shape == "radial" else first_mesh(study, evolving)
    layout, rates = split(study, patches := patches_of(mesh))
    densities, density_notes = _data_fields(study, layout, mesh)
    coefficients = Coefficients(layout.integrals, mesh, densities)
    extent = 2 * mesh.radii[-1] if isinstance(mesh, RadialMesh) else mesh.extent.max()
    notes = (*mesh.notes, *size_warnings(extent, study.units), *density_notes)
    if isinstance(release := study.cells.release, float) and release != 1:
        notes += (
            f"cells.release = {release:g} is a constant density, so a uniform release; a point is [{release:g}, 0, 0]",
        )
    if isinstance(mesh, TetMesh) and study.geometry.shape is None and not isinstance(layout.release, Term):
        layout, turned = _released_in_frame(study, layout, mesh)
        layout, moved = _released_inside(layout, mesh)
        notes += turned + moved
    if graded and isinstance(mesh, TetMesh):
        mesh = graded_mesh(
            study, along_drift(study, mesh, layout, coefficients, evolving), layout, rates, coefficients, evolving
        )
        mesh = along_jumps(mesh, layout, study.solver.max_dofs)
    elif graded and evolving and isinstance(mesh, RadialMesh):
        mesh = graded_shells(study, mesh, layout, rates, coefficients)
    space = _space(mesh)
    coefficients.released_at(layout.release, space)
    return Domain(mesh, layout, coefficients, (*notes, *coefficients.wall_notes(space)), patches)


def _released_in_frame(study: Study, layout: Layout, mesh: TetMesh) -> tuple[Layout, tuple[str, ...]]:
    """A point is in the geometry's coordinates. But 3D Slicer shows RAS, whatever it saves, so it may be turned."""
    from tcell_fem.readers.frame import frame_of

    space = frame_of(study.geometry, study.units).space.name
    point = np.array(layout.release)
    turned = point * signs_between("LPS" if space == "RAS" else "RAS", space) + 0.0
    if (turned == point).all() or not TetSpace(mesh).at_point(turned):
        return layout, ()
    away = np.linalg.norm(nearest_on_wall(mesh, point)[0] - point) > JUST_OUTSIDE * mesh.extent.max()
    if away and not TetSpace(mesh).at_point(point):
        note = (
            f"cells.release is outside the domain in the geometry's {space} coordinates, so it is taken to be turned "
            f"as between RAS and LPS, and to lie at {position(turned)}; write that instead"
        )
        return layout._replace(release=tuple(turned.tolist())), (note,)
    note = (
        f"cells.release is read in the geometry's {space} coordinates; if it was read off 3D Slicer's screen, which "
        f"shows RAS, write {position(turned)}"
    )
    return layout, () if space == "RAS" else (note,)


def _released_inside(layout: Layout, mesh: TetMesh) -> tuple[Layout, tuple[str, ...]]:
    """A point on the true wall of a curved organ lies just outside the mesh of it."""
    if TetSpace(mesh).at_point(point := np.array(layout.release)):
        return layout, ()
    nearest, curved = nearest_on_wall(mesh, point)
    if (distance := np.linalg.norm(nearest - point)) > (JUST_OUTSIDE if curved else ROUNDED) * mesh.extent.max():
        raise outside_domain(layout.release, mesh.nodes)
    note = f"cells.release lies {distance:.2g} outside the mesh, and is moved onto its wall, at {position(nearest)}"
    return layout._replace(release=tuple(nearest.tolist())), (note,)


def _data_fields(study: Study, layout: Layout, mesh: Mesh) -> tuple[dict[DataField, Any], list[str]]:
    """Each cell table or image that a field names, read and made ready once; and what a user should know of them."""
    keys = dict[DataField, str]()
    for factor in (factor for term in layout.integrals for factor in term.factors):
        if isinstance(factor.field, DataField):
            keys.setdefault(factor.field, factor.key)
    densities, notes = dict[DataField, Any](), list[str]()
    if not keys:
        return densities, notes
    from tcell_fem.coefficients.kernel.cell_density import cell_density
    from tcell_fem.coefficients.voxels.image_field import image_field
    from tcell_fem.readers.frame import frame_of

    frame = frame_of(study.geometry, study.units, keys)
    for field, key in keys.items():
        make: Any = cell_density if isinstance(field, CellDensity) else image_field
        try:
            densities[field], found = make(field, mesh, study.units, study.solver.rtol, frame)
        except InputError as error:
            raise InputError(error.message, f"{key}.{error.key or field.file_key}") from None
        notes += [f"{key}: {note}" for note in found]
    return densities, notes
