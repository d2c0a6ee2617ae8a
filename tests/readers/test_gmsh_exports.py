"""One tagged model, in every form and option that Gmsh can save it in."""

import codecs
from collections import Counter
from contextlib import suppress
from functools import cache

import gmsh_model as model
import numpy as np
import pytest
from gmsh_model import export

from tcell_fem.errors import InputError
from tcell_fem.mesh.inspection import describe
from tcell_fem.meshing.imported.closed_surface import closed_surface
from tcell_fem.meshing.imported.files import checked_listing, read_mesh
from tcell_fem.readers.meshes.gmsh_sections import TYPES
from tcell_fem.sources import recording

TAGS = {"cortex": model.CORTEX, "medulla": model.MEDULLA, "capsule": model.CAPSULE, "hilum": model.HILUM}
FORMS = {
    "plain": {},
    "all": {"SaveAll": 1, "periodic": True, "SaveParametric": 1},
    "mixed": {"cells": "mixed"},
    "all mixed": {"cells": "mixed", "SaveAll": 1},
    "order 2": {"order": 2, "SaveParametric": 1},
    "mixed order 2": {"cells": "mixed", "order": 2},
    "all incomplete": {"cells": "mixed", "order": 2, "SecondOrderIncomplete": 1, "SaveAll": 1},
    "order 3": {"order": 3},
    "incomplete order 3": {"order": 3, "SecondOrderIncomplete": 1},
    "partitioned": {"partitions": 3, "PartitionCreateGhostCells": 1, "SaveParametric": 1},
}
PHYSICAL = {"SaveElementTagType": 2}  # where an element has one tag, Gmsh otherwise gives its entity
FORMATS = {  # the options, and how the file holds the groups
    "1.msh": ({"MshFileVersion": 1}, "numbers"),
    **{
        f"{version}-{binary}.msh": ({"MshFileVersion": version, "Binary": binary}, "both")
        for version, binary in [(2.2, 0), (2.2, 1), (3, 0), (3, 1), (4.0, 0), (4.1, 0), (4.1, 1)]
    },
    "text.vtk": ({}, "numbers"),
    "binary.vtk": ({"Binary": 1}, "numbers"),
    "a.mesh": (PHYSICAL, "numbers"),
    "a.unv": ({}, "both"),
    "loose.unv": ({"UnvStrictFormat": 0, "SaveGroupsOfNodes": 1}, "both"),
    **{f"{form}.bdf": ({**PHYSICAL, "BdfFieldFormat": form}, "numbers") for form in range(3)},
    "a.su2": ({}, "patch names"),
    "a.med": ({}, "names"),
    "a.cgns": ({}, "names"),
    "a.neu": ({}, "names"),
    "a.key": ({"SaveGroupsOfNodes": 2}, "names"),
}
HIGHER = ("order 2", "mixed order 2", "all incomplete", "order 3", "incomplete order 3")
REFUSED = {  # Gmsh leaves cells out of these, or writes what the format does not define
    "mesh": dict.fromkeys(["mixed", "mixed order 2"], "leaves wedges out"),
    "unv": dict.fromkeys(["all mixed", "all incomplete"], "leaves pyramids out"),
    "su2": dict.fromkeys(HIGHER[2:], "elements of type"),
    "med": dict.fromkeys(HIGHER[3:], "no volume or surface elements"),
    "cgns": {"partitioned": "3 zones"},
    "neu": dict.fromkeys(HIGHER, "higher-order"),
    "key": dict.fromkeys(HIGHER[1:], "LS-DYNA"),
}
UNWRITABLE = {  # Gmsh itself fails or crashes
    "mesh": ["all mixed", "all incomplete"],
    "neu": ["all mixed", "all incomplete"],
    "cgns": ["all incomplete"],
}


def suffix(name):
    return name.rpartition(".")[2]


def assert_is_the_model(mesh, holds="both", curved=False, whole=False):
    report = describe(mesh)
    rel = 2e-3 if curved else 1e-5  # the wall has four quadratic arcs; Nastran's small fields have six digits
    assert report["volume"] == pytest.approx(sum(model.volumes(curved).values()) + whole * model.SLAB, rel=rel)
    for kind, measure, expected in (
        ("regions", "volume", model.volumes(curved)),
        ("patches", "area", model.areas(curved)),
    ):
        if holds in ("names", "both") or (holds, kind) == ("patch names", "patches"):
            found = Counter()
            for row in report[kind]:
                found[row["name"] or ""] += row[measure]
            assert {name: found.get(name) for name in expected} == pytest.approx(expected, rel=rel)
        if holds in ("numbers", "both"):
            found = {row["tag"]: row[measure] for row in report[kind] if row["tag"] > 0}
            assert found == pytest.approx({TAGS[name]: value for name, value in expected.items()}, rel=rel)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form"),
    [(name, form) for name in FORMATS for form in FORMS if form not in UNWRITABLE.get(suffix(name), ())],
)
def test_every_volume_format_in_every_form(tmp_path, name, form):
    options, holds = FORMATS[name]
    path = export(tmp_path / name, **options, **FORMS[form])
    if cause := REFUSED.get(suffix(name), {}).get(form):
        with pytest.raises(InputError, match=cause) as refusal:
            read_mesh(path)
        assert "damaged" not in str(refusal.value)
        return
    whole = "SaveAll" in FORMS[form] and suffix(name) != "key"  # which never has untagged cells
    if whole and (options.get("MshFileVersion", 4) < 3 or suffix(name) in ("bdf", "mesh")):
        holds = "nothing"  # Gmsh then gives every element the physical tag 0
    assert_is_the_model(read_mesh(path), holds, form in HIGHER, whole)


