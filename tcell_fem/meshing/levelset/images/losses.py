"""What smoothing may take from an image without changing its pieces: necks, and small parts of a wall's patch."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.spatial import KDTree

from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.levelset.images.blurred import Blurred
from tcell_fem.meshing.levelset.images.contacts import Contacts
from tcell_fem.meshing.levelset.images.necks import necks
from tcell_fem.meshing.levelset.topology import Fault

NEAR = 1.5  # voxels: a part of a patch is in the mesh if a node of that patch is so near to it


def losses(masks: Mapping[int, Blurred], walls: Mapping[int, Contacts], mesh: TetMesh) -> Iterator[Fault]:
    """By the tags of the regions, and of the walls."""
    yield from _closed_necks(masks, mesh)
    for tag, contacts in walls.items():
        nodes = KDTree(mesh.nodes[np.unique(mesh.wall_nodes[mesh.patches[mesh.wall] == -tag])] / contacts.voxel)
        for faces in contacts.parts(tag):
            if nodes.query(faces / contacts.voxel)[0].min() > NEAR:
                yield Fault("pore", tag, 0, faces[len(faces) // 2])


def _closed_necks(masks: Mapping[int, Blurred], mesh: TetMesh) -> Iterator[Fault]:
    locate = Locator(mesh.nodes, mesh.cell_nodes)
    for tag, mask in masks.items():
        if len(mask.at_risk):
            cells, _, is_tissue = locate(mask.centres(mask.at_risk))
            is_lost = ~is_tissue | (mesh.regions[cells] != tag)
            for neck in necks(mask.inside, mask.at_risk[is_lost]):
                yield Fault("split", tag, 0, mask.centres(neck[len(neck) // 2]))
