"""Abaqus input files, as the keyword reference allows them and as programs write them."""

from types import SimpleNamespace

import gmsh_model
import numpy as np
import pytest

from tcell_fem.errors import InputError
from tcell_fem.fem.terms import wall_coefficients
from tcell_fem.mesh.inspection import cell_volumes, describe, wall_areas
from tcell_fem.mesh.tags import patches_of, regions_of
from tcell_fem.meshing.imported.files import read_mesh
from tcell_fem.sources import recording

NODES = "*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n4, 0, 0, 1\n5, 0, 0, -2\n"
UPPER = "*ELEMENT, TYPE=C3D4, ELSET=upper\n1, 1, 2, 3, 4\n"
LOWER = "*ELEMENT, TYPE=C3D4, ELSET=lower\n2, 1, 3, 2, 5\n"
PAIR = NODES + UPPER + LOWER
REGIONS = {"upper": 1 / 6, "lower": 1 / 3}
UPPER_WALL, LOWER_WALL = 1 + 3**0.5 / 2, 3.5
PART = f"*Part, name=P\n{PAIR}*End Part\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **others):
        for name, content in {"a.inp": text, **others}.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(content, encoding="utf-8")
        return read_mesh(tmp_path / "a.inp")

    return read


def named(mesh):
    """The volume of each region and the area of each patch that has a name."""
    found = describe(mesh)
    sizes = {}
    for row in [*found["regions"], *found["patches"]]:
        if row["name"] and row["tag"]:
            name = row["name"]
            sizes[name] = sizes.get(name, 0) + row.get("volume", row.get("area"))
    return sizes


def meant(mesh, kind, name):
    """The volume or area that a study means by a name or number."""
    tags = list((regions_of if kind == "regions" else patches_of)(mesh).resolve([name]))
    own, sizes = (
        (mesh.regions, cell_volumes(mesh)) if kind == "regions" else (mesh.patches[mesh.wall], wall_areas(mesh))
    )
    return sizes[np.isin(own, tags)].sum()


def assembly(*instances, rest=""):
    placed = "".join(f"*Instance, name={name}, part=P\n{data}*End Instance\n" for name, data in instances)
    return f"*Assembly, name=Assembly\n{placed}{rest}*End Assembly\n"


