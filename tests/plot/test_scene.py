"""What the 3D view is made of: surfaces, grids, and a page of bounded size."""

import json
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from helpers import study
from tissues import CENTRE, SCRIPT, SIDES, TAG, block

import tcell_fem
from tcell_fem.plot.slices import PIXELS, pixel_centres, plane
from tcell_fem.plot.surfaces import NONE, surfaces_of
from tcell_fem.results.fields import snapshot_path

pytestmark = pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")


def volume(surfaces, region):
    """By the divergence theorem, which also needs every triangle to face the right way."""
    cones = np.linalg.det(surfaces.points[surfaces.triangles]) / 6
    return cones[surfaces.inner == region].sum() - cones[surfaces.outer == region].sum()


@pytest.fixture(scope="module")
def ball():
    geometry = {"shape": "ball", "radius": 1, "size": 0.4}
    return tcell_fem.simulate(study(geometry=geometry, solver__degree=3, solver__rtol=0.05, output__times=[100]))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3])
def test_surfaces_bound_each_region_and_carry_the_patches_also_from_a_saved_folder(tmp_path, degree):
    tcell_fem.run(block(tmp_path, solver__degree=degree), tmp_path / "out", report=False)
    (tmp_path / "block.vtu").unlink()
    mesh = tcell_fem.load_result(tmp_path / "out").fields.mesh
    found, (x, y, z) = surfaces_of(mesh), SIDES
    assert (list(mesh.named_regions), list(mesh.named_patches)) == (["_cortex", SCRIPT], [TAG, "top"])
    assert [volume(found, region) for region in (0, 1)] == pytest.approx([0.75 * x * y * z, 0.25 * x * y * z])
    assert [found.areas[found.patches == patch].sum() for patch in (0, 1)] == pytest.approx([y * z, x * y])
    assert found.where(found.patches == 1).points[:, 2] == pytest.approx(CENTRE[2] + z / 2)
    assert found.areas[found.outer != NONE].sum() == pytest.approx(y * z)  # where the APCs jump, and nodes repeat


@pytest.mark.slow
def test_a_curved_wall_follows_its_nodes_and_stays_closed_when_it_is_simplified(ball):
    found = surfaces_of(ball.fields.mesh)
    few = found.simplified(len(found.triangles) // 4)
    assert volume(found, 0) == pytest.approx(4 / 3 * np.pi, rel=0.01)
    assert len(few.triangles) <= len(found.triangles) // 4 and volume(few, 0) == pytest.approx(4 / 3 * np.pi, rel=0.08)
    edges = Counter(frozenset(pair) for a, b, c in few.triangles.tolist() for pair in ((a, b), (b, c), (c, a)))
    assert all(count % 2 == 0 for count in edges.values())


def test_rays_tell_what_the_wall_encloses_even_along_its_edges(ball):
    axis = np.linspace(-1.2, 1.2, 25)
    r = np.linalg.norm(np.meshgrid(axis, axis, axis), axis=0)
    inside = surfaces_of(ball.fields.mesh).encloses([axis] * 3)
    assert inside[r < 0.99].all() and not inside[r > 1.001].any()


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 0.7, 0.9995])
def test_a_section_has_every_pixel_that_a_full_search_finds(ball, offset):
    mesh = ball.fields.mesh
    whole = mesh.probe(pixel_centres(1, offset, *mesh.bounds, PIXELS)).inside
    assert whole.any() and np.array_equal(plane(ball, "y", offset).probe.inside, whole)


@pytest.mark.slow
def test_a_page_keeps_to_its_size_with_fewer_snapshots_when_no_field_can_be_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr("tcell_fem.plot.report.MAX_BYTES", 11_000_000)
    result, times = tcell_fem.simulate(block(tmp_path)), np.arange(1.0, 71)
    random, fields = np.random.default_rng(0), result.fields
    store = dict(fields.store)
    for path in (snapshot_path(snapshot, name) for snapshot in range(len(times)) for name in fields.names):
        store[path] = random.normal(size=len(fields.mesh.points)) * np.exp(random.normal(size=len(fields.mesh.points)))
    tcell_fem.save_result(
        replace(result, fields=replace(fields, times=times, store=store), snapshots=()), tmp_path / "o"
    )
    page = (tmp_path / "o/report.html").read_bytes()
    (node,) = json.loads(re.search(rb'id="view-data"[^>]*>(.*?)</script>', page)[1])
    shown = [time["snapshot"] for time in node["times"]]
    assert 8e6 < len(page) <= 11e6 and (shown[0], shown[-1]) == (0, 69) and 20 < len(shown) < 60
    assert {len(field["frames"]) for field in node["fields"] if not field["map"]} == {len(shown)}


def test_the_view_needs_a_run():
    with pytest.raises(tcell_fem.InputError, match="result of `simulate`"):
        tcell_fem.plot.view(tcell_fem.statistics(study()))
