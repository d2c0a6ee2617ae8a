"""From a mesh file or a surface to a `TetMesh`, naming the file in whatever goes wrong."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.meshing.imported.closed_surface import Surface, closed_surface
from tcell_fem.meshing.imported.tag_files import tagged
from tcell_fem.meshing.imported.volume import volume_mesh
from tcell_fem.meshing.levelset.measures import NOTABLE
from tcell_fem.meshing.levelset.surfaces.surfaces_mesh import surfaces_mesh
from tcell_fem.meshing.validation import refuse_flat
from tcell_fem.model import Geometry
from tcell_fem.readers.anatomy import AnatomicalSpace
from tcell_fem.readers.frame import space_of_meshes
from tcell_fem.readers.listing import MeshListing
from tcell_fem.readers.meshes.mesh_file import read_listing, stated_space


def mesh_of(geometry: Geometry, factor: float) -> TetMesh:
    """In the file's coordinates, which `factor` takes to the study's."""
    size = geometry.size and geometry.size / factor
    if geometry.surfaces is not None:
        return _several_surfaces(geometry, size)
    assert geometry.file is not None
    return read_mesh(geometry.file, size, geometry.regions_from, geometry.patches_from)


def read_geometry(geometry: Geometry) -> None:
    """Read all that `mesh_of` would, and mesh nothing: for a caller who is `recording`."""
    assert geometry.file is not None
    tagged(checked_listing(geometry.file), geometry.file, geometry.regions_from, geometry.patches_from)


def read_mesh(
    path: Path, size: float | None = None, regions_from: str | None = None, patches_from: Path | None = None
) -> TetMesh:
    """The mesh in a file, in the file's coordinates. A closed surface is filled with cells about `size` across."""
    path = Path(path)
    try:
        listing = tagged(checked_listing(path), path, regions_from, patches_from)
        return volume_mesh(listing) if listing.elements(3) else surface_mesh(listing, size)
    except InputError as error:
        raise InputError(f"cannot use the mesh {path}: {error.message}", error.key) from None


def surface_mesh(listing: MeshListing, size: float | None) -> TetMesh:
    mesh = surfaces_mesh({"the tissue": (surface := closed_surface(listing))}, {}, size)
    notes = (*_surface_notes(surface, listing), *mesh.notes)
    return replace(mesh, regions=np.full(len(mesh.cells), UNTAGGED), region_names={}, notes=notes)


def _several_surfaces(geometry: Geometry, size: float | None) -> TetMesh:
    tables, notes = {"surfaces": dict[str, Surface](), "walls": dict[str, Surface]()}, list[str]()
    space = space_of_meshes(geometry)
    for table, found in tables.items():
        for name, path in (getattr(geometry, table) or {}).items():
            try:
                if (listing := checked_listing(path)).elements(3):
                    raise InputError("it is a volume mesh; give its surface here, or use it alone as geometry.file")
                if domain := next(iter(tables["surfaces"].values()), None):
                    notes += _bring_to(domain, space, listing, path)
                found[name] = closed_surface(listing, lenient=True)
            except InputError as error:
                raise InputError(f"cannot use {path}: {error.message}", f"geometry.{table}.{name}") from None
            notes += [f"{path.name}: {note}" for note in _surface_notes(found[name], listing)]
    try:
        mesh = surfaces_mesh(tables["surfaces"], tables["walls"], size)
    except InputError as error:
        raise InputError(error.message, error.key or "geometry.surfaces") from None
    return replace(mesh, notes=(*notes, *mesh.notes))


def _bring_to(domain: Surface, space: AnatomicalSpace, listing: MeshListing, path: Path) -> list[str]:
    """Put a further surface into the space of the first. Returns what a user should know."""
    corners = domain.points * domain.scale + domain.centre
    low, high = corners.min(axis=0), corners.max(axis=0)

    def overlap(signs: Array) -> float:
        """Of their boxes, since a wall may reach far beyond the domain."""
        points = listing.points * signs
        sides = np.fmin(np.nanmax(points, axis=0), high) - np.fmax(np.nanmin(points, axis=0), low)
        return float(sides.clip(0).prod())

    signs, notes = space.signs_for(stated_space(path), overlap, path.name)
    listing.points = listing.points * signs
    return notes


def _surface_notes(surface: Surface, listing: MeshListing) -> Iterator[str]:
    if surface.holes:
        yield f"its holes ({len(surface.holes):,}) are closed, with {sum(surface.holes) / surface.area:.2%} of its area"
    if surface.cancelled > NOTABLE * surface.area:
        yield (
            f"faces that lie back to back ({surface.cancelled / surface.area:.2%} of the wall's area) are left out:"
            " bodies that touch are joined, and sheets of no thickness are ignored"
        )
    if surface.cavities:
        yield f"inner surfaces are taken as cavities ({surface.cavities}); remove them if they hold tissue"
    data = {*listing.point_data, *listing.element_data} - {"nx", "ny", "nz"}
    if data or len(listing.groups) > 1 or any(group.name for group in listing.groups):
        yield "the tags and data on a surface are not carried over to its mesh"


def checked_listing(path: Path) -> MeshListing:
    """A file's mesh, with three finite coordinates for each node that matters, and with integer node numbers."""
    listing = read_listing(path)
    if not (listing.elements(3) or listing.elements(2)):
        raise InputError("it holds no volume or surface elements; mesh the geometry in 3D, and export it again")
    if any(block.kind.startswith("polyhedron") for block in listing.blocks):
        raise InputError("its polyhedron cells are not supported; apply ParaView's Tetrahedralize filter")
    listing.check_arrays()

    used = np.zeros(len(listing.points), dtype=bool)
    for block, _ in listing.elements(3) or listing.elements(2):
        used[block.nodes] = True
    if bad := np.count_nonzero(~(np.abs(listing.points[used]) < 1e50).all(axis=1)):
        raise InputError(f"{bad:,} of its nodes have coordinates that are not finite; repair it, and export it again")
    refuse_flat(listing.points[used])
    return listing