@pytest.mark.parametrize("name", ["4.1-1.msh", "text.vtk", "a.unv", "1.bdf", "a.su2", "a.med", "a.cgns", "a.key"])
def test_tagged_pyramids_are_read_or_missed(tmp_path, name):
    path = export(
        tmp_path / name, cells="mixed", then=lambda gmsh: gmsh.model.addPhysicalGroup(3, [3], 13), **FORMATS[name][0]
    )
    if name in ("a.unv", "a.key"):
        with pytest.raises(InputError, match="leaves pyramids out"):
            read_mesh(path)
    else:
        assert_is_the_model(read_mesh(path), "nothing", whole=True)


@pytest.mark.parametrize("options", [{}, {"SaveGroupsOfNodes": 1}, {"order": 2, "Renumber": 0}, {"cells": "mixed"}])
def test_physical_points_are_not_missing_cells(tmp_path, options):
    path = export(
        tmp_path / "a.unv", then=lambda gmsh: gmsh.model.addPhysicalGroup(0, [2, 5], 31, "release"), **options
    )
    assert_is_the_model(read_mesh(path), curved="order" in options)


def test_a_group_of_pyramids_alone_is_not_taken_for_points(tmp_path):
    def set_apart(gmsh):
        pyramids, nodes = gmsh.model.mesh.getElementsByType(7)
        gmsh.model.mesh.removeElements(3, 3, pyramids)
        gmsh.model.mesh.addElementsByType(entity := gmsh.model.addDiscreteEntity(3), 7, [], nodes)
        gmsh.model.addPhysicalGroup(3, [3], 13)
        gmsh.model.addPhysicalGroup(3, [entity], 14)

    with pytest.raises(InputError, match=r"nothing joins.*leaves pyramids out"):
        read_mesh(export(tmp_path / "a.unv", cells="mixed", then=set_apart))


def test_element_types_are_gmshs_own(tmp_path):
    def check(gmsh):
        for code, (kind, count) in TYPES.items():
            if not 90 <= code <= 113 or "hex" in kind:  # Gmsh aborts when asked about a wedge above order 2
                title, _, _, nodes, *_ = gmsh.model.mesh.getElementProperties(code)
                assert (nodes, title[:3].lower()) == (count, {"ver": "poi", "wed": "pri"}.get(kind[:3], kind[:3]))

    export(tmp_path / "a.msh", then=check)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "incomplete"), [(2, 0), (2, 1), (3, 0), (3, 1), (5, 1)])
def test_curved_hexahedra_keep_the_volume_that_gmsh_integrates(tmp_path, order, incomplete):
    options = {"order": order, "SecondOrderIncomplete": incomplete, "SubdivisionAlgorithm": 2}
    volumes = []

    def measure(gmsh):
        cells = np.concatenate([gmsh.model.mesh.getElements(3, entity)[1][0] for entity in (1, 2)])
        volumes.append(gmsh.model.mesh.getElementQualities(cells, "volume").sum())

    mesh = read_mesh(export(tmp_path / "a.msh", Binary=1, then=measure, **options))
    assert describe(mesh)["volume"] == pytest.approx(volumes[0], rel=2e-4)
    assert any("read as quadratic" in note for note in mesh.notes) == (order > 2)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.slow
def test_partitions_in_files_of_their_own_are_joined(tmp_path, version, binary, ghosts):
    options = {"MshFileVersion": version, "Binary": binary, "PartitionCreateGhostCells": ghosts}
    export(tmp_path / "a.msh", partitions=2, PartitionSplitMeshFiles=1, **options)
    for part in (1, 2):
        with recording() as files:
            assert_is_the_model(read_mesh(tmp_path / f"a_{part}.msh"))
        assert len(files) == 2
    (tmp_path / "a_2.msh").unlink()
    with pytest.raises(InputError, match="only some partitions"):
        read_mesh(tmp_path / "a_1.msh")


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_groups_that_partitioning_renames_keep_their_names(tmp_path, version):
    path = export(tmp_path / "a.msh", partitions=3, PartitionOldStyleMsh2=0, MshFileVersion=version)
    assert_is_the_model(read_mesh(path), whole=True)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize("mesh_again", [0, 1])
