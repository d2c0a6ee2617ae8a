"""The sections of a mesh, over its images."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tcell_fem.meshing import shapes
from tcell_fem.model import Units
from tcell_fem.plot import backdrop, mesh_sections
from tcell_fem.plot.layout import rendered
from tcell_fem.plot.mesh_figure import sections_figure
from tcell_fem.plot.mesh_sections import sections
from tcell_fem.plot.slices import pixel_centres
from tcell_fem.readers.images.image_file import Image

BOX = shapes.box(np.array([2.0, 1.0, 0.5]), (4, 4, 4))


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(mesh_sections, "PIXELS", 40)
    monkeypatch.setattr(backdrop, "PIXELS", 60)


def test_outlines_follow_a_curved_wall():
    for cut in sections(shapes.ellipsoid(np.ones(3), 3)):
        radius = np.sqrt(1 - cut.offset**2)
        np.testing.assert_allclose(np.linalg.norm(cut.lines, axis=-1), radius, rtol=0.01)
        assert np.linalg.norm(np.diff(cut.lines, axis=1), axis=-1).sum() == pytest.approx(2 * np.pi * radius, rel=0.01)
        assert cut.regions.count() / cut.regions.size == pytest.approx(np.pi / 4 * radius**2, rel=0.03)


def test_sections_find_a_small_region_in_a_corner():
    corner = (BOX.points[BOX.cells].mean(axis=1) > [0.5, 0.25, 0.125]).all(axis=1)
    for cut in sections(replace(BOX, regions=1 + corner)):
        assert set(cut.regions.compressed()) == set(cut.line_regions) == {1, 2}


def test_sections_meet_pieces_that_lie_far_apart():
    twice = {name: np.concatenate([getattr(BOX, name)] * 2) for name in ("regions", "patches")}
    points, cells = np.vstack([BOX.points, BOX.points + 500]), np.vstack([BOX.cells, BOX.cells + len(BOX.points)])
    assert all(len(cut.lines) for cut in sections(replace(BOX, points=points, cells=cells, **twice)))


def test_voxels_lie_where_a_turned_and_mirrored_affine_puts_them():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, 0.5, 1.0]).as_matrix() * [20e-6, -30e-6, 50e-6]
    affine[:3, 3] = -affine[:3, :3] @ [40, 30, 20]
    k, j, i = np.indices((41, 61, 81))
    centres = 1e3 * (np.stack([i, j, k], axis=-1) @ affine[:3, :3].T + affine[:3, 3])
    image, cuts = Image((centres @ [1, 2, 3] > 0.2).astype("uint8"), affine), sections(BOX)
    row = backdrop.backdrop(image, "a.nii", BOX, cuts, Units(), labels=True)
    assert row.title == "a.nii: 81 × 61 × 41 voxels of 20 × 30 × 50 µm"
    for cut, grey in zip(cuts, row.greys, strict=True):
        level = pixel_centres(cut.normal, cut.offset, row.low, row.high, backdrop.PIXELS) @ [1, 2, 3] - 0.2
        clear = (np.abs(level) > 0.12) & ~np.isnan(grey)
        assert 0.1 < clear.mean() < 1
        np.testing.assert_array_equal(grey[clear] > 0, level[clear] > 0)

    affine[:3, 3] += 1
    assert "miss" in backdrop.backdrop(image, "a.nii", BOX, cuts, Units(), labels=False).title


@pytest.mark.slow
def test_many_regions_with_any_names_leave_the_sections_clear_and_to_scale():
    names = {"$\\bad{$": 1, "_hidden": 2, "two\nlines": 3} | {f"{'long ' * 30}{tag}": tag for tag in range(4, 99)}
    mesh = replace(BOX, regions=1 + np.arange(len(BOX.cells)), region_names=names)
    figure = sections_figure(mesh, sections(mesh), [], Units())
    rendered(figure)
    (legend,) = figure.legends
    assert {"region _hidden", "and 368 more", "patch zmax"} < {text.get_text() for text in legend.texts}
    box = legend.get_window_extent()
    assert figure.bbox.contains(box.x0, box.y0) and not any(box.overlaps(ax.get_tightbbox()) for ax in figure.axes)
    np.testing.assert_allclose([ax.bbox.size / ax.viewLim.size for ax in figure.axes], figure.axes[0].bbox.width / 2.12)