ANALYSIS = """*Preprint, echo=NO
*Parameter
young = 2 * 3
*Solid Section, elset=upper, material=M
,
*Material, name=M
*Elastic
<young>, 0.3
*Density
1e-9,
*Surface Interaction, name=I
*Transform, nset=N, type=C
0, 0, 0, 0, 0, 1
*Amplitude, name=A, input=absent.txt
*Initial Conditions, type=TEMPERATURE
1, 37.
*Step, nlgeom=YES
*Static
*Boundary
1, 1, 3
*Node Output
U,
*Element Output, directions=YES
*NODE PRINT, NSET=N
*EL FILE
*Something New
1, 2
*End Step
"""
SPELLINGS = {
    "case and blanks": PAIR.replace("*NODE", "  * n ode ").replace("ELEMENT, TYPE=C3D4", "Element ,\ttype = c3d4 "),
    "continued keywords": PAIR.replace(", ELSET", ",\n** between\n  ELSET").replace("T, TYPE", "T,\nTYPE"),
    "continued data": PAIR.replace("1, 1, 2, 3, 4", "1, 1, 2,\n** between\n3,\n4"),
    "trailing commas": PAIR.replace("\n", ",\n"),
    "blank fields": NODES.replace(" 0,", ",").replace(" 0\n", "\n") + UPPER + LOWER,
    "short lines and normals": PAIR.replace("2, 1, 0, 0", "2, 1.").replace("0, 0, 1\n", "0, 0, 1, 0., 0., 1.\n"),
    "exponents": PAIR.replace("-2", "-.2D+01").replace("2, 1, 0", "2, 10.d-1, 0").replace("0, 1, 0", "0, 100.-2, 0"),
    "options that name nothing": NODES.replace("*NODE", "*NODE, ELSET=all")
    + UPPER.replace("=upper", "=upper, NSET=all, MATERIAL=gel")
    + LOWER,
    "cut short": NODES + UPPER + "*ELEM, TYP=C3D4\n2, 1, 3, 2, 5\n*ELSET, ELS=lower, GEN\n2, 2\n",
    "analysis": '*Heading\n1, 2 "nodes", <x> * 3\n' + PAIR + ANALYSIS,
    "points and lines": PAIR
    + "*Element, type=MASS, elset=m\n7, 1\n*Element, type=CONN3D2\n8, , 2\n*Element, type=SPRINGA\n9, 1, 2\n"
    + "*Elset, elset=upper\n7, m\n",
    "repeated nodes": NODES + PAIR,
    "sets of sets": NODES
    + (UPPER + LOWER).replace("ELSET=upper", "").replace("ELSET=lower", "")
    + "*ELSET, ELSET=a, INTERNAL,\nGENERATE\n1, 999999999999, 2\n*ELSET, ELSET=upper,\nA\n*ELSET, ELSET=lower\n2, 2,\n",
    "a part alone": PART,
    "a reference point": PART + assembly(("I", ""), rest="*Node\n1, 5., 5., 5.\n*Element, type=CONN3D2\n1, I.1, 1\n"),
    "an independent instance": "*Part, name=P\n*End Part\n" + assembly(("I", "0., 0., 0.\n" + PAIR)),
    "a coupling": PAIR + "*Nset, nset=n, internal\n1, 2, 4\n*Surface, type=NODE, name=n_CNS_, internal\nn, 1.\n",
    "a section's set": "*Elset, elset=Set-1\n1\n" + PAIR,
    "automatic sets": PAIR + "*ELSET, ELSET=Eall\nupper, lower\n*ELSET, ELSET=_PickedSet2\n1\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_valid_syntax_reads_in_silence(read, spelling):
    mesh = read(SPELLINGS[spelling])
    assert named(mesh) == pytest.approx(REGIONS) and mesh.notes == ()


def test_quoted_names(read):
    text = PAIR.replace("=upper", '="T zone, deep=1.5"') + '*Surface, name="a, b"\n"t zone, deep=1.5", S2\n'
    assert named(read(text)) == pytest.approx({"T zone, deep=1.5": 1 / 6, "lower": 1 / 3, "a, b": 0.5})


def test_other_files_are_read_and_recorded(read):
    files = {
        "sub/b.inp": "*NODE\n*INCLUDE, INPUT=n.txt\n*include,\n input=sub/c.inp",
        "sub/n.txt": NODES.partition("\n")[2],
        "sub/c.inp": UPPER,
        "e, f.txt": "** elements\n2, 1, 3, 2, 5",
    }
    with recording() as seen:
        mesh = read('*INCLUDE, INPUT=sub\\b.inp\n*ELEMENT, TYPE=C3D4, ELSET=lower, INPUT="e, f.txt"\n', **files)
    assert named(mesh) == pytest.approx(REGIONS) and len(seen) == 5


@pytest.mark.parametrize(
    ("lines", "point"),
    [
        ("*NODE, SYSTEM=C\n4, 2, 30, 5", [3**0.5, 1, 5]),
        ("*NODE, SYSTEM=S\n4, 2, 90, 30", [0, 3**0.5, 1]),
        ("*SYSTEM\n1, 2, 3\n*NODE\n4, 1, 1, 1", [2, 3, 4]),
        ("*SYSTEM\n1, 2, 3, 1, 7, 9\n*NODE\n4, 1, 2, 3", [-1, 3, 6]),
        ("*SYSTEM\n1, 2, 3, 0, 0, 0\n1, 2, 4\n*NODE\n4, 0, 0, 0", [1, 2, 3]),
        ("*SYSTEM\n0, 0, 1, 0, 2, 1\n0, 5, 4\n*NODE, SYSTEM=C\n4, 2, 90, 3", [3, 0, 3]),
        ("*SYSTEM\n1, 2, 3\n*SYSTEM\n*NODE\n4, 1, 1, 1", [1, 1, 1]),
    ],
)
def test_coordinate_systems(read, lines, point):
    assert read(f"*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n{lines}\n{UPPER}").points[3] == pytest.approx(point)


def test_an_instance_is_translated_and_then_turned(read):
    mesh = read(PART + assembly(("I", "10, 0, 0\n1, 0, 0, 1, 0, 5, 90\n")))
    assert mesh.points == pytest.approx(np.array([[1, 9, 0], [1, 10, 0], [0, 9, 0], [1, 9, 1], [1, 9, -2]]))


def test_each_instance_has_its_own_numbers_and_sets(read):
    spare = f"*Part, name=Spare\n{NODES.replace('-2', '-7')}{LOWER}*End Part\n"
    rest = """*Elset, elset=_s, internal, instance=B
upper,
*Surface, name=hilum
_s, S2
A.2, S2
*Surface, name=capsule
Assembly.b.lower
"""
    mesh = read(spare + PART + assembly(("A", ""), ("B", "5, 0, 0\n"), rest=rest))
    regions = {f"{instance}.{name}": volume for instance in "AB" for name, volume in REGIONS.items()}
    assert named(mesh) == pytest.approx(regions | {"hilum": 1.5, "capsule": LOWER_WALL})
    assert "no instance" in mesh.notes[0] and "SPARE" in mesh.notes[0]


def test_an_assembly_set_spans_instances(read):
    part = PART.replace(", ELSET=upper", "").replace(", ELSET=lower", "")
    rest = "*Elset, elset=cortex, instance=A\n1\n*Elset, elset=cortex, instance=B, generate\n1, 2, 1\n"
    assert named(read(part + assembly(("A", ""), ("B", "5, 0, 0\n"), rest=rest))) == pytest.approx({"cortex": 2 / 3})


HELPERS = "*SURFACE, NAME=_Surf-a\nupper\n*SURFACE, NAME=_Surf-b\n1, S2,\n2, S2,\n"
SHELL = "*ELEMENT, TYPE=S3, ELSET=wall\n1, 1, 2, 4\n"


@pytest.mark.parametrize(
    ("lines", "area"),
    [
        ("*SURFACE, NAME=wall\nupper,", UPPER_WALL),
        ("*SURFACE, NAME=wall, TRIM=YES\n2\n1, s3", LOWER_WALL + 3**0.5 / 2),
        ("*SURFACE, NAME=wall\n,", UPPER_WALL + LOWER_WALL),
        ("*ELSET, ELSET=SS1_S2\n1\n*SURFACE, NAME=wall\nSS1_S2, S2", 0.5),
        (SHELL, 0.5),
        (SHELL + "*SURFACE, NAME=wall\nwall, SPOS", 0.5),
        ("*ELEMENT, TYPE=S3\n2, 1, 2, 4\n*SURFACE, NAME=wall\n2, SNEG", 0.5),
        (HELPERS + "*SURFACE, NAME=wall, COMBINE=UNION\n_Surf-a, _Surf-b", UPPER_WALL + 1),
        (HELPERS + "*SURFACE, NAME=wall, COMBINE=INTERSECTION\n_Surf-a, _Surf-b", 0.5),
        (HELPERS + "*SURFACE, NAME=wall, COMBINE=DIFFERENCE\n_Surf-b, _Surf-a", 1),
    ],
)
def test_surfaces(read, lines, area):
    mesh = read(PAIR + lines)
    assert {name: named(mesh)[name] for name in REGIONS} == pytest.approx(REGIONS)
    assert meant(mesh, "patches", "wall") == pytest.approx(area)
    assert [note for note in mesh.notes if "'_Surf-" not in note] == []


def test_surfaces_of_nodes_and_of_no_faces(read):
    text = "*NSET, NSET=a, ELSET=upper\n*SURFACE, NAME=top, TYPE=NODE\na, 1.\n"
    text += "*NSET, NSET=b, GENERATE\n1, 2\n*SURFACE, NAME=side, TYPE=NODE\nb\n5\n"
    mesh = read(PAIR + text + "*SURFACE, NAME=tool, TYPE=CYLINDER\nSTART, 0, 0\n*SURFACE, NAME=cut\n1, INTERIOR\n")
    assert named(mesh) == pytest.approx(REGIONS | {"top": UPPER_WALL, "side": 1})
    for words in ("'top' lists nodes", "'tool' has no faces", "'cut' lies inside"):
        assert words in " ".join(mesh.notes)


def test_the_faces_of_a_brick_and_the_free_ones_beside_a_wedge(read):
    corners = [[x, y, z] for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2), (2, 0))]
    text = "*NODE\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(corners, 1))
    text += "*ELEMENT, TYPE=C3D8R\n1, 1, 2, 3, 4, 6, 7, 8, 9\n*ELEMENT, TYPE=C3D6\n2, 2, 5, 3, 7, 10, 8\n"
    text += "*SURFACE, NAME=wedge\n2\n" + "".join(f"*SURFACE, NAME=s{i}\n1, S{i}\n" for i in (1, 3, 6))
    assert named(read(text)) == pytest.approx({"wedge": 5 + 3 * 5**0.5, "s1": 2, "s3": 3, "s6": 6})


