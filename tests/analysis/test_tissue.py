"""Fields that vary, imported meshes, patches and cell tables, from study to statistics."""

import math
from dataclasses import replace

import numpy as np
import pytest
from exact import box_statistics, shell_statistics
from helpers import numbers, study
from scipy.spatial.transform import Rotation

import tcell_fem
from tcell_fem import InputError, StudyWarning, reference
from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing import shapes

BOX = {"shape": "box", "lengths": [2.0, 1.4, 1.0]}


def cognate(case):
    return numbers(tcell_fem.statistics(case).outcomes["cognate"])


@pytest.fixture
def tagged(tmp_path):
    """A box as a file, with the regions `left` and 7 and with data, as a [geometry] table."""
    box = shapes.box(np.array(BOX["lengths"]), (6, 4, 4))
    right = box.points[box.cells].mean(axis=1)[:, 0] > 0
    data = {"point_data": {"ramp": 2 + box.points[:, 0]}, "cell_data": {"step": np.where(right, 3.0, 0.5)}}
    write_mesh(replace(box, regions=np.where(right, 7, 1), region_names={"left": 1}, **data), tmp_path / "box.vtu")
    return {"file": tmp_path / "box.vtu", "unit": "mm"}


@pytest.mark.parametrize(
    ("key", "field", "jumps"),
    [
        ("apc.cognate", "where(r < 0.37, 30, 0)", [0.37]),
        ("apc.noncognate", lambda x, y, z: 1 + 3.0 * (x * x + y * y + z * z > 0.3), [0.3**0.5]),
        ("apc.cognate", "where(abs(r - 0.61) < 1e-5, 1e4, 0)", [0.61 - 1e-5, 0.61 + 1e-5]),
        ("cells.diffusivity", "where(r < 0.6, 1e-4, 1e-2)", [0.6]),
        ("cells.loss", "1e-3 * floor(3*r)", [1 / 3, 2 / 3]),
    ],
)
def test_radial_jumps_are_resolved_exactly(key, field, jumps):
    case = study(cells__release=[0.5, 0, 0], solver__rtol=1e-8).replace({key: field})
    assert cognate(case) == pytest.approx(list(shell_statistics(case, jumps).outcomes["cognate"]), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [1.0, math.inf])
