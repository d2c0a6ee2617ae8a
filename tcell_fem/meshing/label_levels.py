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
from tcell_fem.meshing.background import Samples
from tcell_fem.meshing.contacts import Contacts
from tcell_fem.meshing.cut import Level
from tcell_fem.meshing.measures import Measures
from tcell_fem.meshing.partition import OUTSIDE, Claim
from tcell_fem.meshing.swelling import Swelling
from tcell_fem.meshing.tissue import Tissue
from tcell_fem.meshing.voxel_levels import FAR, SPECK, Blurred, Box, Removed
from tcell_fem.threads import in_threads

ISLAND = 1e-3  # of the tissue: a smaller piece that is apart from the rest is left out
AT_THE_WALL = 0.3  # where the tissue's function is closer to zero, a region's own outline is rounded off, and not used
LAYER = 1.2  # voxels: a region with less volume than this for its area is thin. A layer of 2.4 has that
FAINTEST = -0.4  # that a function can be, and still claim a point
FINEST = 0.6, 1.2  # voxels: the smallest cube, if there are thin parts or patches, and if not
TOUCHING = 0.01  # voxels


def image_tissue(
    classes: Array, tags: Sequence[int], voxel: Array, names: Mapping[int, str]
) -> tuple[Tissue, dict[int, Removed]]:
    """`classes` index the `tags`, of which the first is `OUTSIDE`. It also keys what all the tissue has lost."""
    boxes, kinds = dict(zip(tags[1:], ndimage.find_objects(classes, len(tags) - 1), strict=True)), np.array(tags)
    regions, walls = [tag for tag in tags if tag > OUTSIDE], [tag for tag in tags if tag < OUTSIDE]

    def blurred(tag: int) -> Blurred:
        if tag == OUTSIDE:
            return Blurred(classes, kinds > OUTSIDE, _around([boxes[each] for each in regions]), voxel, ISLAND)
        return Blurred(classes, kinds == tag, boxes[tag], voxel)

    needed = [OUTSIDE, *(regions if len(regions) > 1 else ())]
    masks = dict(zip(needed, in_threads(blurred, needed), strict=True))
    if not (whole := masks[OUTSIDE]).volume:
        raise InputError(f"its tissue is only specks, of fewer than {SPECK} voxels each; check its labels")
    volumes = {tag: masks.get(tag, whole).volume for tag in regions}
    # A thin layer is what is left when its neighbours have claimed theirs, so that no vertex need fall within it.
    thin = [tag for tag in regions if len(regions) > 1 and volumes[tag] < LAYER * voxel.max() * _area(masks[tag])]
    *earlier, last = regions = sorted(regions, key=lambda tag: (tag in thin, volumes[tag]))
    largest = max(regions, key=lambda tag: (tag not in thin, volumes[tag]))

    def claims(gains: Mapping[int, float]) -> list[Claim]:
        levels = {tag: _amplified(mask, gains[tag]) if tag in gains else mask for tag, mask in masks.items()}
        found = [Claim(lambda points: -whole.width * levels[OUTSIDE](points), OUTSIDE, last)]
        for place, tag in enumerate(earlier):
            rivals = [levels[later] for later in regions[place + 1 :] if masks[tag].overlaps(masks[later])]
            found.append(Claim(partial(_behind, levels[tag], rivals, tag == largest, masks[tag].width), last, tag))
        return found + of_walls

    # An interface has two sides, so one region's outline is not needed. The largest is likeliest to be a thin layer.
    _, *outlined = sorted(regions, key=lambda tag: -_area(masks.get(tag, whole)))
    interfaces = [whole.samples]
    for samples in (masks[tag].samples for tag in outlined):
        inner = whole(samples.points) > AT_THE_WALL
        interfaces.append(Samples(samples.points[inner], samples.areas[inner]))

    patches, of_walls = np.full(len(whole.samples.points), OUTSIDE), list[Claim]()
    for place, tag in enumerate(walls):
        contacts = Contacts(classes, kinds, boxes[tag], voxel)
        of_walls.append(Claim(partial(contacts.level, tag, [OUTSIDE, *walls[place + 1 :]]), OUTSIDE, tag))
        interfaces.append(contacts.rim(tag))
        patches[(patches == OUTSIDE) & (of_walls[-1].level(whole.samples.points) < 0)] = tag
    sizes = np.linalg.norm(whole.samples.areas, axis=1)
    areas = {-tag: float(sizes[patches == tag].sum()) for tag in (OUTSIDE, *walls)}

    scale = whole.volume / sum(volumes.values()) if any(volumes.values()) else 0.0
    volumes = {tag: scale * volume for tag, volume in volumes.items()} if scale else {largest: whole.volume}
    finest = min(
        FINEST[0] * m.side.min() if walls or m.has_thin_parts else FINEST[1] * np.cbrt(m.side.prod())
        for m in masks.values()
    )
    measures = Measures(volumes, areas, range(whole.pieces, whole.pieces + 1), exact=False)
    tissue = Tissue(whole.low, whole.high, claims({}), interfaces, measures, float(finest), TOUCHING * voxel.min())
    return tissue._replace(swelling=Swelling(claims, measures, names)), {
        tag: mask.removed for tag, mask in masks.items()
    }


def _amplified(mask: Blurred, gain: float) -> Level:
    return lambda points: FAR + gain * (mask(points) - FAR)


def _behind(mask: Level, rivals: Sequence[Level], by_default: bool, width: float, points: Array) -> Array:
    """How far a mask's function falls short of its rivals', as about a distance. One may win where all are faint."""
    own, best = mask(points).clip(FAINTEST + 0.05 if by_default else FAR), np.full(len(points), FAINTEST)
    near = own > FAR
    for rival in rivals:
        best[near] = np.maximum(best[near], rival(points[near]))
    return (best - own) * width / 2


def _area(mask: Blurred) -> float:
    return float(np.linalg.norm(mask.samples.areas, axis=1).sum())


def _around(boxes: Sequence[Box]) -> Box:
    axes = zip(*boxes, strict=True)
    return tuple(slice(min(part.start for part in parts), max(part.stop for part in parts)) for parts in axes)
