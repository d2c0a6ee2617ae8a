"""Meshes of the radius of a ball, for studies with spherical symmetry."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tcell_fem.arrays import Array

DEGREE = 6
MAX_SHELLS = 20_000
SAME_NODE = 1e-8  # of the radius: jumps this close share a node
THINNEST = 1e-5  # of the radius: only a jump is worth a thinner shell
_GRADING = 0.5  # a first mesh's shell is no wider than this times its distance from the release or the wall,
_FINEST, _COARSEST = 500, 14  # but between these numbers of them would fill the radius
_SAMPLES = 4097  # of a profile, between which jumps are sought
_HALVINGS = 42  # take the spacing of those down to rounding
_STEP_LEFT = 0.01  # of the change between two samples: a smooth profile has far less left after the halvings

Profile = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class RadialMesh:
    """Shells between increasing radii, from 0 to the wall."""

    radii: Array
    degree: int = DEGREE
    notes: tuple[str, ...] = ()

    def unknowns(self) -> int:
        return (len(self.radii) - 1) * self.degree + 1

    def refined(self, cuts: Array) -> "RadialMesh":
        """Each shell halved `cuts` times."""
        parts = [np.linspace(*ends, 2**cut + 1)[1:] for ends, cut in zip(pairwise(self.radii), cuts, strict=True)]
        return RadialMesh(np.concatenate([[0.0], *parts]), self.degree)

    def locate(self, r: Array) -> tuple[Array, Array]:
        """The shell of each radius, and how far through it that lies."""
        shells = np.clip(np.searchsorted(self.radii, r, side="right") - 1, 0, len(self.radii) - 2)
        return shells, np.minimum((r - self.radii[shells]) / np.diff(self.radii)[shells], 1.0)


def radial_mesh(radius: float, jumps: Iterable[float], release: float | None, size: float | None) -> RadialMesh:
    """A mesh with nodes at the jumps and the release: of even `size`, or else graded towards release and wall."""
    nodes = [0.0, radius]
    # A needlessly thin shell costs digits, and the release, unlike a jump, is represented well inside one.
    for r, apart in [*((jump, SAME_NODE) for jump in jumps), (release or 0.0, THINNEST)]:
        if np.abs(np.subtract(nodes, r)).min() > apart * radius:
            nodes.append(r)
    nodes.sort()
    if size is not None:
        parts = [np.linspace(a, b, int(np.ceil((b - a) / size * (1 - 1e-9))) + 1)[1:] for a, b in pairwise(nodes)]
        return RadialMesh(np.concatenate([[0.0], *parts]))

    mesh, foci = RadialMesh(np.array(nodes)), np.array([radius] if release is None else [radius, release])
    while True:
        middles, widths = (mesh.radii[1:] + mesh.radii[:-1]) / 2, np.diff(mesh.radii)
        wanted = np.clip(_GRADING * np.abs(middles[:, None] - foci).min(axis=1), radius / _FINEST, radius / _COARSEST)
        if (widths <= wanted).all():
            return mesh
        mesh = mesh.refined((widths > wanted).astype(int))


def resolving(mesh: RadialMesh, too_wide: Callable[[Array, Array], Array]) -> RadialMesh:
    """The mesh with shells halved for as long as they are `too_wide`, given the radii just inside their ends."""
    while True:
        widths = np.diff(mesh.radii)
        inset = np.minimum(2 * SAME_NODE * mesh.radii[-1], widths / 4)
        cuts = too_wide(mesh.radii[:-1] + inset, mesh.radii[1:] - inset) & (widths > THINNEST * mesh.radii[-1])
        if not cuts.any() or len(cuts) + cuts.sum() > MAX_SHELLS // 4:  # the rest are for refinement to place
            return mesh
        mesh = mesh.refined(cuts.astype(int))


def find_jumps(profiles: list[Profile], radius: float) -> list[float]:
    """The radii at which any profile is discontinuous."""
    jumps: list[float] = []
    samples = np.linspace(1e-9, 1 - 1e-9, _SAMPLES) * radius
    for _ in range(2):  # a shell thinner than the spacing shows once one of its profiles has put a sample inside it
        jumps = sorted({jump for profile in profiles for jump in _jumps(profile, samples)})
        samples = np.union1d(samples, np.outer(jumps, [1 - 1e-10, 1 + 1e-10]))
    return jumps


def _jumps(profile: Profile, samples: Array) -> list[float]:
    """Bisect each interval towards its steeper half: what is still a step at the end is a jump."""
    values = profile(samples)
    steps = np.abs(np.diff(values))
    changing = np.flatnonzero(steps > 0)
    if not len(changing):
        return []
    a, b, at_a, at_b = samples[changing], samples[changing + 1], values[changing], values[changing + 1]
    for _ in range(_HALVINGS):
        middle = (a + b) / 2
        at_middle = profile(middle)
        left = np.abs(at_middle - at_a) > np.abs(at_b - at_middle)
        a, at_a = np.where(left, a, middle), np.where(left, at_a, at_middle)
        b, at_b = np.where(left, middle, b), np.where(left, at_middle, at_b)
    step = np.abs(at_b - at_a)
    return b[(step > _STEP_LEFT * steps[changing]) & (step > 1e-9 * np.maximum(np.abs(at_a), np.abs(at_b)))].tolist()
