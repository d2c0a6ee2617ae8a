"""From a study's `geometry.image` to a mesh with its regions and patches, in the place that the file gives it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from tcell_fem.arrays import Array, position
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.meshing.cache import cached
from tcell_fem.meshing.interfaces import FIRST_WALL
from tcell_fem.meshing.levelset.images.claims import image_tissue
from tcell_fem.meshing.levelset.images.specks import ISLAND, SPECK, Removed
from tcell_fem.meshing.levelset.measures import moved_notes, voxel_notes
from tcell_fem.meshing.levelset.partition import OUTSIDE
from tcell_fem.meshing.levelset.tissue import placed, tissue_mesh
from tcell_fem.meshing.levelset.topology import fault_notes, listed
from tcell_fem.meshing.shapes import BOX_SIDES
from tcell_fem.model import Geometry, Units
from tcell_fem.readers.image_source import image_of
from tcell_fem.readers.images.image_file import labels_of

MAX_REGIONS = 500


class Part(NamedTuple):
    """A region, whose tag is its first label, or a wall."""

    name: str | None
    tag: int
    labels: tuple[int, ...]

    def __str__(self) -> str:
        return self.name or f"label {self.tag}"


def image_mesh(geometry: Geometry, units: Units) -> TetMesh:
    try:
        image = labels_of(image_of(geometry, units), geometry.threshold)
        counts = _counts(image.values)
        regions, walls = _parts(geometry, image.names, counts)
        classes, to_space = _upright(_classes(image.values, [*regions, *walls]), image.from_corners(units.metres)[:3])
        notes = [*image.notes, *_unused(counts, [*regions, *walls])]
        del image
        each = abs(float(np.linalg.det(to_space[:, :3])))
        voxels = {part.tag: (count := sum(counts[label] for label in part.labels), count * each) for part in regions}
        settings = regions, walls, {tag: volume for tag, (_, volume) in voxels.items()}, geometry.size
        mesh = cached(lambda: _meshed(classes, to_space, *settings), [classes, to_space], "image", *settings)
    except InputError as error:
        key = error.key or "image"
        raise InputError(error.message, key if key.startswith("geometry.") else f"geometry.{key}") from None

    if geometry.labels and (lost := [part.name for part in regions if part.tag not in mesh.regions]):
        raise InputError(
            "is too small or too thin to mesh; thicken it, or join it to a neighbour", f"geometry.labels.{lost[0]}"
        )
    return replace(mesh, region_voxels=voxels, notes=(*notes, *mesh.notes))


def _meshed(
    classes: Array,
    to_space: Array,
    regions: list[Part],
    walls: list[Part],
    volumes: dict[int, float],
    size: float | None,
) -> TetMesh:
    """`volumes` are those of the regions' voxels."""
    voxel, names = np.linalg.norm(to_space[:, :3], axis=0), {part.tag: str(part) for part in regions}
    tissue, removed = image_tissue(classes, np.array([OUTSIDE, *names, *(-wall.tag for wall in walls)]), voxel)
    measures, axes, origin = tissue.measures, to_space[:, :3] / voxel, to_space[:, 3]
    mesh, faults, unbalanced = tissue_mesh(tissue, size)
    mesh = _with_sides(placed(mesh, axes, origin), axes)

    patches = {UNTAGGED: "the wall"} | dict.fromkeys(range(1, FIRST_WALL), "a side of the image")
    patches |= {wall.tag: str(wall) for wall in walls}
    all_names = names | {-patch: name for patch, name in patches.items()}
    notes = (
        *_cleaning_notes(removed, names),
        *mesh.notes,
        *fault_notes(faults, all_names, lambda point: position(axes @ point + origin), "widen it to three voxels"),
        *moved_notes(unbalanced, measures.volumes, names),
        *voxel_notes(mesh, volumes, names),
    )
    return measures.named(
        replace(mesh, notes=notes), {r.name: r.tag for r in regions if r.name}, {str(wall): wall.tag for wall in walls}
    )


def _runs(plane: Array) -> tuple[list[int], Array, Array]:
    """Its labels; and for each run of equal voxels, which of them it has, and its length. Runs are far fewer."""
    flat = plane.ravel()
    starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))
    labels, which = np.unique(flat[starts], return_inverse=True)
    return labels.tolist(), which, np.diff(starts, append=len(flat))


def _counts(values: Array) -> Counter[int]:
    """Of each label but 0."""
    counts = Counter[int]()
    for labels, which, lengths in map(_runs, values):
        counts.update(dict(zip(labels, np.bincount(which, lengths).astype(int).tolist(), strict=True)))
    del counts[0]
    return counts