def test_a_box_matches_its_product_series(kappa):
    case = study(geometry=BOX, boundary__kappa=kappa, cells__release=[0.3, -0.2, 0.1])
    assert cognate(case) == pytest.approx(list(box_statistics(case).outcomes["cognate"]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(
    "key", ["apc.cognate", "apc.noncognate", "cells.diffusivity", "cells.loss", "cells.release", "boundary.kappa"]
)
def test_every_form_of_a_field_means_the_same(tagged, key):
    base = study(geometry=tagged | {"size": 1}, cells__release=[0.2, 0.1, 0])
    step = cognate(base.replace({key: "where(x > 0, 3, 0.5)"}))
    assert step != pytest.approx(cognate(base), rel=1e-3)
    for form in ({"regions": {"left": 0.5, 7: 3}}, {"mesh_data": "step"}, lambda x, y, z: 0.5 + 2.5 * (x > 0)):
        assert cognate(base.replace({key: form})) == pytest.approx(step, rel=1e-8)
    assert cognate(base.replace({key: {"mesh_data": "ramp"}})) == pytest.approx(
        cognate(base.replace({key: "2 + x"})), rel=1e-8
    )


@pytest.mark.slow
def test_absorbing_and_leaky_patches_together_match_a_slab():
    """With only the two x faces open, the chances follow from a one-dimensional solution."""
    case = study(
        geometry=BOX, cells__release=[0.3, 0.1, 0], boundary={"kappa": 0, "patches": {"xmin": math.inf, 2: 1.5}}
    )
    result = tcell_fem.simulate(case.replace({"geometry.size": 0.34, "solver.degree": 4, "output.times": []}))
    m = math.sqrt((1 / 240 + 5e-3 / 4.5) / 1.8e-3)
    both = m * math.cosh(2 * m) + 1.5 * math.sinh(2 * m)
    exits = {
        "xmin": (m * math.cosh(0.7 * m) + 1.5 * math.sinh(0.7 * m)) / both,
        "xmax": 1.5 * math.sinh(1.3 * m) / both,
    }
    found = {name: passage.probability for name, passage in result.exit_by_patch.items()}
    assert found == pytest.approx(dict.fromkeys(shapes.BOX_SIDES, 0) | exits, rel=5e-4)
    assert sum(found.values()) == pytest.approx(result.outcomes["exit"].probability, rel=1e-12)
    assert result.flux["exit_xmin"] + result.flux["exit_xmax"] == pytest.approx(result.flux["exit"], abs=1e-14)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
def test_a_rotated_shifted_and_rescaled_study_gives_the_same_statistics(tmp_path):
    mesh, release = replace(shapes.ellipsoid(np.array([1.2, 1, 0.7]), 4), semi_axes=None), np.array([0.3, -0.2, 0.1])

    def statistics(turn, shift, unit, per_mm):
        write_mesh(mesh.with_nodes((turn.apply(mesh.nodes) + shift) * per_mm), tmp_path / "moved.vtu")

        def hotspot(x, y, z):
            home = (np.stack([x, y, z], axis=-1) / 1000 - shift) @ turn.as_matrix()
            return 0.1 + np.exp(-((home - [0.4, 0, 0]) ** 2).sum(axis=-1) / 0.2)

        changes = {
            "units__length": "1 um",
            "geometry": {"file": tmp_path / "moved.vtu", "unit": unit, "size": "1 mm"},
            "cells__diffusivity": "600 um^2/min",
            "cells__release": 1000 * (turn.apply(release) + shift),
            "boundary__kappa": "1 / mm",
        }
        return cognate(study(**changes, apc__cognate=hotspot))

    plain = statistics(Rotation.identity(), np.zeros(3), "mm", 1)
    assert statistics(Rotation.from_rotvec([0.3, 1, -2]), np.array([3e4, -500, 80]), "m", 1e-3) == pytest.approx(
        plain, rel=1e-8
    )
    write_mesh(mesh, tmp_path / "home.vtu")
    home = {"file": tmp_path / "home.vtu", "unit": "mm", "size": 1}

    def formula(x, y, z):
        return 0.1 + np.exp(-((x - 0.4) ** 2 + y**2 + z**2) / 0.2)

    assert cognate(study(geometry=home, cells__release=release, apc__cognate=formula)) == pytest.approx(plain, rel=1e-8)


@pytest.mark.slow
def test_disconnected_pieces_are_reported_and_each_keeps_its_cells(tmp_path):
    box = shapes.box(np.ones(3), (2, 2, 2))
    pair = TetMesh.untagged(
        np.vstack([box.points, box.points + 3]), np.vstack([box.cells, box.cells + len(box.points)])
    )
    write_mesh(pair, tmp_path / "pair.vtu")
    case = study(geometry={"file": tmp_path / "pair.vtu", "unit": "mm"}, cells__release="uniform", boundary__kappa=0)
    halves = [
        reference.series_statistics(case.replace({"apc.cognate": w})).outcomes["cognate"].probability for w in (1, 9)
    ]
    with pytest.warns(StudyWarning, match="pieces"):
        result = tcell_fem.simulate(case.replace({"apc.cognate": "where(x < 1, 1, 9)"}))
    assert result.stepping.outcomes["cognate"].probability == pytest.approx(np.mean(halves), rel=1e-5)
    with pytest.raises(InputError, match="nothing can ever end in 1 of the mesh's 2 pieces"):
        tcell_fem.statistics(case.replace({"apc.cognate": "x < 1", "cells.loss": 0}))


@pytest.mark.slow
def test_a_cell_table_gives_a_domain_and_a_density(tmp_path):
    positions = (np.indices((21, 15, 11)).reshape(3, -1).T * 100.0).tolist()
    for name, rows in (("all.csv", positions), ("more.csv", [*positions, [5000, 0, 0], [0, -200, 0]])):
        (tmp_path / name).write_text("X,Y,Z\n" + "".join(f"{x},{y},{z}\n" for x, y, z in rows))
    density = {"cells": tmp_path / "more.csv", "unit": "um", "bandwidth": "200 um"}
    case = study(geometry={"hull": tmp_path / "all.csv", "unit": "um"}, cells__release=[1, 0.7, 0.5])
    assert cognate(case) == pytest.approx(list(box_statistics(study(geometry=BOX)).outcomes["cognate"]), rel=1e-3)
    with pytest.warns(StudyWarning, match="2 of 3,467 cells in more.csv lie outside"):
        fields = tcell_fem.sensitivity(case.replace({"apc.cognate": density})).fields
    assert fields.integral("apc_cognate") == pytest.approx(2.8, rel=2e-3)
    with pytest.raises(InputError, match=r"apc\.cognate\.cells: none of the .* cells"):
        tcell_fem.statistics(
            study(geometry__shape="ball", geometry__radius=0.01, apc__cognate=density | {"cells": _far(tmp_path)})
        )


def _far(folder):
    (folder / "far.csv").write_text("X,Y,Z\n900,900,900\n")
    return folder / "far.csv"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"apc.cognate": "x"}, r"apc\.cognate: is -0\.\d+ at \(.*zero or positive"),
        ({"cells.loss": "sqrt(x)"}, r"cells\.loss: is nan"),
        ({"cells.diffusivity": "x > 0"}, r"cells\.diffusivity: is 0 at"),
        ({"cells.release": "0 * x"}, r"cells\.release: is zero everywhere"),
        ({"cells.release": [1.01, 0, 0]}, r"cells\.release: .* outside the domain"),
        ({"boundary.patches": {"hilum": 1}}, r"no patch 'hilum'; it has xmin \(1\), xmax \(2\)"),
        ({"boundary.patches": {"xmin": 1, "1": 2}}, "given twice"),
        ({"apc.cognate": {"regions": {"left": 1}}}, r"apc\.cognate: gives no value for region 7"),
        ({"apc.cognate": {"regions": {"cortex": 1}}}, r"no region 'cortex'; it has left \(1\), 7"),
        ({"apc.cognate": {"mesh_data": "dc"}}, "no scalar array 'dc'; it has ramp, step"),
        ({"apc.cognate": lambda point: 1}, r"apc\.cognate: must take arrays x, y, z"),
        ({"geometry.size": 1e-9}, r"geometry\.size: .* limit"),
        ({"geometry": {"shape": "radial", "radius": 1, "size": 1e-9}}, r"geometry\.size: .* limit"),
        ({"geometry": {"shape": "radial", "radius": 1}, "apc.cognate": "2 + x"}, "on r alone in a radial"),
        ({"geometry": {"shape": "radial", "radius": 1}, "boundary.kappa": "where(z > 0.99, 10, 0)"}, "on r alone"),
        (
            {"geometry": {"shape": "radial", "radius": 1}, "apc.cognate": "1 + (hypot(x - 0.4, y - 0.4, z) < 0.05)"},
            "on r alone",
        ),
        ({"geometry": {"shape": "radial", "radius": 1}, "cells.release": [1, 1, 0]}, r"cells\.release: .* outside"),
    ],
)
@pytest.mark.slow
def test_what_only_the_mesh_can_refuse(tagged, changes, words):
    with pytest.raises(InputError, match=words):
        tcell_fem.statistics(study(geometry=tagged).replace(changes))