def test_views_are_data(tmp_path, version, binary, mesh_again):
    path = tmp_path / "views.msh"

    def add_views(gmsh):
        nodes, points, _ = gmsh.model.mesh.getNodes()
        cells, _ = gmsh.model.mesh.getElementsByType(4)
        heights = gmsh.model.mesh.getBarycenters(4, -1, False, True)[2::3]
        gmsh.write(str(path))
        gmsh.option.setNumber("PostProcessing.SaveMesh", mesh_again)
        for name, kind, labels, steps in (
            ("x", "NodeData", nodes, [0 * points[::3], points[::3]]),
            ("z", "ElementData", cells, [heights]),
            ("position", "NodeData", nodes, [points]),
            ("corners", "ElementNodeData", cells, [np.repeat(heights, 4)]),
        ):
            view = gmsh.view.add(name)
            for step, values in enumerate(steps):
                gmsh.view.addModelData(view, step, "", kind, labels, values.reshape(len(labels), -1))
            gmsh.view.write(view, str(path), append=True)

    export(tmp_path / "a.msh", then=add_views, MshFileVersion=version, Binary=binary)
    mesh = read_mesh(path)
    assert_is_the_model(mesh)
    assert mesh.point_data == {"x": pytest.approx(mesh.points[:, 0])}
    assert mesh.cell_data == {"z": pytest.approx(mesh.points[mesh.cells, 2].mean(axis=1))}
    assert "'x' has several steps" in mesh.notes[0]


def only_the_wall(gmsh):
    gmsh.model.removePhysicalGroups()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getBoundary([(3, 1), (3, 2)], oriented=False)])


def without_inner_walls(gmsh):
    """For a format that ignores physical groups."""
    wall = gmsh.model.getBoundary([(3, 1), (3, 2)], oriented=False)
    gmsh.model.mesh.clear(gmsh.model.getEntities(3))
    gmsh.model.mesh.clear([surface for surface in gmsh.model.getEntities(2) if surface not in wall])
    only_the_wall(gmsh)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"a.{form}", {}) for form in ("stl", "off", "ply2", "msh", "vtk", "unv", "bdf", "mesh", "med")),
        ("a.stl", {"Binary": 1}),
        ("a.stl", {"StlOneSolidPerSurface": 1, "cells": "mixed"}),
    ],
)
def test_surface_formats(tmp_path, name, options):
    surface = closed_surface(checked_listing(export(tmp_path / name, then=without_inner_walls, **options)))
    assert surface.volume * surface.scale**3 == pytest.approx(sum(model.volumes().values()), rel=1e-5)


OBSCURE = {"rad": "Radioss", "diff": "Diffpack", "ir3": "Iridium", "mail": "CEA", "p3d": "Plot3D", "dat": "Tochnog"}
OBSCURE |= {"m": "MATLAB", "celum": "CELUM", "wrl": "VRML", "x3d": "X3D", "pos": "post-processing"}


@pytest.mark.parametrize("form", OBSCURE)
def test_obscure_formats_are_refused_by_name(tmp_path, form):
    export(tmp_path / f"a.{form}")
    for path in tmp_path.glob("a.*"):
        with pytest.raises(InputError, match=f"{OBSCURE[form]}.* is not supported; save"):
            read_mesh(path)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The bytes of a format, with a name that is not ASCII."""

    def rename(gmsh):
        gmsh.model.removePhysicalName("cortex")
        gmsh.model.setPhysicalName(3, model.CORTEX, "Hülle")

    folder = tmp_path_factory.mktemp("exports")
    return cache(lambda name: export(folder / name, then=rename, **FORMATS[name][0]).read_bytes())


ENCODINGS = [
    (b"", "cp1252", "\r\n"),
    (b"", "utf-8", " \r"),
    (codecs.BOM_UTF8, "utf-8", "\r\n"),
    (codecs.BOM_UTF16_LE, "utf-16-le", "\r\n"),
    (codecs.BOM_UTF16_BE, "utf-16-be", "\n"),
    (b"", "utf-16-le", "\n"),
]


@pytest.mark.parametrize(
    "name", ["1.msh", "2.2-0.msh", "4.1-0.msh", "text.vtk", "a.mesh", "a.unv", "1.bdf", "a.su2", "a.neu", "a.key"]
)
def test_text_in_any_encoding_with_any_line_ends(tmp_path, exported, name):
    (path := tmp_path / name).write_bytes(exported(name))
    expected = describe(read_mesh(path))
    assert ("Hülle" in str(expected)) == (FORMATS[name][1] in ("names", "both"))
    for mark, encoding, newline in ENCODINGS:
        path.write_bytes(mark + exported(name).decode().replace("\n", newline).encode(encoding))
        assert describe(read_mesh(path)) == expected


@pytest.mark.parametrize("name", FORMATS)
def test_a_truncated_file_is_never_silently_a_smaller_mesh(tmp_path, exported, name):
    content = exported(name)
    for length in np.random.default_rng(0).integers(1, len(content) - 30, 25):
        for end in (length, content.rfind(b"\n", 0, length) + 1):
            (tmp_path / name).write_bytes(content[:end])
            with suppress(InputError):
                assert "may be truncated" in "".join(read_mesh(tmp_path / name).notes)
