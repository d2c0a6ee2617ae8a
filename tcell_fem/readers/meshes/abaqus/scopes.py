"""The assembly and its instances, each with its own numbers for nodes and elements, and its own names for sets."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, MeshListing
from tcell_fem.readers.meshes.abaqus import placement
from tcell_fem.readers.meshes.abaqus.cards import Card, squeezed
from tcell_fem.readers.meshes.abaqus.elements import element_kind
from tcell_fem.readers.meshes.parsing import Labels

NONE = np.empty(0, dtype=np.int64)


@dataclass
class Numbering:
    """The labels of a scope's nodes or elements, and where the listing has each: -1 for a point or line element."""

    labels: Array = field(default_factory=lambda: np.empty(0))
    places: Array = field(default_factory=NONE.copy)
    dimensions: Array = field(default_factory=NONE.copy)

    @classmethod
    def joined(cls, parts: list["Numbering"]) -> "Numbering":
        columns = [(part.labels, part.places, part.dimensions) for part in (cls(), *parts)]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))


@dataclass
class Scope:
    name: str
    cards: list[Card]
    instances: dict[str, "Scope"] = field(default_factory=dict)
    nodes: Numbering = field(default_factory=Numbering)
    elements: Numbering = field(default_factory=Numbering)
    made: dict[int, Array] = field(default_factory=dict)  # the nodes or elements of each card, by its position
    defined: dict[tuple[str, str], Array] = field(default_factory=dict)  # members, by keyword and name in capitals

    def owner(self, word: str) -> tuple["Scope", str]:
        """The scope that a label or name belongs to, and the word without the `assembly.instance.` before it."""
        word = word.upper().removeprefix(f"{self.name.upper()}.")
        for name, instance in self.instances.items():
            if word.startswith(f"{name}."):
                return instance, word[len(name) + 1 :]
        return self, word

    def named(self, keyword: str, word: str) -> Array:
        """The members of a set or surface. With only one instance, its name may be left out."""
        for scope, name in [(self, word.upper()), self.owner(word), (self.sole, word.upper())]:
            if (keyword, name) in scope.defined:
                return scope.defined[keyword, name]
        raise InputError(
            f"it refers to the *{keyword} {word[:80]} without defining it first; define it, or remove that"
        )

    @property
    def sole(self) -> "Scope":
        """The only instance, or else this scope."""
        return next(iter(self.instances.values())) if len(self.instances) == 1 else self


def assemble(cards: Iterable[Card], notes: list[str]) -> tuple[MeshListing, list[Scope]]:
    """The nodes and elements of all instances in their places, and the scopes, of which the assembly is the last."""
    assembly, parts, placed = _divided(cards)
    if parts and not placed:  # meshers write a part and leave the assembly to the user
        placed = [[Card("INSTANCE", {"NAME": name, "PART": name}, "")] for name in parts]
        if len(parts) > 1:
            notes.append(f"it has no *INSTANCE, so each of its {len(parts)} parts is taken once, where it lies")
    listing = MeshListing(np.empty((0, 3)), [], notes=notes)
    for instance, *own in placed:
        name, part = instance.required("NAME"), instance.required("PART")
        if part.upper() not in parts:
            raise InputError(f"the *INSTANCE {name} is of the part {part}, which it does not define; include that part")
        if name.upper() in assembly.instances:
            raise InputError(f"two of its instances are called {name}; rename one")
        scope = assembly.instances[name.upper()] = Scope(name, parts[part.upper()] + own)
        _add_nodes(listing, scope, instance)
        _add_elements(listing, scope)
    _add_nodes(listing, assembly, Card("INSTANCE", {}, ""))
    _add_elements(listing, assembly)
    if unused := parts.keys() - {instance.options["PART"].upper() for instance, *_ in placed}:
        notes.append(f"parts with no instance are left out, as in Abaqus: {', '.join(sorted(unused))}")
    return listing, [*assembly.instances.values(), assembly]


def _divided(cards: Iterable[Card]) -> tuple[Scope, dict[str, list[Card]], list[list[Card]]]:
    """The assembly, with all that is in no part or instance; the cards of each part; and those of each instance."""
    assembly = Scope("Assembly", [])
    parts: dict[str, list[Card]] = {}
    placed: list[list[Card]] = []
    current = assembly.cards
    for card in cards:
        if card.keyword == "PART":
            if (name := card.required("NAME").upper()) in parts:
                raise InputError(f"two of its parts are called {name}; rename one")
            current = parts[name] = []
        elif card.keyword == "INSTANCE":
            placed.append(current := [card])
        elif card.keyword == "ASSEMBLY" or card.keyword.startswith("END"):
            assembly.name, current = card.options.get("NAME", assembly.name), assembly.cards
        else:
            current.append(card)
    if current is not assembly.cards:
        raise Damaged("it ends inside a *PART or an *INSTANCE")
    return assembly, parts, placed


def _add_nodes(listing: MeshListing, scope: Scope, instance: Card) -> None:
    system, found = None, {}
    for position, card in enumerate(scope.cards):
        if card.keyword == "SYSTEM":
            system = card
        elif card.keyword == "NODE":
            found[position] = placement.nodes(card, system)
    if not found:
        return
    given, points = map(np.concatenate, zip(*found.values(), strict=True))
    labels, first, same = np.unique(given, return_index=True, return_inverse=True)
    if (clash := (np.abs(points - points[first[same]]) > 0).any(axis=1)).any():
        raise InputError(f"node {given[clash][0]:.0f} is defined twice, at different places; renumber its nodes")
    places = len(listing.points) + np.argsort(np.argsort(first))  # in the file's order
    scope.nodes = Numbering(labels, places, np.zeros_like(places))
    scope.made |= {position: places[np.searchsorted(labels, own)] for position, (own, _) in found.items()}
    listing.points = np.vstack([listing.points, placement.moved(points[np.sort(first)], instance)])


def _add_elements(listing: MeshListing, scope: Scope) -> None:
    index, found, count = Labels(scope.nodes.labels, "node"), [], len(listing.dimensions)
    for position, card in enumerate(scope.cards):
        if card.keyword != "ELEMENT":
            continue
        if kind := element_kind(squeezed(card.required("TYPE"))):
            if scope.instances and re.search("[A-Za-z]", card.body):
                raise InputError("an *ELEMENT of the assembly uses the nodes of an instance; define it in the part")
            rows = card.records(1 + kind[1])
            listing.blocks.append(block := Block(kind[0], scope.nodes.places[index.positions(rows[:, 1:])]))
            found.append(Numbering(rows[:, 0], count + np.arange(len(rows)), np.full(len(rows), block.dimension)))
            count += len(rows)
        else:
            labels = np.array(re.findall(r"(?m)^[ \t]*(\d+)", card.body), dtype=float)
            found.append(Numbering(labels, np.full(len(labels), -1), np.full(len(labels), 1)))
        scope.made[position] = found[-1].places[found[-1].places >= 0]
    scope.elements = Numbering.joined(found)
