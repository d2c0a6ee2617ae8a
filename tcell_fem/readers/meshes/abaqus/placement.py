"""Where Abaqus puts nodes: coordinate systems, and the motion of an instance."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import cosdg, sindg

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.meshes.abaqus.cards import Card


def nodes(card: Card, system: Card | None) -> tuple[Array, Array]:
    """The labels and positions of a *NODE card, under the last *SYSTEM before it."""
    rows = card.rows(4)
    points, kind = rows[:, 1:], card.choice("SYSTEM", "RECTANGULAR CYLINDRICAL SPHERICAL")
    if kind != "RECTANGULAR":
        radius, azimuth, height = points.T
        if kind == "SPHERICAL":  # the third coordinate is the angle above the x-y plane
            radius, height = radius * cosdg(height), radius * sindg(height)
        points = np.column_stack([radius * cosdg(azimuth), radius * sindg(azimuth), height])
    return rows[:, 0], points if system is None else _from_local(points, system)


def moved(points: Array, instance: Card) -> Array:
    """Translated by the first data line, and then turned about the axis on the second."""
    rows = instance.rows(7)
    if len(rows) and not rows[0, 3:].any():
        points, rows = points + rows[0, :3], rows[1:]
    if len(rows) > 1:
        raise Damaged("an *INSTANCE has more than a translation and a rotation")
    if len(rows) and rows[0, 6]:
        start, end, degrees = rows[0, :3], rows[0, 3:6], rows[0, 6]
        points = start + Rotation.from_rotvec(degrees * _unit(end - start, instance), degrees=True).apply(
            points - start
        )
    return points


def _from_local(points: Array, system: Card) -> Array:
    """The data are the origin, then perhaps a point on the x axis, and then perhaps one in the x-y plane."""
    rows = system.rows(9)
    if not len(rows):
        return points
    origin, on_axis = rows[0, :3], rows[0, 3:6]
    if len(rows) == 1 and not any(system.lines()[0][3:]) and not on_axis.any():
        return origin + points
    if len(rows) > 2 or rows[0, 6:].any():
        raise InputError("a *SYSTEM has too many numbers; give two points on its first line, and one on its second")
    if len(rows) == 1:
        x, z = _unit((on_axis - origin) * [1, 1, 0], system), np.array([0.0, 0, 1])
    else:
        x = _unit(on_axis - origin, system)
        z = _unit(np.cross(x, rows[1, :3] - origin), system)
    return origin + points @ np.array([x, np.cross(z, x), z])


def _unit(vector: Array, card: Card) -> Array:
    if not vector.any():
        raise InputError(f"the points of a *{card.keyword} do not define its axes; correct them")
    return vector / np.linalg.norm(vector)
