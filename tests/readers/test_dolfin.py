"""Dolfin XML, with its domains and the files beside it."""

import shutil

import numpy as np
import pytest
from fenics_box import CELLS, FILES, POINTS, assert_box, patch_at, saved

from tcell_fem.errors import InputError
from tcell_fem.meshing.imported.files import read_mesh
from tcell_fem.sources import recording


def function(path, dimension, values, kind="uint"):
    entities = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    opening = f'<mesh_function type="{kind}" dim="{dimension}" size="{len(values)}">'
    path.write_text(f"<dolfin>{opening}{entities}</mesh_function></dolfin>")
    return path


@pytest.mark.parametrize(("name", "count"), [("domains.xml", 1), ("converted.xml", 3), ("smart.h5", 1)])
def test_files_that_dolfin_and_its_converter_wrote(name, count):
    with recording() as files:
        mesh = read_mesh(FILES / name)
    assert_box(mesh)
    assert mesh.notes == () and len(files) == count


def test_neighbours_are_read_unless_they_belong_to_another_mesh(tmp_path):
    copies = {"plain.xml.gz": "a.xml.gz", "cells.xml": "a_subdomains.xml", "facets.xml.gz": "a_boundaries.xml.gz"}
    for name, copy in copies.items():
        shutil.copy(FILES / name, tmp_path / copy)
    saved(tmp_path / "a_fine.xml", "tetra", CELLS)
    function(tmp_path / "a_fine_physical_region.xml", 3, [1] * len(CELLS))
    function(tmp_path / "a_density.xml", 3, np.arange(24) / 8, "double")
    mesh = read_mesh(tmp_path / "a.xml.gz")
    assert_box(mesh)
    assert mesh.notes == () and mesh.cell_data["density"][4] == 0.5

    function(tmp_path / "a_density.xml", 3, [1.5])
    assert "a_density.xml, beside the mesh, is not read" in read_mesh(tmp_path / "a.xml.gz").notes[0]
    function(tmp_path / "a_subdomains.xml", 3, [1, 2])
    with pytest.raises(InputError, match=r"a_subdomains\.xml.*values for 2 cells, and the mesh has 24"):
        read_mesh(tmp_path / "a.xml.gz")
    (tmp_path / "a_subdomains.xml").write_text("")
    with pytest.raises(InputError, match=r"a_subdomains\.xml"):
        read_mesh(tmp_path / "a.xml.gz")


@pytest.mark.parametrize("older", [False, True])
def test_either_numbering_of_facets(tmp_path, older):
    met = list(dict.fromkeys(tuple(np.delete(cell, i)) for cell in np.sort(CELLS) for i in range(4)))
    centres = POINTS[np.array(met if older else sorted(met))].mean(axis=1)
    function(tmp_path / "a_facet_region.xml", 2, np.where(centres[:, 0] == 0.5, 9, patch_at(centres)))
    mesh = read_mesh(saved(tmp_path / "a.xml", "tetra", CELLS))
    assert_box(mesh, regions=False)
    assert "surface 9 lies inside" in mesh.notes[-1] and ("cell by cell" in mesh.notes[0]) == older


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<domains>", "<higher_order_coordinates/><domains>", "<higher_order_coordinates> is not supported"),
        ("<domains>", '<data><array name="boundary_indicators"/></data><domains>', "'boundary_indicators'"),
        ('<vertex index="1"', '<vertex index="0"', "damaged.*not numbered"),
        ('cell_index="23"', 'cell_index="24"', "of 24 cells, does not have"),
        ("dolfin", "html", "not Dolfin's"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(tmp_path, old, new, cause):
    (tmp_path / "a.xml").write_text((FILES / "domains.xml").read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / "a.xml")


@pytest.mark.parametrize(("name", "cause"), [("cells.xml", "patches_from"), ("dolfinx.h5", "give the .xdmf")])
def test_a_file_of_tags_or_of_arrays_is_not_a_mesh(name, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(FILES / name)
