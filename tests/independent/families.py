"""The families of seeded studies on which the error estimate is judged. `draw` gives one with its answers."""

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import tifffile
from answers import Answers, Known
from axisymmetric import Cylindrical, Polar, axisymmetric_statistics
from box_fields import box_fields
from exact import BOX_SIDES, box_moments, box_statistics, shell_statistics
from helpers import PROOFREADING, study
from kernels import kernel_chart, kernel_density
from layered_box import layered_box_statistics
from one_axis import one_axis_statistics
from patched_box import patched_box_statistics
from patched_mesh import CUBES, write_patched_box
from scipy.spatial.transform import Rotation
from seeded import PLAIN_FAMILIES, log_uniform, random_kinetics, random_point, with_exact_answer
from spectral import decay_length, kinetic_series

from tcell_fem import Study, reference
from tcell_fem.threads import serial_blas

MAX_DOFS = 60_000  # so that a study takes seconds
SLOW_DOFS = 30_000  # for those that are bound to end at the limit, or that solve many times
SIZES = (0.34, 0.25, 0.2, 0.15, 0.12)  # of fixed meshes in 3D
RADIAL_SIZES = (1, 0.5, 0.34, 0.25, 0.2)  # finer ones reach rounding
FIXED = 0.35  # the share of studies on a fixed mesh
FIRST_OF_SERIES = 1e-6  # relative: where `reference.first_of` cuts off the tail


class Case(NamedTuple):
    """A study, ready to be solved, and its `Answers`, of which the field `judged` is to be compared.

    If there is something to `vary`, this is a sweep, and `exact` lists the answers row by row.
    """

    kind: str
    study: Study
    exact: Answers | list[Answers]
    judged: str = "outcomes"
    vary: dict | None = None


def draw(family, seed, folder):
    """This family's `Case` for this seed. Any mesh file or cell table that it needs is written in `folder`."""
    with serial_blas():
        return FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed]), seed, folder)


def plain(family, rng, seed, folder):
    case, exact = with_exact_answer(family, seed)
    meshes = [*({"geometry.size": size} for size in SIZES[::2]), {}, {"solver.rtol": 2e-4}]
    mesh = {"geometry.size": RADIAL_SIZES[seed % 5]} if case.geometry.shape == "radial" else meshes[seed % 5]
    answers = Answers.of_box(exact) if family == "box" else Answers.exactly(exact)
    return Case(family, case.replace({**mesh, "solver.max_dofs": MAX_DOFS}), answers)


def absorbing_patches(rng, seed, folder):
    """A box whose sides differ, or a mesh file of one, turned at random, with a patch that absorbs."""
    kind = ("narrow escape", "rectangle", "sides", "narrow escape", "strip")[seed % 5]
    return _sometimes_fixed(rng, _patched(rng, kind, folder / f"patch-{seed}.msh"))


def exit_by_patch(rng, seed, folder):
    kind = ("sides", "rectangle", "sides", "narrow escape", "sides", "strip")[seed % 6]
    return _sometimes_fixed(rng, _patched(rng, kind, folder / f"exit-{seed}.msh"))._replace(judged="exit_by_patch")


def _sometimes_fixed(rng, case):
    fixed = {"geometry.size": float(rng.choice(SIZES[:-1]))} if rng.random() < 0.25 else {}
    return case._replace(study=case.study.replace(fixed))