def test_solids_and_shells_that_share_numbers(read):
    text = NODES + (UPPER + LOWER).replace("ELSET=upper", "").replace("ELSET=lower", "") + SHELL
    assert named(read(text + "*ELSET, ELSET=both\n1, 2\n")) == pytest.approx({"both": 0.5, "wall": 0.5})
    text += "*ELSET, ELSET=top\n1\n"
    assert named(read(text + "*SOLID SECTION, ELSET=top\n")) == pytest.approx({"top": 1 / 6, "wall": 0.5})
    with pytest.raises(InputError, match=r"share a number.*'top'"):
        read(text)


def test_automatic_sets_take_the_name_of_a_larger_one_but_the_users_own_do_not(read):
    text = PAIR + "*ELSET, ELSET=tissue\n1, 2\n"
    mesh = read(text.replace("upper", "Volume1").replace("lower", "Volume2"))
    assert named(mesh) == pytest.approx({"tissue": 0.5}) and mesh.notes == ()
    mesh = read(text)
    assert named(mesh) == pytest.approx(REGIONS) and "'tissue' is dropped" in mesh.notes[0]


BARE = PAIR.replace(", ELSET=upper", "").replace(", ELSET=lower", "")
SKIN = "*ELEMENT, TYPE=S3, ELSET=skin\n3, 1, 2, 4\n"


