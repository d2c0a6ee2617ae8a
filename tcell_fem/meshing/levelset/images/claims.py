"""An image's regions and walls as claims on space.

The wall is that of all the tissue together, so it has no groove where two regions meet it. Within it, a point belongs
to the region whose blurred mask is largest there.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.meshing.interfaces import FIRST_WALL
from tcell_fem.meshing.levelset.background import Samples
from tcell_fem.meshing.levelset.cut import Resolution
from tcell_fem.meshing.levelset.images.blurred import FAR, Blurred, Box, bin_sides
from tcell_fem.meshing.levelset.images.contacts import Contacts
from tcell_fem.meshing.levelset.images.losses import losses
from tcell_fem.meshing.levelset.images.pieces import image_topology, voxel_gaps
from tcell_fem.meshing.levelset.images.runs import Runs
from tcell_fem.meshing.levelset.images.specks import SPECK, Removed, cleaned
from tcell_fem.meshing.levelset.measures import Measures
from tcell_fem.meshing.levelset.partition import OUTSIDE, Claim
from tcell_fem.meshing.levelset.tissue import Tissue
from tcell_fem.threads import in_threads

AT_THE_WALL = 0.3  # where the tissue's function is closer to zero, a region's own outline is rounded off, and not used
FAINTEST = -0.45  # that a function can be, and still claim a point
SMALLEST_CUBE = 0.6, 1.2  # voxels: if there are thin parts or patches, and if not
FINEST, TOUCHING = 0.5, 0.01  # voxels
AREA_SLACK = 0.005  # of an area that is measured on the blurred mask, which keeps some ripples of the steps
SHARD = 0.25 * SPECK  # voxels


def image_tissue(classes: Array, tags: Array, voxel: Array) -> tuple[Tissue, Removed]:
    """`classes` index the `tags`, of which the first is `OUTSIDE`. They are cleaned of specks in place."""
    runs = Runs(classes)
    before = np.bincount(runs.values, runs.lengths, len(tags))
    boxes = _boxes(classes, tags)
    bins = np.array([bin_sides(classes.shape, boxes[tag], voxel).prod() for tag in tags.tolist()])
    removed = cleaned(classes, runs, tags, bins)
    if not (tags[runs.values] > OUTSIDE).any():
        raise InputError(f"its tissue is only specks, of fewer than {SPECK} voxels each; check its labels")
    boxes = _boxes(classes, tags)
    topology = image_topology(runs, tags, voxel)

    # In the order of their first voxels, so that nothing depends on the labels' numbers.
    present = dict.fromkeys(tags[runs.values[np.sort(np.unique(runs.values, return_index=True)[1])]].tolist())
    volumes = {tag: float(topology.volumes[topology.tags == tag].sum()) for tag in present if tag > OUTSIDE}
    regions, walls = sorted(volumes, key=volumes.__getitem__), [tag for tag in present if tag < OUTSIDE]

    def blurred(tag: int) -> Blurred:
        return Blurred(classes, tags > OUTSIDE if tag == OUTSIDE else tags == tag, boxes[tag], voxel)

    needed = [OUTSIDE, *(regions if len(regions) > 1 else ())]
    masks = dict(zip(needed, in_threads(blurred, needed), strict=True))
    whole = masks[OUTSIDE]
    claims, interfaces = _region_claims(masks, regions), [whole.samples, *_outlines(masks)]

    patches = np.full(len(whole.samples.points), OUTSIDE)
    by_wall = {tag: Contacts(classes, tags, boxes[tag], voxel) for tag in walls}
    for place, (tag, contacts) in enumerate(by_wall.items()):
        claims.append(Claim(partial(contacts.level, tag, [OUTSIDE, *walls[place + 1 :]]), OUTSIDE, tag))
        interfaces.append(contacts.rim(tag))
        patches[contacts.touches(tag, whole.samples.points)] = tag
    sizes = np.linalg.norm(whole.samples.areas, axis=1)
    areas = {-tag: float(sizes[patches == tag].sum()) for tag in tags.tolist() if tag <= OUTSIDE}
    for side, counts in enumerate(runs.on_sides()):
        areas[side + 1] = float(counts[tags[runs.values] > OUTSIDE].sum() * voxel.prod() / voxel[side // 2])

    smallest = min(
        SMALLEST_CUBE[0] * m.side.min() if walls or m.has_thin_parts else SMALLEST_CUBE[1] * np.cbrt(m.side.prod())
        for m in masks.values()
    )
    resolution = Resolution(FINEST * voxel.min(), TOUCHING * voxel.min(), SHARD * voxel.prod())
    specks = (before - np.bincount(runs.values, runs.lengths, len(tags))) * voxel.prod()
    slack = {-patch: AREA_SLACK * area for patch, area in areas.items() if not 0 < patch < FIRST_WALL}
    measures = Measures(volumes, areas, False, slack, dict(zip(tags.tolist(), specks.tolist(), strict=True)))
    topology = topology._replace(losses=partial(losses, {tag: masks.get(tag, whole) for tag in regions}, by_wall))
    gaps = partial(voxel_gaps, classes, tags, voxel)
    tissue = Tissue(whole.low, whole.high, claims, interfaces, measures, topology, gaps, float(smallest), resolution)
    return tissue, removed


def _region_claims(masks: Mapping[int, Blurred], regions: Sequence[int]) -> list[Claim]:
    """All the tissue goes to the last region. Each other one then takes where it beats all those after it."""
    whole, last = masks[OUTSIDE], regions[-1]
    claims = [Claim(lambda points: -whole.width * whole(points), OUTSIDE, last)]
    for place, tag in enumerate(regions[:-1]):
        rivals = [masks[later] for later in regions[place + 1 :] if masks[tag].overlaps(masks[later])]
        claims.append(Claim(partial(_behind, masks[tag], rivals), last, tag))
    return claims


def _behind(mask: Blurred, rivals: Sequence[Blurred], points: Array) -> Array:
    """How far a mask's function falls short of its rivals', as about a distance."""
    own = mask(points)
    near = own != FAR
    best = np.where(near, FAINTEST, -FAR)
    for rival in rivals:
        best[near] = np.maximum(best[near], rival(points[near]))
    return (best - own) * mask.width / 2


def _outlines(masks: Mapping[int, Blurred]) -> list[Samples]:
    """An interface has two sides, so one region's outline is not needed. The largest is likeliest to be a layer's."""
    outlines = [mask.samples for tag, mask in masks.items() if tag != OUTSIDE]
    outlines.sort(key=lambda samples: -np.linalg.norm(samples.areas, axis=1).sum())
    inner = [masks[OUTSIDE](samples.points) > AT_THE_WALL for samples in outlines[1:]]
    return [Samples(each.points[kept], each.areas[kept]) for each, kept in zip(outlines[1:], inner, strict=True)]


def _boxes(classes: Array, tags: Array) -> dict[int, Box]:
    """Around each tag that has any voxels. That of `OUTSIDE` is around all the tissue."""
    found = zip(tags[1:].tolist(), ndimage.find_objects(classes, len(tags) - 1), strict=True)
    boxes = {tag: box for tag, box in found if box}
    axes = zip(*(box for tag, box in boxes.items() if tag > OUTSIDE), strict=True)
    around = tuple(slice(min(part.start for part in parts), max(part.stop for part in parts)) for parts in axes)
    return boxes | {OUTSIDE: around}
