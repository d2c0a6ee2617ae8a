"""Abaqus's *SURFACE, as a set of faces. A face is `_SLOTS * element + side`, and a shell is its own last side."""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.listing import Block, MeshListing, row_numbers
from tcell_fem.readers.meshes.abaqus.cards import Card, squeezed
from tcell_fem.readers.meshes.abaqus.elements import SHELLS, sides
from tcell_fem.readers.meshes.abaqus.scopes import NONE, Scope
from tcell_fem.readers.meshes.abaqus.sets import referred_to

_SLOTS = 7
_SHELL = _SLOTS - 1
_TYPES = "ELEMENT NODE SEGMENTS CYLINDER REVOLUTION USER CUTTINGSURFACE EULERIANMATERIAL BSPLINE"
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


def of_nodes(card: Card) -> bool:
    return card.keyword == "SURFACE" and card.choice("TYPE", _TYPES) == "NODE"


def explicit(scope: Scope, key: str) -> list[bool]:
    """For each line of a surface, whether it is just solids and one of their faces."""
    cards = [card for card in scope.cards if card.keyword == "SURFACE" and card.required("NAME").upper() == key]
    return [
        "COMBINE" not in card.options and bool(re.fullmatch(r"S\d", squeezed(",".join(line[1:]))))
        for card in cards
        for line in card.lines()
    ]


class Faces:
    """The faces of a listing's elements."""

    def __init__(self, listing: MeshListing) -> None:
        self.listing, self.solids, self.dimensions = listing, listing.elements(3), listing.dimensions

    def define(self, scope: Scope) -> dict[str, str]:
        """Define a scope's surfaces. Returns their names as first spelt, by their capitals."""
        names: dict[str, str] = {}
        for card in (card for card in scope.cards if card.keyword == "SURFACE"):
            key = (name := card.required("NAME")).upper()
            if "COMBINE" in card.options:
                members = self._combined(scope, card)
            elif of_nodes(card):  # node n is held as -1 - n until the surfaces have been combined
                members = -1 - referred_to(
                    scope, "NSET", [line[0] for line in card.lines()], name, None, self.listing.notes
                )
            else:
                members = self._of_elements(scope, card) if card.choice("TYPE", _TYPES) == "ELEMENT" else NONE
            scope.defined["SURFACE", key] = np.union1d(scope.defined.get(("SURFACE", key), NONE), members)
            if "INTERNAL" not in card.options or (members >= 0).any():  # Abaqus/CAE makes these for its couplings
                names.setdefault(key, name)
        return names

    def as_elements(self, faces: Array, name: str) -> Array:
        """The surface elements that make up a surface. The faces of solids are added to the listing."""
        if (faces < 0).any():
            free, corners = self._free
            faces = np.union1d(faces[faces >= 0], free[np.isin(corners, -1 - faces).all(axis=1)])
            if len(faces):
                self.listing.notes.append(
                    f"surface '{name}' lists nodes, and is taken as the outer faces with all their corners among them"
                )
        if not len(faces):
            self.listing.notes.append(f"surface '{name}' has no faces of elements, so it is not a patch")
        added = [Block(SHELLS[corners.shape[1]], corners) for _, corners in self._corners(faces) if len(corners)]
        return np.append(faces[faces % _SLOTS == _SHELL] // _SLOTS, self.listing.add_blocks(added))

    def _combined(self, scope: Scope, card: Card) -> Array:
        parts = [scope.named("SURFACE", word) for line in card.lines() for word in line if word]
        if len({bool(part[0] < 0) for part in parts if len(part)}) > 1:
            raise InputError(f"the *SURFACE {card.options['NAME']} combines nodes with faces; use one kind")
        return reduce(_COMBINATIONS[card.choice("COMBINE", " ".join(_COMBINATIONS))], parts or [NONE])

    def _of_elements(self, scope: Scope, card: Card) -> Array:
        name, owners, found = card.options["NAME"], defaultdict(list), [NONE]
        for owner, side, *_ in ([*line, ""] for line in card.lines() or [[""]] * bool(card.body)):
            owners[squeezed(side)].append(owner)
        for side, words in owners.items():
            dimension = 3 if re.fullmatch(r"S[1-6]|INTERIOR", side) else 2 if side in ("SPOS", "SNEG") else None
            if side and not dimension and not re.fullmatch(r"E[1-4]|EDGE|END[12]", side):
                raise InputError(f"the *SURFACE {name} has the unknown face {side[:40]}; use S1 to S6, SPOS or SNEG")
            chosen = referred_to(scope, "ELSET", words, name, dimension, self.listing.notes)
            if not side and "" in words:  # a blank line stands for the whole model
                every = [each.elements.places for each in (scope, *scope.instances.values())]
                chosen = np.setdiff1d(np.concatenate(every), [-1])
            found.append(faces := self._sides(chosen, side))
            if side and side != "INTERIOR" and (lacking := len(np.unique(chosen)) - len(faces)):
                self.listing.notes.append(
                    f"{lacking:,} elements of surface '{name}' have no face {side}, and are ignored"
                )
        return np.concatenate(found)

    def _sides(self, elements: Array, side: str) -> Array:
        """The faces that an identifier picks. Without one, those are the shells and the solids' free faces."""
        elements = np.unique(elements)
        shells = _SLOTS * elements[self.dimensions[elements] == 2] + _SHELL
        if side in ("SPOS", "SNEG"):
            return shells
        if not side:
            return np.append(shells, self._free[0][np.isin(self._free[0] // _SLOTS, elements)])
        if side.startswith("E"):
            return NONE
        numbers = np.arange(_SHELL) if side == "INTERIOR" else int(side[1]) - 1
        wanted = (_SLOTS * elements[:, None] + numbers).ravel()
        faces = np.concatenate([NONE, *(faces for faces, _ in self._corners(wanted))])
        return np.setdiff1d(faces, self._free[0]) if side == "INTERIOR" else faces

    def _corners(self, wanted: Array) -> list[tuple[Array, Array]]:
        """For each side of each block of solids, the wanted faces and their corners."""
        chosen = np.zeros(_SLOTS * len(self.dimensions), dtype=bool)
        chosen[wanted] = True
        found = []
        for block, members in self.solids:
            for side, corners in enumerate(sides(block.kind)):
                rows = np.flatnonzero(chosen[_SLOTS * members + side])
                found.append((_SLOTS * members[rows] + side, block.nodes[rows[:, None], corners]))
        return found

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        """The faces that no two solids share, and four corners of each. A triangle repeats its lowest."""
        every = self._corners(np.arange(_SLOTS * len(self.dimensions)))
        if not every:
            return NONE, NONE.reshape(0, 4)
        faces = np.concatenate([faces for faces, _ in every])
        corners = np.sort(np.vstack([nodes[:, np.arange(4) % nodes.shape[1]] for _, nodes in every]), axis=1)
        corners[:, 1:] = np.where(np.diff(corners, axis=1) == 0, corners[:, :1], corners[:, 1:])
        numbers = row_numbers(corners)[1]
        free = (np.bincount(numbers)[numbers] == 1) & ((corners != corners[:, :1]).sum(axis=1) >= 2)
        return faces[free], corners[free]