def _patched(rng, kind, path):
    changes, lengths = random_kinetics(rng), rng.uniform(1, 2.2, 3)
    changes |= {"solver__rtol": float(rng.choice([1e-2, 3e-3, 1e-3])), "solver__max_dofs": MAX_DOFS}
    changes["boundary__kappa"] = 0 if rng.random() < 0.6 else log_uniform(rng, 0.1, 10)
    if kind == "sides":
        own = {side: (0, math.inf, log_uniform(rng, 0.3, 30))[rng.integers(3)] for side in BOX_SIDES}
        own[BOX_SIDES[rng.integers(6)]] = math.inf
        release = "uniform" if rng.random() < 0.2 else (rng.uniform(-0.45, 0.45, 3) * lengths).tolist()
        box = {"shape": "box", "lengths": lengths.tolist()}
        case = study(**changes, cells__release=release, geometry=box, boundary__patches=own)
        return Case(kind, case, Answers.of_box(box_moments(case), BOX_SIDES))

    level = int(rng.integers(3, 6) if kind == "narrow escape" else rng.integers(0, 3))
    steps = CUBES << level
    patch = [(start := int(rng.integers(0, steps - width + 1)), start + width) for width in rng.integers(1, 4, 2)]
    if kind == "strip":
        patch[1] = (0, steps)
    if kind == "narrow escape":  # cells live long enough to find the patch
        changes |= {"cells__diffusivity": log_uniform(rng, 2e-3, 5e-2), "cells__loss": log_uniform(rng, 1e-5, 1e-3)}
    spans = [tuple(size * (end / steps) for end in ends) for ends, size in zip(patch, lengths[:2], strict=True)]
    centre = np.mean([*spans, (0, 0)], axis=1)
    near = np.clip(centre + rng.uniform([-0.2, -0.2, 0.03], 0.3), 0.02, lengths - 0.02)
    start = (None, tuple(near), tuple(rng.uniform(0.05, 0.95, 3) * lengths))[rng.choice(3, p=[0.25, 0.45, 0.3])]
    turn = Rotation.from_quat(rng.normal(size=4))
    write_patched_box(path, level, patch, lambda lattice: turn.apply(lattice / steps * lengths))
    case = study(
        **changes,
        cells__release=turn.apply(start).tolist() if start else "uniform",
        geometry={"file": path, "unit": "mm"},
        boundary__patches={"patch": math.inf},
    )
    return Case(kind, case, patched_box_statistics(case, lengths, spans, start))


def small_clusters(rng, seed, folder):
    """Cognate APCs in a spot, a shell or a tube, from 1/2000 to 1/20 of the ball across."""
    form, sharp = ("spot", "spot", "shell", "spot", "tube")[seed % 5], seed % 2 == 0
    radial = form == "shell" and rng.random() < 0.4
    case, axis = study(**random_kinetics(rng), geometry__shape="radial" if radial else "ball"), _direction(rng)
    radius, height = log_uniform(rng, 1 / 2000, 1 / 20), rng.uniform(0.1, 0.9)
    x, y, z = (height * axis).tolist()
    a, b, c = axis.tolist()
    squared, thin_ways = {
        "spot": (f"(x - {x})**2 + (y - {y})**2 + (z - {z})**2", 3),
        "shell": (f"(r - {height})**2", 1),
        "tube": (f"({b}*z - {c}*y)**2 + ({c}*x - {a}*z)**2 + ({a}*y - {b}*x)**2", 2),
    }[form]

    # Thiele's modulus squared says how strongly the cluster absorbs. It holds at most ten times a node's APCs.
    per_density = kinetic_series(case, float)[1]["cognate"][0] * radius**2 / case.cells.diffusivity
    peak = min(log_uniform(rng, 1e-3, 1e2) / per_density, 10 / radius**thin_ways)
    thiele = peak * per_density
    background = (
        0 if rng.random() < 0.5 else min(1, peak * radius**thin_ways / (1 + thiele) * log_uniform(rng, 0.1, 10))
    )
    shape = f"where({squared} < {radius**2}, 1, 0)" if sharp else f"exp(-({squared}) / {radius**2})"
    release = _release_near(rng, case, height * axis)
    case = case.replace({"apc.cognate": f"{background} + {peak} * {shape}", "cells.release": release})

    layer, skin = min(decay_length(case), 0.1), radius / math.sqrt(1 + thiele)
    chart = {
        "spot": Polar.about(height, radius, skin, layer),
        "shell": Polar({height - radius: skin, height + radius: skin, 1: layer}),
        "tube": Cylindrical(radius, min(skin, layer)),
    }[form]
    kind = f"{'sharp' if sharp else 'Gaussian'} {form}"
    return Case(kind, _meshed(rng, case, rtols=(1e-2, 3e-3, 1e-3)), axisymmetric_statistics(case, axis, chart))


def kernel_densities(rng, seed, folder):
    """A table of a few cognate APCs on a diameter. In every other study, one is within two bandwidths of the wall."""
    case, axis = study(**random_kinetics(rng), geometry__shape="ball"), _direction(rng)
    bandwidth, heights = log_uniform(rng, 0.01, 0.2), rng.uniform(-0.9, 0.9, rng.integers(1, 6))
    if seed % 2:
        heights[0] = 1 - bandwidth * rng.uniform(0.2, 2)
    path = folder / f"cells-{seed}.csv"
    np.savetxt(path, 1000 * np.outer(heights, axis), delimiter=",", header="x,y,z", comments="")
    case = case.replace({"cells.release": _release_near(rng, case, heights[0] * axis)})
    in_closed_form = case.replace({"apc.cognate": kernel_density(axis, heights, bandwidth)})
    exact = axisymmetric_statistics(in_closed_form, axis, kernel_chart(heights, bandwidth, decay_length(case)))
    case = case.replace({"apc.cognate": {"cells": path, "unit": "um", "bandwidth": bandwidth}})
    return Case("at the wall" if seed % 2 else "inside", _meshed(rng, case, rtols=(1e-2, 3e-3, 1e-3)), exact)