@pytest.mark.slow
def test_a_bare_bandwidth_or_a_formula_in_the_wrong_unit_is_suspected(tmp_path):
    (tmp_path / "dc.csv").write_text("X,Y,Z\n0,0,0\n100,200,300\n")
    with pytest.warns(StudyWarning, match="bandwidth, 50 × 1 mm, is wider than the domain"):
        tcell_fem.statistics(
            study(geometry=BOX, apc__cognate={"cells": tmp_path / "dc.csv", "unit": "um", "bandwidth": 50})
        )
    with pytest.warns(StudyWarning, match=r"apc\.cognate is zero all over the mesh"):
        tcell_fem.statistics(study(apc__cognate="r > 500"))


def test_a_bare_number_as_the_release_is_queried():
    with pytest.warns(StudyWarning, match=r"a uniform release; a point is \[0\.5, 0, 0\]"):
        tcell_fem.statistics(study(cells__release=0.5))


def test_a_table_of_several_images_is_refused(tmp_path):
    (tmp_path / "dc.csv").write_text("Image,X,Y,Z\na.tif,0,0,0\nb.tif,100,200,300\n")
    with pytest.raises(InputError, match=r"line 3: .*several time points or images"):
        tcell_fem.statistics(study(geometry={"hull": tmp_path / "dc.csv", "unit": "um"}))


@pytest.mark.slow
def test_a_wrong_unit_is_suspected(tagged):
    with pytest.warns(StudyWarning, match="0.002 mm across.*check its unit"):
        tcell_fem.statistics(study(geometry=tagged | {"unit": "um"}))
