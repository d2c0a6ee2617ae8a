"""Checking a mesh against its source: the connected pieces of each region, and which of them touch."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, triu

from tcell_fem.arrays import Array
from tcell_fem.mesh.graphs import components
from tcell_fem.mesh.inspection import cell_volumes
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FACES, shape_values
from tcell_fem.meshing.levelset.partition import region_pieces

NOWHERE = -1  # the piece at a point that is in no tissue

Contact = tuple[int, int]  # a piece, and a later piece or a patch. A patch p is numbered −1 − p
_PROBES = shape_values(np.vstack([np.full(4, 0.25), 0.125 + np.eye(4) / 2]))  # the points at which a cell votes


class Fault(NamedTuple):
    """How a mesh differs from its source. Tags are those of regions, and a patch p has −p."""

    kind: str  # a key of `_WORDS`
    tag: int
    other: int
    place: Array


class Topology(NamedTuple):
    """The pieces of an image, or of the space within some surfaces."""

    tags: Array  # (pieces,) the region of each
    volumes: Array  # (pieces,). Those within surfaces are only rough
    places: Array  # (pieces, 3): a point of each
    touching: set[Contact]  # over an area
    grazing: set[Contact]  # at least at a point
    piece_at: Callable[[Array, Array], Array]  # of (points, 3), and the region that each is thought to be in
    losses: Callable[[TetMesh], Iterable[Fault]] = lambda mesh: ()  # the faults that its pieces do not show


_WORDS = {
    "lost": "a piece of {0} is too small or too thin to mesh, and is missing",
    "added": "the mesh has a piece of {0} where there is none",
    "split": "a neck of {0} is too thin to mesh and has been cut, so T cells cannot pass along it",
    "joined": "separate pieces of {0} are joined, since what lies between them is too thin to mesh",
    "touch": "{0} touches {1} in the mesh, since what lies between them is too thin to mesh",
    "pore": "a part of the wall {0} is too small to mesh, and is missing, so T cells do not meet it",
    "apart": "a contact between {0} and {1} is too small to mesh, and is missing",
}


class Match:
    """Each cell of a mesh votes, by its volume, for the source's piece of its region that it lies in."""

    def __init__(self, mesh: TetMesh, source: Topology) -> None:
        self.mesh, self.source = mesh, source
        self.pieces = region_pieces(mesh, mesh.regions)  # (cells,)
        self.tags = np.zeros(self.pieces.max() + 1, dtype=int)
        self.tags[self.pieces] = mesh.regions
        self._volumes = cell_volumes(mesh)
        self._probes = _PROBES @ mesh.nodes[mesh.cell_nodes]

        voters = self._voters()
        cells = voters.repeat(len(_PROBES))
        found = source.piece_at(self._probes[voters].reshape(-1, 3), mesh.regions[cells])
        valid = (found != NOWHERE) & (source.tags[found] == mesh.regions[cells])
        shape = len(self.tags), len(source.tags)
        self.votes = csr_array((self._volumes[cells[valid]], (self.pieces[cells[valid]], found[valid])), shape)

    def source_volumes(self) -> Array:
        """(pieces of the mesh,): their shares of those of the source's pieces; or their own, if they are in none."""
        cast, received = self.votes.sum(axis=1), self.votes.sum(axis=0)
        shares = self.votes @ (self.source.volumes / np.where(received > 0, received, 1))
        return np.where(cast > 0, shares, np.bincount(self.pieces, self._volumes))

    def faults(self) -> list[Fault]:
        source = self.source
        models = _winners(self.votes)  # the source's piece that each of the mesh's mostly lies in
        copies = _winners(csr_array(self.votes.T))  # and the other way round
        faults = [Fault("lost", source.tags[p], 0, source.places[p]) for p in np.flatnonzero(copies == NOWHERE)]
        faults += source.losses(self.mesh)
        with_necks = {fault.tag for fault in faults if fault.kind == "split"}  # those say better where it is cut
        for piece, model in enumerate(models):
            if model == NOWHERE:
                faults.append(self._fault("added", piece, piece))
            elif copies[model] != piece and self.tags[piece] not in with_necks:
                faults.append(self._fault("split", piece, piece))
        for piece in np.flatnonzero(copies != NOWHERE).tolist():
            if models[copies[piece]] != piece:
                faults.append(Fault("joined", source.tags[piece], 0, source.places[piece]))
        return faults + list(self._contact_faults(models, copies))

    def _contact_faults(self, models: Array, copies: Array) -> Iterator[Fault]:
        """Pieces that are split or joined count as one family, so that no fault is told twice."""
        count = len(models)
        links = [(piece, count + model) for piece, model in enumerate(models) if model != NOWHERE]
        links += [(copy, count + piece) for piece, copy in enumerate(copies) if copy != NOWHERE]
        families = components(np.array(links, dtype=int).reshape(-1, 2).T, count + len(copies))

        def between(contact: Contact, offset: int) -> frozenset[int]:
            return frozenset(int(families[offset + each]) if each >= 0 else each for each in contact)

        def is_matched(contact: Contact, counterparts: Array) -> bool:
            return all(each < 0 or counterparts[each] != NOWHERE for each in contact)

        contacts = self._contacts()
        allowed = {between(contact, count) for contact in self.source.grazing | self.source.touching}
        for contact, vertex in contacts.items():
            if is_matched(contact, models) and len(pair := between(contact, 0)) > 1 and pair not in allowed:
                fault = self._fault("touch", *contact)._replace(place=self.mesh.points[vertex])
                yield fault._replace(kind="joined") if fault.tag == fault.other else fault
        present = {between(contact, 0) for contact in contacts}
        for piece, other in sorted(self.source.touching):
            if is_matched((piece, other), copies) and between((piece, other), count) not in present:
                smaller = other if other >= 0 and self.source.volumes[other] < self.source.volumes[piece] else piece
                tags = self.source.tags
                yield Fault("apart", tags[piece], tags[other] if other >= 0 else other + 1, self.source.places[smaller])

    def _contacts(self) -> dict[Contact, int]:
        """Each with a vertex that it has. One is enough for T cells to cross."""
        mesh, count = self.mesh, len(self.tags)
        cells, faces = mesh.wall
        owners = np.append(self.pieces.repeat(4), count + mesh.patches[cells, faces].repeat(3))
        vertices = np.append(mesh.cells, mesh.cells[cells[:, None], FACES[faces]])
        holds = csr_array((np.ones(len(owners), dtype=bool), (owners, vertices)))
        contacts = {}
        for piece, other in zip(*triu(holds @ holds.T, 1).nonzero(), strict=True):
            if piece < count:
                shared = np.intersect1d(holds[[piece]].indices, holds[[other]].indices)
                contacts[int(piece), int(other if other < count else count - 1 - other)] = int(shared[0])
        return contacts

    def _voters(self, most: int = 20_000) -> Array:
        """The largest cells of each piece, and an even sample of the rest."""
        order = np.lexsort((-self._volumes, self.pieces))
        ranks = np.arange(len(order)) - np.searchsorted(self.pieces[order], self.pieces[order])
        return order[(ranks < 50) | (ranks % (1 + len(order) // most) == 0)]

    def _fault(self, kind: str, piece: int, other: int) -> Fault:
        largest = np.argmax(self._volumes * (self.pieces == piece))
        return Fault(kind, self.tags[piece], self.tags[other] if other >= 0 else other + 1, self._probes[largest, 0])


def _winners(votes: csr_array) -> Array:
    """The column with the most votes in each row, if it has any."""
    return np.where(np.diff(votes.indptr) > 0, np.asarray(votes.argmax(axis=1)).ravel(), NOWHERE)


def fault_notes(faults: list[Fault], names: Mapping[int, str], place: Callable[[Array], str], remedy: str) -> list[str]:
    """One for each kind of fault. `names` are those of the regions and of the patches, by their tags in a `Fault`."""
    notes = []
    for kind, words in _WORDS.items():
        if found := [fault for fault in faults if fault.kind == kind]:
            first, *others = found
            note = f"near {place(first.place)}, {words.format(names[first.tag], names.get(first.other))}"
            if others:
                regions = dict.fromkeys(names[fault.tag] for fault in others)
                note += f" (and likewise elsewhere: {len(others):,} more, in {listed(list(regions))})"
            notes.append(f"{note}. The estimated errors leave that out; if it matters, {remedy}")
    return notes


def listed(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