def wall_layers(rng, seed, folder):
    """A layer of another diffusivity, by a formula that takes the wrong branch on the wall itself."""
    kind = ("radial", "ball", "radial", "radial", "box", "radial", "cap", "radial")[seed % 8]
    changes, depth = random_kinetics(rng), round(log_uniform(rng, 0.02, 0.3), 3)
    bulk, inner, axis = changes["cells__diffusivity"], round(1 - depth, 3), _direction(rng)
    rim = bulk * log_uniform(rng, 2, 30) ** float(rng.choice([-1, -1, 1]))
    start = 1 - depth * rng.uniform(0 if changes["boundary__kappa"] < math.inf else 0.3, 2)
    changes["cells__release"] = "uniform" if rng.random() < 0.25 else (start * _direction(rng)).tolist()
    if kind == "box":
        changes |= {
            "cells__diffusivity": f"where({inner} < x < 1, {rim}, {bulk})",
            "cells__release": [inner - rng.uniform(0, 0.2), *rng.uniform(-0.3, 0.3, 2).tolist()],
            "boundary": {"kappa": 0, "patches": {"xmax": log_uniform(rng, 0.3, 30)}},
        }
        case = study(**changes, geometry={"shape": "box", "lengths": [2, 0.7, 0.7]})
        exact = layered_box_statistics(case, inner)
    elif kind == "cap":
        angle, (a, b, c) = rng.uniform(0.5, 2), axis.tolist()
        within = f"{inner} < r < 1 and {a}*x + {b}*y + {c}*z > {math.cos(angle)}*r"
        case = study(**changes | {"cells__diffusivity": f"where({within}, {rim}, {bulk})"}, geometry__shape="ball")
        exact = axisymmetric_statistics(case, axis, Polar({inner: 1e-4, 1: 1e-3}, {angle: 1e-4}), degrees=(6, 8))
    else:
        within = (f"{inner} < r < 1", f"(r >= {inner}) & (r < 1)", f"{inner}**2 < x*x + y*y + z*z < 1")
        formula = f"where({within[rng.integers(2 if kind == 'radial' else 3)]}, {rim}, {bulk})"
        case = study(**changes | {"cells__diffusivity": formula}, geometry__shape=kind)
        exact = Answers.exactly(shell_statistics(case, [inner]).outcomes)
    return Case(kind, _meshed(rng, case, rtols=(1e-2, 3e-3), max_dofs=SLOW_DOFS), exact)


def paper(rng, seed, folder):
    """The README's lymph node, with each rate within a factor of 2 of its own, or with any kinetics."""
    kind = ("central", "off centre", "wall")[seed % 3]
    rates = {f"kinetics__{rate}": log_uniform(rng, 0.5, 2) for rate in ("binding", "forward", "backward")}
    kappa = (1.0, 1.0, log_uniform(rng, 0.3, 30), math.inf)[rng.integers(4)]
    changes = random_kinetics(rng) if rng.random() < 0.3 else rates
    start = {"central": 0, "off centre": rng.uniform(0.2, 0.9), "wall": 1 if kappa < math.inf else 0.97}[kind]
    changes |= {"cells__diffusivity": 1.8e-4, "boundary__kappa": kappa, "geometry__shape": "ball"}
    case = study(**changes, cells__release=(start * _direction(rng)).tolist())
    return Case(kind, _meshed(rng, case), Answers.exactly(reference.series_statistics(case).outcomes))


