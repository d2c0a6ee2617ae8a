"""A whole study: every table checked, and every quantity converted to the study's own units."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr

from tcell_fem.errors import InputError
from tcell_fem.model.circulation import BLOOD, NODE, Circulation, Site, column_of, site_key
from tcell_fem.model.fields import UNSAVED, DataField, ImageField
from tcell_fem.model.formula.expression import Formula
from tcell_fem.model.kinetics import Apc, Arm, Kinetics
from tcell_fem.model.quantities import Measured, Written
from tcell_fem.model.section import Section, suggestion
from tcell_fem.model.tables import Boundary, Cells, Geometry, Output, Solver, Units

MAX_ARMS = 20
_OPTIONAL = ("attraction", "egress")  # of [cells]: they are not written out when they are zero


class Study(Section):
    """Everything that defines a computation. Each table is an object of its class, or a dict of its keys.

    Reading a value back gives a bare number in `units`, however it was written.
    """

    units: Units = Units()
    kinetics: Kinetics | None = None
    apc: Apc | None = None
    arms: tuple[Arm, ...] | None = None
    cells: Cells
    geometry: Geometry
    boundary: Boundary
    solver: Solver = Solver()
    output: Output = Output()
    circulation: Circulation | None = None

    _written: dict[str, Any] = PrivateAttr()  # the tables before conversion, so that `replace` may change the units
    _nodes: dict[str, "Study"] = PrivateAttr()

    def __init__(self, /, **tables: Any) -> None:
        super().__init__(**tables)
        self._written = dict(self.__dict__)
        scales = self.units.metres, self.units.seconds
        self.__dict__.update({name: converted(table, *scales) for name, table in self._written.items()})
        self._check_arms()
        self._nodes = self._circulated() if self.circulation else {}
        if self.circulation:
            sites = tuple(map(self._as_understood, self.circulation.sites))
            self.__dict__["circulation"] = self.circulation.model_copy(update={"sites": sites})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self.__dict__ == other.__dict__

    @property
    def nodes(self) -> dict[str, "Study"]:
        """One visit to each node, as a study without a circulation: first its own, "node", and then its copies."""
        return self._nodes if self.circulation else {NODE: self}

    @property
    def all_arms(self) -> tuple[Arm, ...]:
        """The arms, whether they were given one by one or as `kinetics`."""
        return self.kinetics.arms(self.apc or _EVEN) if self.kinetics else self.arms or ()

    @property
    def activations(self) -> tuple[str, ...]:
        """The names of the arms that activate, which are the outcomes other than loss and exit."""
        return tuple(arm.name for arm in self.all_arms if arm.activates)

    @property
    def focus(self) -> str:
        """The outcome that results lead with, and whose first of m is found: `cognate`, or the first that activates."""
        names = self.activations
        return "cognate" if "cognate" in names else names[0]

    @property
    def files(self) -> list[Path]:
        """The meshes, cell tables and images that the study reads."""
        geometries = [node.geometry for node in self.nodes.values()]
        named = [path for g in geometries for path in (*g.meshes, g.patches_from, g.hull, g.image)]
        return [path for path in (*named, *(field.file for field in self._data_fields())) if path is not None]

    @property
    def images(self) -> list[Path]:
        """Those of its `files` that are images, or folders of slices."""
        geometries = [node.geometry.image for node in self.nodes.values()]
        return [*filter(None, geometries), *(field.image for field in self.image_fields)]

    @property
    def image_fields(self) -> list[ImageField]:
        return [field for field in self._data_fields() if isinstance(field, ImageField)]

    def arm_key(self, arm: Arm, key: str) -> str:
        """The study key that sets `key` of this arm."""
        if self.kinetics is None:
            return f"arms.{arm.name}.{key}"
        if key == "density":
            return f"apc.{arm.name}"
        own = (arm.name, key) == ("cognate", "unbinding") and self.kinetics.cognate_unbinding is not None
        return "kinetics.cognate_unbinding" if own else f"kinetics.{key}"

    def replace(self, changes: Mapping[str, Any]) -> "Study":
        """A copy with some dotted keys changed, such as ``{"kinetics.forward": 2}``. `None` removes a key."""
        return Study(**with_changes(self._written, changes))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> "Study":
        """Unlike pydantic's own, this checks and converts what is changed."""
        return self.replace(update or {})

    def to_dict(self) -> dict[str, Any]:
        """The study as strict JSON in its own units, which ``Study(**...)`` reads back."""
        tables = _plain(self)
        tables["cells"] = {key: value for key, value in tables["cells"].items() if value or key not in _OPTIONAL}
        return tables

    def as_written(self) -> dict[str, Any]:
        """`to_dict`, but a number that was given as text, such as "2 / day" or "1/240", is that text."""
        return _with_texts(self.to_dict(), self._written)

    def _circulated(self) -> dict[str, "Study"]:
        alone = self._written | {"circulation": None}
        nodes, columns = {NODE: Study(**alone)}, map(column_of, [BLOOD, *self._written["circulation"].entries])
        if taken := set(columns).intersection(self.activations):
            raise InputError(f"{taken.pop()!r} is taken by a column of the results; choose another name", "arms")
        for site in (site for site in self._written["circulation"].sites if site.changes is not None):
            changes = dict.fromkeys(self.geometry.outdated_by(site.changes)) | site.changes
            try:
                nodes[site.name] = copy = Study(**with_changes(alone, changes))
            except InputError as error:
                raise InputError(error.message, site_key(site.name, error.key)) from None
            if copy.activations != self.activations:
                raise InputError(
                    f"would activate by {', '.join(copy.activations)}, but the study's node by "
                    f"{', '.join(self.activations)}; keep the same arms, and stop one by its binding rate or density",
                    site_key(site.name),
                )
        return nodes

    def _as_understood(self, site: Site) -> Site:
        """With the values that its copy of the node has: bare numbers, and whole paths."""
        if site.changes is None:
            return site
        return site.model_copy(update={"changes": {key: value_at(self._nodes[site.name], key) for key in site.changes}})

    def _data_fields(self) -> list[DataField]:
        if self.circulation:
            return [field for node in self.nodes.values() for field in node._data_fields()]
        fields = [*vars(self.cells).values(), self.boundary.kappa, *(self.boundary.patches or {}).values()]
        fields += [arm.density for arm in self.all_arms]
        return [field for field in fields if isinstance(field, DataField)]

    def _check_arms(self) -> None:
        if self.arms is None and self.kinetics is None:
            raise InputError("is missing; add a [kinetics] table, or [[arms]] tables", "kinetics")
        if self.arms is not None and (self.kinetics or self.apc):
            raise InputError("[[arms]] replace [kinetics] and [apc]; remove one or the other", "arms")
        arms = self.all_arms
        if len(arms) > MAX_ARMS or not any(arm.activates for arm in arms):
            raise InputError(f"give at most {MAX_ARMS} arms, of which at least one has activates = true", "arms")
        names = [arm.name for arm in arms]
        for arm in arms:
            if names.count(arm.name) > 1:
                raise InputError(f"two arms are called {arm.name!r}; give each its own name", "arms")
            if trap := arm.trap():
                raise InputError(
                    f"a cell that reaches stage {trap[0]} of the {arm.name} arm stays there for ever, so its search "
                    "can never end; make this rate positive",
                    self.arm_key(arm, trap[1]),
                )


