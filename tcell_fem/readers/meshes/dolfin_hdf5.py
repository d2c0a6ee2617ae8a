"""Dolfin's HDF5File, in which SMART keeps a mesh: a group for the mesh, and one for each function of its entities."""

from pathlib import Path

import h5py
import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.readers.listing import Block, MeshListing
from tcell_fem.readers.meshes.tag_arrays import tag_names
from tcell_fem.readers.overlay import merged, on_nodes_of
from tcell_fem.readers.tag_choice import quoted
from tcell_fem.sources import noted

_KINDS = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}  # by the number of vertices


def read_dolfin_hdf5(path: Path, mesh: MeshListing | None = None) -> MeshListing:
    """Values that come without coordinates are for the file's mesh, or else for `mesh`."""
    with h5py.File(noted(path), "r") as file:
        names = ["/"]
        file.visit(names.append)
        groups = [file[name] for name in names if isinstance(file[name], h5py.Group) and "topology" in file[name]]
        placed = [group for group in groups if "coordinates" in group]
        meshes = [group for group in placed if "values" not in group]
        if len(meshes) > 1:
            raise InputError(f"it holds several meshes, {quoted([group.name for group in meshes])}; save one alone")
        if not groups or any("geometry" in group for group in groups) or not (placed or mesh):
            raise InputError("it is not a mesh from dolfin's HDF5File; if it holds an XDMF's arrays, give the .xdmf")
        first = next(iter(meshes + placed), None)
        base = mesh if first is None else _part(first, None)
        assert base is not None
        parts = [on_nodes_of(base, _part(group, base)) for group in groups if "values" in group and group != first]
    listing = merged(parts if first is None else [base, *parts])
    listing.tag_names = tag_names({})
    return listing


def _part(group: h5py.Group, base: MeshListing | None) -> MeshListing:
    topology, name = group["topology"], group.name.rpartition("/")[2] or "f"
    nodes = topology[()].reshape(len(group["values"]) if "values" in group else len(topology), -1)
    if nodes.shape[1] not in _KINDS or "quadrilateral" in str(topology.attrs.get("celltype")):
        raise InputError(f"the cells of its group '{group.name}' are not simplices; save the mesh as XDMF")
    points = group["coordinates"][()] if base is None or "coordinates" in group else base.points
    part = MeshListing(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [Block(_KINDS[nodes.shape[1]], nodes)])
    part.check_arrays()
    if "values" in group:
        part.element_data[name] = group["values"][()].ravel().astype(float)
        part.tag_arrays.add(name)
    return part