def sweep_rows(rng, seed, folder):
    kind = ("wall release", "kappa from 0", "kappa", "diffusivity", "loss", "kinetics", "both")[seed % 7]
    changes, jumps = random_kinetics(rng), []
    changes["cells__release"] = ("uniform", random_point(rng, 0.95), (0.97 * _direction(rng)).tolist())[rng.integers(3)]
    if kind == "wall release":
        binding = log_uniform(rng, 0.5, 2) if rng.random() < 0.5 else 1.0
        changes = PROOFREADING | {"cells__diffusivity": 1.8e-5, "kinetics__binding": binding}
        changes["cells__release"] = _direction(rng).tolist()
    elif rng.random() < 0.3:
        jumps = [round(rng.uniform(0.5, 0.9), 3)]
        changes["apc__cognate"] = f"where(r < {jumps[0]}, {log_uniform(rng, 0.2, 8)}, {log_uniform(rng, 0.2, 2)})"
    case = study(**changes, geometry__shape=("radial", "ball")[seed % 2])

    def spaced(low, high, count):
        return (np.geomspace(low, high, count) * log_uniform(rng, 0.7, 1.4)).tolist()

    vary = {
        "wall release": {"boundary.kappa": [0, 1, 2, 4]},
        "kappa from 0": {"boundary.kappa": (np.arange(5) * log_uniform(rng, 0.2, 5)).tolist()},
        "kappa": {"boundary.kappa": spaced(1e-3, 1e3, 7)},
        "diffusivity": {"cells.diffusivity": spaced(1e-1, 3e-5, 7)[:: rng.choice([-1, 1])]},
        "loss": {"cells.loss": spaced(1e-5, 1e-1, 6)},
        "kinetics": {"kinetics.binding": spaced(0.1, 10, 3), "kinetics.forward": spaced(0.05, 5, 3)},
        "both": {"cells.diffusivity": spaced(1e-2, 1e-4, 3), "boundary.kappa": [0, *spaced(0.1, 10, 2)]},
    }[kind]
    rows = (case.replace(dict(zip(vary, values, strict=True))) for values in product(*vary.values()))
    exact = [shell_statistics(row, jumps) if jumps else reference.series_statistics(row) for row in rows]
    case = _meshed(rng, case, rtols=(3e-3, 1e-3), max_dofs=SLOW_DOFS)
    return Case(kind, case, [Answers.exactly(row.outcomes) for row in exact], vary=vary)


def first_of_m(rng, seed, folder):
    """Two numbers of searchers from 2 to a million, in a uniform ball or in a box whose APCs are some way off."""
    kind = ("radial", "layered box", "ball", "layered box")[seed % 4]
    searchers = [round(log_uniform(rng, 2, 1e3)), 10**6 if rng.random() < 0.4 else round(log_uniform(rng, 2e3, 1e6))]
    case = study(**random_kinetics(rng), output={"searchers": searchers, "times": []})
    if kind == "layered box":
        interface = 0 if rng.random() < 0.5 else round(rng.uniform(-0.2, 0.4), 3)
        gap = min(rng.uniform(0.1, 0.5), 4 * decay_length(case))
        changes = {
            "geometry": {"shape": "box", "lengths": [1.6, 0.6, 0.6]},
            "boundary.kappa": 0,
            "apc.cognate": f"where(x > {interface}, {log_uniform(rng, 1, 30)}, 0)",
            "cells.release": [interface - gap, *rng.uniform(-0.25, 0.25, 2).tolist()],
        }
        case = case.replace(changes)
        exact = layered_box_statistics(case, interface)
    else:
        case = case.replace({"geometry.shape": kind, "cells.release": random_point(rng, 0.97)})
        first_of = {m: Known.to_within(reference.first_of(case, m), FIRST_OF_SERIES) for m in searchers}
        exact = Answers(Answers.exactly(reference.series_statistics(case).outcomes).outcomes, first_of=first_of)
    return Case(kind, _meshed(rng, case, rtols=(3e-3, 1e-3), max_dofs=SLOW_DOFS), exact, "first_of")


def attraction(rng, seed, folder):
    """A drift to or from the centre of a ball or a shell in it, a step in the potential, or a drift along a box."""
    kind = ("well", "box", "step", "ring", "box")[seed % 5]
    changes, height, place = (
        random_kinetics(rng),
        rng.uniform(1, 8) * rng.choice([-1, 1]),
        round(rng.uniform(0.3, 0.8), 3),
    )
    if kind == "box":
        changes |= {
            "geometry": {"shape": "box", "lengths": [1.2, 0.5, 0.5]},
            "boundary": {"kappa": 0, "patches": {"xmax": changes.pop("boundary__kappa")}},
            "cells__release": ({"patch": "xmin"}, "uniform", rng.uniform(-0.2, 0.2, 3).tolist())[rng.integers(3)],
        }
    else:
        changes["geometry__shape"] = "radial" if rng.random() < 0.3 else "ball"
        changes["cells__release"] = "uniform" if rng.random() < 0.3 else random_point(rng, 0.9)
    shape = {"well": "r**2", "box": "x", "step": f"where(r < {place}, 1, 0)", "ring": f"exp(-((r - {place}) / 0.2)**2)"}
    case = study(**changes, cells__attraction=f"{height} * {shape[kind]}")
    exact = one_axis_statistics(case, [place] * (kind == "step"))
    return Case(kind, _meshed(rng, case, rtols=(1e-2, 3e-3, 1e-3), max_dofs=SLOW_DOFS), exact)