_EVEN = Apc()


def with_changes(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a study's tables with dotted keys set. An arm or a site goes by its name or its index from 0."""
    result = dict(tables)
    switched = [key for key, value in changes.items() if key.endswith(".scheme") and str(value) == "proofreading"]
    changes = {key.removesuffix("scheme") + "backward": None for key in switched} | dict(changes)  # it has no such rate
    for key, value in changes.items():
        if key.count(".") > 10:
            raise InputError("is not a key of a study", key[:80])
        result = _changed(result, key.split("."), value, key)
    return result


def _changed(node: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    head, *rest = path
    if head == "patch" and key.endswith("cells.release.patch"):  # it takes the place of any other release
        return {head: value}
    if isinstance(node, list | tuple):
        index = _index(node, head, key)
        if value is None and not rest and _entries(node[index]):  # a whole site or arm is removed
            return [*node[:index], *node[index + 1 :]]
        return [_changed(entry, rest, value, key) if i == index else entry for i, entry in enumerate(node)]
    if head == "changes" and rest:  # a site's, whose own keys have dots
        changes = {name: entry for name, entry in _entries(_entries(node).get(head)).items() if name != ".".join(rest)}
        return _entries(node) | {head: changes | {".".join(rest): value}}
    if node is None and value is None:
        return None
    table = _entries(node)
    table[head] = _changed(table.get(head), rest, value, key)
    return table


def _index(entries: Sequence[Any], name: str, key: str) -> int:
    names = [str(_entries(entry).get("name", index)) for index, entry in enumerate(entries)]
    indices = [str(index) for index in range(len(entries))]
    if name not in names + indices:
        raise InputError(f"there is no entry {name!r}; {suggestion(name, names)}", key)
    return (names + indices).index(name) % len(entries)


def value_at(node: Any, key: str) -> Any:
    """The value of a dotted key; or "", which stands for one that is removed."""
    for name in key.split("."):
        node = node[_index(node, name, key)] if isinstance(node, tuple) else _entries(node).get(name)
    return "" if node is None else node


def _entries(node: Any) -> dict[str, Any]:
    return dict(node.__dict__) if isinstance(node, Section) else dict(node) if isinstance(node, Mapping) else {}


def converted(value: Any, metres: float, seconds: float) -> Any:
    """The value with each `Written` number in it turned to a bare number; the same object if it holds none."""
    kind = type(value)
    if kind is float or kind is str or value is None:
        return value
    if kind is Measured:
        return value.in_units(metres, seconds)
    if kind is Written:
        return float(value)
    if kind is tuple:
        entries = tuple(converted(entry, metres, seconds) for entry in value)
        return value if all(new is old for new, old in zip(entries, value, strict=True)) else entries
    if kind is dict:
        return {name: converted(entry, metres, seconds) for name, entry in value.items()}
    if isinstance(value, Section):
        old = value.__dict__
        new = {name: now for name in old if (now := converted(old[name], metres, seconds)) is not old[name]}
        return value.model_copy(update=new) if new else value
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, Section | dict):
        return {name: _plain(entry) for name, entry in _entries(value).items() if entry is not None}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, Path):
        return str(value)
    if callable(value):
        return {UNSAVED: getattr(value, "__qualname__", type(value).__name__)}
    return "inf" if value == math.inf else value


def _with_texts(plain: Any, written: Any) -> Any:
    if isinstance(plain, dict):
        entries = _entries(written)
        return {name: _with_texts(entry, entries.get(name)) for name, entry in plain.items()}
    if isinstance(plain, list) and isinstance(written, list | tuple) and len(plain) == len(written):
        return list(map(_with_texts, plain, written))
    if isinstance(written, Written):
        return written.text
    return written if isinstance(plain, float) and isinstance(written, str) else plain  # a site's changes stay raw