def sets(**members):
    return "".join(f"*ELSET, ELSET={name}\n{labels}\n" for name, labels in members.items())


@pytest.mark.parametrize(
    ("text", "regions", "patches"),
    [
        (PAIR + "*SURFACE, NAME=free\n1\n*SURFACE, NAME=s\n2, S2", {}, {"1": 1, "s": 1, "2": UPPER_WALL}),
        (PAIR + "*SURFACE, NAME=comma\n1, S2,\n*SURFACE, NAME=s\n2, S2", {}, {"1": 1, "comma": 0.5}),
        (PAIR + "*SURFACE, NAME=s\n1, S2\n*SURFACE, NAME=all\n1\n2", {}, {"1": 0.5, "all": UPPER_WALL + LOWER_WALL}),
        (PAIR + "*SURFACE, NAME=n, TYPE=NODE\n1\n2\n4\n*SURFACE, NAME=s\n1, S2\n2, S2", {}, {"1": 1.5, "s": 1.5}),
        (PAIR + SKIN + "*SURFACE, NAME=cap\nskin, SPOS", {}, {"1": 0.5, "skin": 0.5, "cap": 0.5}),
        (BARE + sets(a_S2=1, b=2) + "*SURFACE, NAME=s\na_S2, S2", {"a_S2": 1 / 6, "1": 1 / 6, "2": 1 / 3}, {}),
        (BARE + sets(EB1="1, 2", SS1_S2=1) + "*SURFACE, NAME=s\nSS1_S2, S2", {"EB1": 0.5, "1": 1 / 3, "2": 1 / 6}, {}),
        (BARE + sets(EB1=1, _b=2, tissue="1, 2"), {"EB1": 1 / 6, "_b": 1 / 3, "1": 1 / 6, "2": 1 / 3}, {}),
        (BARE + sets(Volume1=1, Volume2=2, a=2), {"Volume2": 1 / 3, "a": 1 / 3, "2": 1 / 3}, {}),
        (BARE + sets(Volume1=1, Volume2=2, a="1, 2"), {"Volume1": 1 / 6, "2": 1 / 3, "a": 0.5}, {}),
        (PAIR + "*Concentration Tensor\n1,2\n*Material, name=M\n*Novel\n1, 2, 3, 4", {"1": 1 / 6}, {}),
    ],
    ids=range(11),
)
def test_names_and_numbers_keep_their_released_meaning(read, text, regions, patches):
    mesh = read(text)
    for kind, expected in (("regions", regions), ("patches", patches)):
        assert {name: meant(mesh, kind, name) for name in expected} == pytest.approx(expected)


def test_a_name_for_several_tags_gives_each_its_value(read):
    mesh = read(PAIR + "*SURFACE, NAME=s\n1, S2\n*SURFACE, NAME=all\n1\n2")
    boundary = SimpleNamespace(kappa=0, patches={"all": 3})
    walls = wall_coefficients(SimpleNamespace(boundary=boundary), patches_of(mesh))
    assert walls == dict.fromkeys([1, 2], ("boundary.patches.all", 3))
    with pytest.raises(InputError, match="given twice"):
        patches_of(mesh).resolve(["all", "s"])