def circulation(rng, seed, folder):
    """A ball among an organ and copies of itself. The outcomes are judged, or in every other study the sites."""
    case = _circulating(rng, study(**random_kinetics(rng), geometry__shape=("ball", "ball", "radial")[seed % 3]))
    exact = reference.series_statistics(case)
    answers, judged = replace(Answers.exactly(exact.outcomes), sites=exact.sites), ("outcomes", "sites")[seed % 2]
    return Case(judged, _meshed(rng, case, max_dofs=SLOW_DOFS), answers, judged)


def _circulating(rng, case):
    copy = {"kinetics.cognate_ratio": log_uniform(rng, 1e-4, 1e-2), "cells.egress": log_uniform(rng, 1e-4, 1e-2)}
    sites = [
        {"name": "spleen", "entry": log_uniform(rng, 0.01, 0.1), "residence": log_uniform(rng, 30, 300)},
        {"name": "others", "entry": log_uniform(rng, 0.01, 0.1), "changes": copy},
    ]
    blood = {"entry": log_uniform(rng, 1e-3, 0.1), "loss": log_uniform(rng, 1e-5, 1e-3), "sites": sites}
    release = "uniform" if rng.random() < 0.3 else random_point(rng, 0.8)
    return case.replace({"circulation": blood, "cells.release": release})


def label_images(rng, seed, folder):
    """Three shells or layers, of which the middle one is thin, or a block; in cubic or in flat voxels.

    The truth is the smooth shape with the volumes of the voxels.
    """
    kind = ("shells", "layers", "shells", "block")[seed % 4]
    changes = random_kinetics(rng) | {"cells__release": "uniform", "solver__max_dofs": MAX_DOFS}
    changes["solver__rtol"] = float(rng.choice([1e-2, 3e-3, 1e-3]))
    voxel = rng.uniform(0.025, 0.04) * np.array([rng.choice([1, 1, 2]), 1, 1])  # z, y, x
    labels, geometry, jumps = {"shells": _shells, "layers": _layers, "block": _block}[kind](rng, voxel)
    if kind == "layers":
        changes["boundary"] = {"kappa": 0, "patches": {"xmax": changes.pop("boundary__kappa")}}
    by_region = {
        "cells.diffusivity": changes["cells__diffusivity"] * np.array([1, log_uniform(rng, 0.02, 3), 1]),
        "apc.cognate": rng.permutation([0, log_uniform(rng, 0.2, 2), log_uniform(rng, 1, 10)]),
    }
    by_region, axis = ({}, "") if kind == "block" else (by_region, "r" if kind == "shells" else "x")
    formulas = {
        key: f"where({axis} < {jumps[0]}, {a}, where({axis} < {jumps[1]}, {b}, {c}))"
        for key, (a, b, c) in by_region.items()
    }
    smooth = study(**changes, geometry=geometry).replace(formulas)
    exact = Answers.of_box(box_statistics(smooth).outcomes) if kind == "block" else one_axis_statistics(smooth, jumps)

    numbers = np.append(0, 1 + rng.permutation(3))
    tifffile.imwrite(path := folder / f"labels-{seed}.tif", numbers[labels].astype(np.uint8), photometric="minisblack")
    regions = {
        key: {"regions": dict(zip(numbers[1:].tolist(), values.tolist(), strict=True))}
        for key, values in by_region.items()
    }
    return Case(kind, smooth.replace({"geometry": {"image": path, "voxel": voxel[::-1].tolist()}, **regions}), exact)


def _shells(rng, voxel):
    outer = rng.uniform(0.6, 0.9)
    inner = outer * rng.uniform(0.3, 0.5)
    counts = np.ceil(2 * outer / voxel).astype(int) + 8
    centres = (np.moveaxis(np.indices(counts), 0, -1) - counts / 2 + rng.random(3)) * voxel
    radii = [inner, inner + rng.uniform(3, 6) * np.cbrt(voxel.prod()), outer]
    labels = np.array([1, 2, 3, 0])[np.searchsorted(radii, np.linalg.norm(centres, axis=-1))]
    *jumps, radius = np.cbrt(np.bincount(labels.ravel())[1:].cumsum() * voxel.prod() / (4 / 3 * np.pi)).tolist()
    return labels, {"shape": "radial", "radius": radius}, jumps


