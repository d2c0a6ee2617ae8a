"""Abaqus and CalculiX input files. meshio puts element sets on the wrong block, and knows nothing of instances."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.readers.listing import Group, Inferred, MeshListing, Unasked
from tcell_fem.readers.meshes.abaqus.cards import read_cards
from tcell_fem.readers.meshes.abaqus.scopes import Scope, assemble
from tcell_fem.readers.meshes.abaqus.sets import carriers, define_element_sets, define_node_sets
from tcell_fem.readers.meshes.abaqus.surfaces import Faces, explicit, of_nodes


class _Titled(NamedTuple):
    scope: Scope
    key: str
    name: str
    members: Array


def read_abaqus(path: Path) -> MeshListing:
    """The order of groups gives their numbers: sets, surfaces that name faces of solids, and then other surfaces."""
    notes: list[str] = []
    listing, scopes = assemble(read_cards(path, notes), notes)
    sets = _titled("ELSET", scopes, [define_element_sets(scope, notes) for scope in scopes])
    if any(of_nodes(card) for scope in scopes for card in scope.cards):
        for scope in scopes:
            define_node_sets(scope, listing)
    faces = Faces(listing)
    surfaces = _titled("SURFACE", scopes, [faces.define(scope) for scope in scopes])
    listing.groups = _set_groups(sets, set().union(*map(carriers, scopes)))
    lines = [explicit(surface.scope, surface.key) for surface in surfaces]
    for (_, _, name, members), given in sorted(zip(surfaces, lines, strict=True), key=lambda pair: not any(pair[1])):
        listing.groups.append((Group if all(given) else Inferred)(faces.as_elements(members, name), name=name))
    _note_gmsh_node_sets(scopes[-1], notes)
    listing.notes = list(dict.fromkeys(notes))
    return listing


def _set_groups(sets: list[_Titled], carrying: set[str]) -> list[Group]:
    """A name takes one number in its turn. Its sets in further scopes come last."""
    first = {each.key: each for each in reversed(sets)}
    ordered = sorted(sets, key=lambda each: each is not first[each.key])
    return [(Unasked if key in carrying else Group)(members, name=name) for _, key, name, members in ordered]


def _note_gmsh_node_sets(scope: Scope, notes: list[str]) -> None:
    """Node sets are not tags, but under some of Gmsh's options they are all that is left of a physical group."""
    tagged = {name for keyword, name in scope.defined if keyword != "NSET"}
    if any(re.fullmatch(r"VOLUME\d+", name) for name in tagged) and not any(map(of_nodes, scope.cards)):
        names = [card.options.get("NSET", "") for card in scope.cards if card.keyword == "NSET"]
        if lost := [name for name in dict.fromkeys(names) if name.upper() not in tagged]:
            notes.append(
                f"sets of nodes are not regions or patches ({', '.join(lost)});"
                " in Gmsh, save with Mesh.SaveGroupsOfElements = 1"
            )


def _titled(keyword: str, scopes: list[Scope], names: list[dict[str, str]]) -> list[_Titled]:
    """Each set or surface with its name, which is `instance.name` if another scope gives that name another meaning."""
    titled = []
    for scope, own in zip(scopes, names, strict=True):
        for key, name in own.items():
            members = scope.defined[keyword, key]
            rivals = [other.defined[keyword, key] for other, has in zip(scopes, names, strict=True) if key in has]
            plain = scope is scopes[-1] or all(np.array_equal(members, rival) for rival in rivals)
            titled.append(_Titled(scope, key, name if plain else f"{scope.name}.{name}", members))
    return titled