def test_what_is_passed_over_is_reported(read):
    notes = read(PAIR + "*Novel Law\n0.5\n*ELSET, ELSET=upper\n1, 77\n*SURFACE, NAME=s\n1, S2\n1, S5\n").notes
    for words, note in zip(("*Novel Law", "members of 'upper'", "no face S5"), notes, strict=True):
        assert words in note


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"{PAIR}*{word}\n1, 2\n", rf"\*{word}") for word in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")),
        (PAIR + "*Import, state=NO\n", r"\*IMPORT"),
        (PAIR + "*ELEMNT, TYPE=C3D4\n3, 2, 3, 4, 5\n", r"\*ELEMNT is unknown"),
        ("*PARAMETER\nh = 2\n" + PAIR.replace("-2", "<h>"), r"\*PARAMETER <h>"),
        (PAIR.replace("*NODE", "*NODE, SYSTEM=T"), "SYSTEM=T"),
        (PAIR.replace("=upper", "=upper, OFFSET=10"), "OFFSET"),
        (PAIR + "*SURFACE, NAME=a, CROP\nb\n", "CROP"),
        (PAIR + "*SURFACE, NAME=a\n1, TOP\n", "face TOP"),
        (PAIR + "*ELEMENT, TYPE=COH3D6\n", "COH3D6"),
        (PAIR + "*ELSET, ELSET=a\nmissing\n", "missing"),
        (PAIR + "*NODE\n5, 1, 1, 1\n", "node 5 is defined twice"),
        (PAIR + "*INCLUDE, INPUT=a.inp\n", "loop"),
        (PAIR + "*INCLUDE, INPUT=absent.inp\n", r"absent\.inp"),
        (PART + "*Instance, instance=old, library=job\n*End Instance\n", "option INSTANCE"),
        (PART + assembly(("I", "1, 0, 0\n0, 0, 0, 0, 0, 0, 90\n")), "axes"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(read, text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(text)
    assert "damaged" not in caught.value.message.partition("a.inp")[2]


@pytest.mark.parametrize(
    "text",
    [PAIR[:-4], PART[:-10], NODES + "*ELEMENT, TYPE=C3D4\n1, 1, 2, 3, 4, 2\n1, 3, 2, 5\n", PAIR.replace("-2", "x")],
)
def test_a_broken_file_is_called_so(read, text):
    with pytest.raises(InputError, match="truncated, damaged"):
        read(text)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 2},
        {"cells": "mixed"},
        {"SaveAll": 1},
        {"SaveGroupsOfNodes": 1},
        {"SaveGroupsOfNodes": -111},
        {"SaveGroupsOfElements": -1111},
        {"SaveAll": 1, "SaveGroupsOfNodes": 1, "order": 2},
    ],
    ids=str,
)
def test_gmsh_keeps_the_users_names(tmp_path, options):
    mesh = read_mesh(gmsh_model.export(tmp_path / "a.inp", **options))
    curved, found = options.get("order") == 2, named(mesh)
    expected = gmsh_model.volumes(curved) | gmsh_model.areas(curved)
    assert {name: found.get(name) for name in expected} == pytest.approx(expected, rel=2e-3 if curved else 1e-9)
    total = sum(gmsh_model.volumes(curved).values()) + gmsh_model.SLAB * options.get("SaveAll", 0)
    assert describe(mesh)["volume"] == pytest.approx(total, rel=1e-3)
    assert [note for note in mesh.notes if "split into" not in note] == []


def test_gmsh_without_groups_of_elements_keeps_its_own_names_and_says_what_is_lost(tmp_path):
    mesh = read_mesh(gmsh_model.export(tmp_path / "a.inp", SaveGroupsOfElements=0, SaveGroupsOfNodes=1))
    assert named(mesh)["Volume2"] == pytest.approx(1)
    assert len(mesh.notes) == 1 and "capsule, hilum, cortex, medulla" in mesh.notes[0]


def test_a_group_of_several_entities_is_one_patch_in_every_result(cli, tmp_path):
    nodes = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n*ELEMENT,TYPE=C3D4,ELSET=Volume1\n1,1,2,3,4\n"
    faces = "*ELEMENT,TYPE=CPS3,ELSET=Surface1\n2,1,2,3\n*ELEMENT,TYPE=CPS3,ELSET=Surface2\n3,1,2,4\n"
    (tmp_path / "corner.inp").write_text(nodes + faces + "*ELSET,ELSET=wall\n2,3\n")
    patches = cli("mesh", "corner.inp", "--unit", "mm", "--json").json["patches"]
    assert [row["area"] for row in patches if row["name"] == "wall"] == [pytest.approx(1)]

    def exits(patches):
        settings = 'geometry={file="corner.inp", unit="mm", size=0.3}', "cells.release=uniform", "boundary.kappa=0"
        options = [word for setting in (*settings, f"boundary.patches={patches}") for word in ("--set", setting)]
        summary = cli("stats", "study.toml", *options, "--json").json
        assert list(summary["exit_by_patch"]) == ["untagged", "wall"]
        return summary["exit_by_patch"]["wall"]["probability"], summary["outcomes"]["exit"]["probability"]

    through, total = exits("{wall=3}")
    assert through == pytest.approx(total) == exits("{Surface1=3, Surface2=3}")[0]
    assert 0 < exits("{Surface1=3}")[0] < through