def _layers(rng, voxel):
    thicknesses = [rng.integers(8, 30), rng.integers(3, 7), rng.integers(8, 30)]
    labels = np.tile(np.repeat([1, 2, 3], thicknesses), (12, 16, 1))
    jumps = (np.cumsum(thicknesses)[:2] - sum(thicknesses) / 2) * voxel[2]
    return labels, {"shape": "box", "lengths": (labels.shape * voxel)[::-1].tolist()}, jumps.tolist()


def _block(rng, voxel):
    counts = np.rint(rng.uniform(0.8, 1.6, 3) / voxel).astype(int)
    return np.pad(np.ones(counts, dtype=int), 6), {"shape": "box", "lengths": (counts * voxel)[::-1].tolist()}, []


def flux_curves(rng, seed, folder):
    """Of every outcome, over the whole search."""
    kind = ("ball", "radial", "ball", "circulation")[seed % 4]
    shape = "radial" if kind == "radial" or (kind == "circulation" and rng.random() < 0.5) else "ball"
    case = study(**random_kinetics(rng), geometry__shape=shape, output={"times": [], "searchers": []})
    case = (
        _circulating(rng, case) if kind == "circulation" else case.replace({"cells.release": random_point(rng, 0.85)})
    )
    exact = replace(
        Answers.exactly(reference.series_statistics(case).outcomes), flux=partial(reference.series_flux, case)
    )
    return Case(kind, _meshed(rng, case, rtols=(1e-2, 3e-3, 1e-3), max_dofs=SLOW_DOFS), exact, "flux")


def snapshots(rng, seed, folder):
    """Free, bound and activated cells in a box: as they begin to spread, half way, and late."""
    kind, changes, lengths = ("point", "point", "uniform")[seed % 3], random_kinetics(rng), rng.uniform(0.8, 1.6, 3)
    release = "uniform" if kind == "uniform" else (rng.uniform(-0.4, 0.4, 3) * lengths).tolist()
    first = log_uniform(rng, 0.05, 0.15) ** 2 / changes["cells__diffusivity"]
    times = np.geomspace(first, max(3 * first, 2 / changes["cells__loss"]), 3).round(2).tolist()
    box = {"shape": "box", "lengths": lengths.tolist()}
    case = study(**changes, cells__release=release, geometry=box, output={"times": times, "searchers": []})
    exact = replace(Answers.of_box(box_statistics(case).outcomes), snapshots=box_fields(case))
    return Case(kind, _meshed(rng, case, rtols=(1e-2, 3e-3), max_dofs=MAX_DOFS), exact, "snapshots")


def _direction(rng):
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def _release_near(rng, case, point):
    """Uniform, or a point from which a cell has a fair chance to reach `point`."""
    start = point + _direction(rng) * rng.uniform(0.2, 3) * min(decay_length(case), 0.3)
    return "uniform" if rng.random() < 0.3 else (start * min(1, 0.97 / np.linalg.norm(start))).tolist()


def _meshed(rng, case, rtols=(1e-3, 1e-3, 2e-4), max_dofs=MAX_DOFS):
    """The study on a fixed mesh, or refined to one of `rtols`. A radial one, which is cheap, is asked for more."""
    radial = case.geometry.shape == "radial"
    changes = {"solver.rtol": float(rng.choice((1e-3, 1e-5, 1e-7) if radial else rtols)), "solver.max_dofs": max_dofs}
    if rng.random() < FIXED:
        changes["geometry.size"] = float(rng.choice(RADIAL_SIZES if radial else SIZES))
    return case.replace(changes)


FAMILIES = {  # a family's place here is part of its seeds, so add at the end
    **{family: partial(plain, family) for family in PLAIN_FAMILIES},
    "absorbing patches": absorbing_patches,
    "small clusters": small_clusters,
    "kernel densities": kernel_densities,
    "wall layers": wall_layers,
    "the paper's D": paper,
    "sweep rows": sweep_rows,
    "first of m": first_of_m,
    "exit by patch": exit_by_patch,
    "attraction": attraction,
    "circulation": circulation,
    "label images": label_images,
    "flux curves": flux_curves,
    "snapshots": snapshots,
}