def _parts(geometry: Geometry, names: dict[int, str], counts: Counter[int]) -> tuple[list[Part], list[Part]]:
    def resolved(label: int | str, key: str) -> list[int]:
        if found := [each for each in sorted(counts) if label in (each, names.get(each))]:
            return found
        present = [f"{each} ({names[each]})" if each in names else str(each) for each in sorted(counts)]
        raise InputError(f"the image has no voxel with the label {label!r}; it has {listed(present)}", key)

    def chosen(table: str) -> dict[str, tuple[int, ...]]:
        given = (getattr(geometry, table) or {}).items()
        return {name: tuple(n for each in labels for n in resolved(each, f"{table}.{name}")) for name, labels in given}

    walls = [Part(name, tag, labels) for tag, (name, labels) in enumerate(chosen("walls").items(), start=FIRST_WALL)]
    regions = [Part(name, labels[0], labels) for name, labels in chosen("labels").items()]
    if geometry.labels is None:
        by_name: dict[str | int, list[int]] = {}
        for label in sorted(counts.keys() - {label for wall in walls for label in wall.labels}):
            by_name.setdefault(names.get(label, label), []).append(label)
        regions = [Part(names.get(labels[0]), labels[0], tuple(labels)) for labels in by_name.values()]
    uses = Counter(label for part in (*regions, *walls) for label in set(part.labels))
    if twice := [label for label, count in uses.items() if count > 1]:
        owners = " and ".join(str(part) for part in (*regions, *walls) if twice[0] in part.labels)
        raise InputError(f"the label {twice[0]} is given to {owners}; give it to one", "labels")
    if not regions:
        raise InputError("takes every label of the image, so none is tissue", "walls")
    if len(regions) > MAX_REGIONS:
        raise InputError(
            f"the image has {len(regions):,} labels, and the limit is {MAX_REGIONS} regions; join them, as in "
            "labels = { follicle = [2, 3] }, or make one mask of them with threshold = 1",
            "labels",
        )
    return [part._replace(labels=tuple(dict.fromkeys(part.labels))) for part in regions], walls


def _classes(values: Array, parts: list[Part]) -> Array:
    """Which of the parts each voxel is in, counted from 1."""
    number = {label: place for place, part in enumerate(parts, start=1) for label in part.labels}
    classes = np.empty(values.shape, np.min_scalar_type(len(parts)))
    for plane, (labels, which, lengths) in zip(classes, map(_runs, values), strict=True):
        plane.flat = np.array([number.get(label, 0) for label in labels], classes.dtype)[which].repeat(lengths)
    return classes


def _upright(classes: Array, to_space: Array) -> tuple[Array, Array]:
    """The array, and its map (3, 4) to space, with right-handed axes."""
    if np.linalg.det(to_space[:, :3]) > 0:
        return classes, to_space
    to_space[:, 3] += len(classes) * to_space[:, 0]
    return classes[::-1], to_space * [-1, 1, 1, 1]


def _with_sides(mesh: TetMesh, axes: Array) -> TetMesh:
    """With each side of the image named after the direction that it most nearly faces."""
    directions = linear_sum_assignment(np.abs(axes.T), maximize=True)[1]
    tags = np.arange(max(mesh.patches.max() + 1, FIRST_WALL))
    tags[1:FIRST_WALL] = [1 + 2 * d + (far ^ (axes[d, a] < 0)) for a, d in enumerate(directions) for far in (0, 1)]
    patches = tags[mesh.patches]
    sides = {name: tag for tag, name in enumerate(BOX_SIDES, start=1) if (patches == tag).any()}
    assert mesh.misfit is not None
    misfit = mesh.misfit._replace(patches=np.where(mesh.misfit.patches < 0, -1, tags[mesh.misfit.patches]))
    return replace(mesh, patches=patches, patch_names=sides, misfit=misfit)


def _unused(counts: Counter[int], parts: list[Part]) -> Iterator[str]:
    if unused := sorted(counts.keys() - {label for part in parts for label in part.labels}):
        yield f"geometry.labels and walls leave out the label {listed(list(map(str, unused)))}, which is not tissue"


def _cleaning_notes(removed: Removed, names: dict[int, str]) -> Iterator[str]:
    done = []
    if removed.islands:
        done += [
            f"loose pieces of tissue under {ISLAND:.1%} of it, or {SPECK} voxels, are left out ({removed.islands:,})"
        ]
    if removed.holes:
        done += [f"holes under {SPECK} voxels are filled ({removed.holes:,})"]
    if done:
        yield f"{', and '.join(done)}; they are {removed.share:.2%} of the volume"
    if specks := [f"{count:,} of {names[tag]}" for tag, count in removed.specks.items()]:
        yield f"specks of fewer than {SPECK} voxels are given to what lies around them: {listed(specks)}"
