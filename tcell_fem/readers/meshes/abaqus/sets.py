"""Abaqus's sets of elements and of nodes."""

import re
from collections import defaultdict

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.listing import MeshListing
from tcell_fem.readers.meshes.abaqus.cards import Card
from tcell_fem.readers.meshes.abaqus.keywords import SECTIONS
from tcell_fem.readers.meshes.abaqus.scopes import NONE, Numbering, Scope


def define_element_sets(scope: Scope, notes: list[str]) -> dict[str, str]:
    """Returns the names of those that may be regions or patches, as first spelt, by their capitals."""
    dimensions = _dimensions(scope)
    names: dict[str, str] = {}
    for position, card in enumerate(scope.cards):
        if card.keyword == "ELSET" or (card.keyword == "ELEMENT" and card.options.get("ELSET")):
            key = (name := card.required("ELSET")).upper()
            made = card.keyword == "ELEMENT"
            _extend(
                scope, "ELSET", key, scope.made[position] if made else _members(scope, card, dimensions[key], notes)
            )
            if "INTERNAL" not in card.options:
                names.setdefault(key, name)
    return names


def define_node_sets(scope: Scope, listing: MeshListing) -> None:
    for position, card in enumerate(scope.cards):
        if card.keyword == "NODE" and card.options.get("NSET"):
            members = scope.made[position]
        elif card.keyword == "NSET" and "ELSET" in card.options:
            chosen = _home(scope, card).named("ELSET", card.options["ELSET"])
            blocks = listing.elements(3) + listing.elements(2)
            members = np.concatenate([NONE, *(block.nodes[np.isin(own, chosen)].ravel() for block, own in blocks)])
        elif card.keyword == "NSET":
            members = _members(scope, card, None, listing.notes)
        else:
            continue
        _extend(scope, "NSET", card.required("NSET").upper(), members)


def referred_to(
    scope: Scope, keyword: str, words: list[str], title: str, dimension: int | None, notes: list[str]
) -> Array:
    """The nodes or elements that labels and names of sets stand for. Each may have an instance's name before it."""
    found, labels = [NONE], defaultdict(list)
    for word in filter(None, words):
        owner, rest = (scope, word) if word.isdecimal() else scope.owner(word)
        if rest.isdecimal():
            labels[owner.name.upper() if owner is not scope else ""].append(rest)
        else:
            found.append(scope.named(keyword, word))
    for instance, given in labels.items():
        numbering, wanted = _numbering(scope.instances.get(instance, scope), keyword), np.unique(np.array(given, float))
        # Gmsh leaves whole groups of elements out of a file and keeps their sets, which is no fault.
        if 0 < (missing := np.count_nonzero(~np.isin(wanted, numbering.labels))) < len(wanted):
            notes.append(f"{missing:,} members of '{title}' are not defined in the file, and are ignored")
        found.append(_places(numbering, np.isin(numbering.labels, wanted), title, dimension))
    return np.concatenate(found)


def carriers(scope: Scope) -> set[str]:
    """The sets, in capitals, that a program made to carry a surface's faces, such as Cubit's SS1_S3."""
    return {
        name
        for card in scope.cards
        for name, side in _sided(card)
        if re.fullmatch(rf"(_.*|SS\d+|.*{re.escape(card.required('NAME').upper())})[_-]{side}", name)
    }


def _sided(card: Card) -> list[tuple[str, str]]:
    """The set and the side on each line of a *SURFACE that gives one."""
    lines = ([word.upper() for word in (*line, "")] for line in (card.lines() if card.keyword == "SURFACE" else []))
    return [(name, side) for name, side, *_ in lines if re.fullmatch(r"S(\d|POS|NEG)", side)]


def _dimensions(scope: Scope) -> dict[str, int | None]:
    """Whether each set's use shows it to hold solids or shells."""
    dimensions: dict[str, int | None] = defaultdict(lambda: None)
    for card in scope.cards:
        if card.keyword in SECTIONS:
            dimensions[card.options.get("ELSET", "").upper()] = SECTIONS[card.keyword]
        dimensions.update((name, 3 if side[1].isdigit() else 2) for name, side in _sided(card))
    return dimensions


def _extend(scope: Scope, keyword: str, key: str, members: Array) -> None:
    scope.defined[keyword, key] = np.union1d(scope.defined.get((keyword, key), NONE), members)


def _home(scope: Scope, card: Card) -> Scope:
    """The scope of a set's members."""
    name = card.options.get("INSTANCE", scope.name)
    if name.upper() not in (*scope.instances, scope.name.upper()):
        raise InputError(f"a *{card.keyword} refers to the instance {name}, which it does not define; correct the name")
    return scope.instances.get(name.upper(), scope) if "INSTANCE" in card.options else scope


def _members(scope: Scope, card: Card, dimension: int | None, notes: list[str]) -> Array:
    scope, name = _home(scope, card), card.required(card.keyword)
    if "GENERATE" not in card.options:
        plain = re.fullmatch(r"[\d,\s]*", card.body)
        words = card.body.replace(",", " ").split() if plain else [word for line in card.lines() for word in line]
        return referred_to(scope, card.keyword, words, name, dimension, notes)
    numbering = _numbering(scope, card.keyword)
    order = np.argsort(numbering.labels)
    labels, chosen = numbering.labels[order], np.zeros(len(order), dtype=bool)
    for first, last, step in card.rows(3):
        if last < first or step < 0:
            raise InputError(f"the set {name} has a GENERATE line that does not run upwards; give first, last, step")
        within = slice(np.searchsorted(labels, first), np.searchsorted(labels, last, side="right"))
        chosen[order[within]] |= (labels[within] - first) % (step or 1) == 0
    return _places(numbering, chosen, name, dimension)


def _numbering(scope: Scope, keyword: str) -> Numbering:
    """An assembly with nothing of its own can only mean the labels of its one instance."""
    own, inner = (each.elements if keyword == "ELSET" else each.nodes for each in (scope, scope.sole))
    return own if len(own.labels) else inner


def _places(numbering: Numbering, chosen: Array, title: str, dimension: int | None) -> Array:
    """Where solids and shells share labels, a set holds the kind that its use shows, or that has all its labels."""
    count = len(np.unique(numbering.labels[chosen]))
    if count < np.count_nonzero(chosen) and title.upper() != "EALL":
        kinds = [chosen & (numbering.dimensions == each) for each in ([dimension] if dimension else [1, 2, 3])]
        kinds = [kind for kind in kinds if len(np.unique(numbering.labels[kind])) == count]
        if len(kinds) != 1 or np.count_nonzero(kinds[0]) != count:
            raise InputError(
                f"several of its elements share a number, so it is unclear which '{title}' holds; renumber them"
            )
        chosen = kinds[0]
    return numbering.places[chosen & (numbering.places >= 0)]
