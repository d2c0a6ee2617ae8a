"""Fields on disk: arrays in HDF5, and the XDMF that tells ParaView, PyVista and meshio what they are."""

import json
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.io.saved_arrays import SavedArrays
from tcell_fem.model import Arm
from tcell_fem.results.fields import FieldMesh, Fields, Store, map_path, snapshot_path

HEAVY, LIGHT = "fields.h5", "fields.xdmf"
PACKED_FROM = 20_000  # nodes. A larger snapshot is deflated, which about halves it, and which every viewer undoes
_MESH = ("points", "cells", "regions", "weights", "elements", "patches")  # the last two may be missing
_NAMES = ("region_names", "patch_names")


@contextmanager
def writing(folder: Path) -> Iterator[Store]:
    """The store that snapshots stream into.

    Python does the writing, because HDF5's own driver can crash the process when the disk is full.
    """
    with (folder / HEAVY).open("w+b", buffering=0) as raw:
        sink = _Sink(raw)
        with h5py.File(sink, "w") as file:
            yield _Checked(file, sink)
        sink.check()


class _Sink:
    """A file that remembers its first failure, and lets HDF5 wind down in good order."""

    def __init__(self, raw: Any) -> None:
        self.raw, self.failure = raw, None
        self.read, self.readinto, self.seek, self.tell, self.flush = (
            raw.read,
            raw.readinto,
            raw.seek,
            raw.tell,
            raw.flush,
        )

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        while view and not self.failure:
            view = view[self._attempt(self.raw.write, view) :]
        return len(data)

    def truncate(self, size: int) -> int:
        self._attempt(self.raw.truncate, size)
        return size

    def check(self) -> None:
        if self.failure:
            raise self.failure

    def _attempt(self, action: Any, argument: Any) -> int:
        try:
            return action(argument)
        except BaseException as error:
            self.failure = self.failure or error  # type: ignore[assignment]
            return 0


class _Checked:
    def __init__(self, file: h5py.File, sink: _Sink) -> None:
        self.file, self.sink = file, sink
        self.precisions: dict[str, int] = {}  # the bytes of each array's numbers

    def __getitem__(self, path: str) -> Array:
        return self.file[path][()]

    def __setitem__(self, path: str, values: Any) -> None:
        packed = values.dtype == np.float32 and values.size > PACKED_FROM
        options = {"chunks": values.shape, "shuffle": True, "compression": 1} if packed else {}
        self.precisions[path] = self.file.create_dataset(path, data=values, **options).dtype.itemsize
        self.sink.check()


def light_name(site: str) -> str:
    """Of the XDMF file for a copy of the node."""
    return f"fields-{site}.xdmf"


def finish(folder: Path, store: Any, fields: Fields, light: str = LIGHT) -> None:
    """Add the mesh, and the fields themselves unless they were streamed here; then describe it all in XDMF."""
    mesh, group = fields.mesh, fields.group
    maps = {name: map_path(name, group) for name in fields.maps}
    snapshots = [_paths(fields, snapshot) for snapshot in range(len(fields.times))]
    if fields.store is not store:
        for path in (path for paths in [*snapshots, maps] for path in paths.values()):
            store[path] = fields.store[path]
    drawn = np.column_stack([mesh.cells[:, :-1].ravel(), mesh.cells[:, 1:].ravel()]) if mesh.radial else mesh.cells
    for name in _MESH:
        if (array := getattr(mesh, name)) is not None:
            store[f"{group}mesh/{name}"] = array
    for name in _NAMES:  # as JSON, since HDF5 cannot hold every text
        store[f"{group}mesh/{name}"] = np.array(json.dumps(getattr(mesh, name), default=int), dtype=h5py.string_dtype())
    if mesh.radial:
        store[f"{group}mesh/segments"] = drawn
    store[f"{group}times"] = fields.times
    store[f"{group}map_names"] = np.array(fields.maps, dtype=h5py.string_dtype())

    root = ET.Element("Xdmf", Version="3.0")
    series = ET.SubElement(
        ET.SubElement(root, "Domain"), "Grid", Name="fields", GridType="Collection", CollectionType="Temporal"
    )
    for time, paths in zip(fields.times.tolist() or [0.0], snapshots or [{}], strict=True):
        grid = ET.SubElement(series, "Grid", Name="fields", GridType="Uniform")
        kind = (
            {"TopologyType": "Polyline", "NodesPerElement": "2"} if mesh.radial else {"TopologyType": "Tetrahedron_10"}
        )
        topology = ET.SubElement(grid, "Topology", kind, NumberOfElements=str(len(drawn)))
        _item(topology, group + ("mesh/segments" if mesh.radial else "mesh/cells"), drawn.shape, "Int")
        _item(ET.SubElement(grid, "Geometry", GeometryType="XYZ"), f"{group}mesh/points", mesh.points.shape)
        ET.SubElement(grid, "Time", Value=repr(time))
        for name, path in [*paths.items(), *maps.items()]:
            attribute = ET.SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            _item(attribute, path, mesh.weights.shape, precision=store.precisions[path])
        if not mesh.radial:
            regions = ET.SubElement(grid, "Attribute", Name="region", AttributeType="Scalar", Center="Cell")
            _item(regions, f"{group}mesh/regions", mesh.regions.shape, "Int")
    ET.indent(root)
    ET.ElementTree(root).write(folder / light, encoding="utf-8", xml_declaration=True)


def read_fields(folder: Path, arms: tuple[Arm, ...], group: str = "") -> Fields:
    store = SavedArrays(folder / HEAVY)
    with store.opened() as whole:
        file = whole[f"/{group}"]
        arrays = {name: file[f"mesh/{name}"][()] for name in _MESH if f"mesh/{name}" in file}
        names = {name: json.loads(file[f"mesh/{name}"][()]) for name in _NAMES if f"mesh/{name}" in file}
        mesh = FieldMesh(**arrays, **names, radial="mesh/segments" in file)
        maps = tuple(name.decode() for name in file["map_names"])
        return Fields(mesh, arms, file["times"][()], maps, store, group)


def _paths(fields: Fields, snapshot: int) -> dict[str, str]:
    """Where each field of one snapshot is stored, by name."""
    return {name: snapshot_path(snapshot, name, fields.group) for name in fields.names}


def _item(parent: ET.Element, path: str, shape: tuple[int, ...], kind: str = "Float", precision: int = 8) -> None:
    item = ET.SubElement(
        parent, "DataItem", Dimensions=" ".join(map(str, shape)), DataType=kind, Precision=str(precision), Format="HDF"
    )
    item.text = f"{HEAVY}:/{path}"
