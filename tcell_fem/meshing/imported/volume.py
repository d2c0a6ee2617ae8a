"""From the volume elements of a file to a checked `TetMesh`."""

from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.meshing import validation
from tcell_fem.meshing.imported import groups
from tcell_fem.meshing.imported.splitting import NO_NODE, tetrahedra
from tcell_fem.readers.listing import MAX_CELLS, MeshListing, row_numbers

_MIRRORED = [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]  # the ten nodes, once vertices 1 and 2 have changed places


def volume_mesh(listing: MeshListing) -> TetMesh:
    nodes, elements = tetrahedra(listing)
    first, cells = row_numbers(nodes[:, :4])
    if len(first) > MAX_CELLS:
        raise InputError(f"it has {len(first):,} cells, and the limit is {MAX_CELLS:,}; mesh it more coarsely")
    if len(first) < len(nodes):
        listing.notes.append(f"{len(nodes) - len(first):,} repeated cells are counted once")
    nodes = nodes[first]
    inverted = signed_volumes(listing.points, nodes) < 0
    nodes[inverted] = nodes[inverted][:, _MIRRORED]

    used = np.unique(nodes[:, :4])
    vertices = np.full(len(listing.points), NO_NODE)
    vertices[used] = np.arange(len(used))
    mesh = _curved(TetMesh.untagged(listing.points[used], vertices[nodes[:, :4]]), listing.points, nodes[:, 4:])
    validation.refuse_invalid(mesh)

    regions, region_names = groups.regions(listing, elements, cells)
    patches, patch_names = groups.patches(listing, mesh, vertices)
    return replace(
        mesh,
        regions=regions,
        patches=patches,
        region_names=region_names,
        patch_names=patch_names,
        point_data={name: values[used] for name, values in listing.point_data.items()},
        cell_data={name: values[elements[first]] for name, values in listing.element_data.items()},
        notes=(*listing.notes, *validation.connection_notes(mesh)),
    )


def _curved(mesh: TetMesh, points: Array, middles: Array) -> TetMesh:
    """The mesh with these mid-edge nodes, unless all lie where a straight edge has them, to a text file's rounding."""
    given = middles != NO_NODE
    if not given.any():
        return mesh
    nodes = mesh.nodes.copy()
    nodes[mesh.cell_nodes[:, 4:][given]] = points[middles[given]]
    bulges = np.linalg.norm(nodes - mesh.nodes, axis=1)[mesh.cell_nodes[:, 4:]].max(axis=1)
    return mesh.with_nodes(nodes) if (bulges > 1e-6 * mesh.diameters).any() else mesh
