"""A seeded case solved through the public calls, and its true errors set beside the estimated ones."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from admissions import admits
from answers import EXACT
from box_fields import KINDS

import tcell_fem
from tcell_fem.reference import Moments

TRUSTED = 2  # times its estimate: the most that an error may be
# Times rtol, what the manual promises:
SECONDARY = 5  # of the first of m cells, of exit by patch, and of sites,
ACTIVATION_FLUX, FIELDS = 2, 10  # of an activation's flux, and of other fluxes and snapshots
MINOR = 0.01  # a patch or a site with a smaller share than this is allowed the errors of one with this share
INVERSION = 1e-8  # of its peak: the error of the series' flux
ROWS = 300  # of flux.csv, about, that are compared


class Comparison(NamedTuple):
    """The relative errors of one number."""

    name: str
    true: float
    estimate: float
    doubt: float  # the reference's own
    allowed: float  # what the manual promises, or infinity if a warning names this number

    @property
    def telling(self):
        """Whether the reference is accurate enough to see the error."""
        return self.true > self.doubt

    @property
    def ratio(self):
        """The true error over the estimate, with the benefit of the reference's doubt."""
        return max(self.true - self.doubt, 0) / max(self.estimate, 1e-300)

    @property
    def silent(self):
        """Whether it misses rtol with no warning."""
        return self.true - self.doubt > self.allowed


def compare(case):
    """Solve a `Case`, and give a `Comparison` for each judged number, or for each row of a sweep."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tcell_fem.StudyWarning)
        if case.vary:
            return compare_rows(case, tcell_fem.sweep(case.study, case.vary).columns)
        solve = tcell_fem.simulate if case.judged in ("first_of", "flux", "snapshots") else tcell_fem.statistics
        comparing = {"sites": compare_sites, "flux": compare_fluxes, "snapshots": compare_snapshots}
        return list(comparing.get(case.judged, compare_result)(case, solve(case.study)))


def compare_result(case, result):
    """A time that the solver withholds, since it cannot tell the chance from zero, is no claim and is passed over."""
    found, answers, comparisons = getattr(result, case.judged), getattr(case.exact, case.judged), []
    if case.judged == "first_of":
        found = {first.searchers: first for first in found}
    for name in _activations(case) if case.judged == "outcomes" else answers:
        known = answers[name]
        allowed = _allowed(case, result.warnings, name) * (1 if case.judged == "outcomes" else SECONDARY)
        allowed *= max(MINOR / (known.probability or 1), 1) if case.judged == "exit_by_patch" else 1
        for key, exact, doubt in zip(Moments._fields, known[:3], known.error, strict=True):
            if exact and (value := getattr(found[name], key)) is not None:
                errors = abs(value - exact), getattr(found[name].error, key), doubt
                comparisons.append(Comparison(f"{name}.{key}", *(error / abs(exact) for error in errors), allowed))
    return comparisons


def compare_sites(case, result):
    for name, known in case.exact.sites.items():
        found = result.sites[name]
        for key, exact in known._asdict().items():
            if exact:
                allowed = SECONDARY * _allowed(case, result.warnings, name)
                allowed *= max(MINOR / exact, 1) if key == "share" else 1
                errors = abs(getattr(found, key) / exact - 1), getattr(found.error, key) / exact
                yield Comparison(f"{name}.{key}", *errors, EXACT, allowed)


def compare_fluxes(case, result):
    """Each one's largest error, over its peak. One that the solver calls too rare to resolve is no claim."""
    rows = slice(1, None, 1 + len(result.flux["time"]) // ROWS)
    for name, known in case.exact.outcomes.items():
        if known.probability and (estimate := result.flux_error[name]) is not None:
            exact = case.exact.flux(result.flux["time"][rows], name)
            true = np.abs(result.flux[name][rows] - exact).max() / exact.max()
            allowed = _allowed(case, result.warnings, name) * (
                ACTIVATION_FLUX if name in _activations(case) else FIELDS
            )
            yield Comparison(f"the flux {name}", float(true), estimate, INVERSION, allowed)


def compare_snapshots(case, result):
    """The share of each kind of cell that each misplaces."""
    known = case.exact.snapshots
    probe = result.fields.mesh.probe(known.points)
    for index, (time, snapshot) in enumerate(zip(case.study.output.times, result.snapshots, strict=True)):
        for kind in (kind for kind in KINDS if known.fine[time, kind].any()):
            true = known.misplaced(time, kind, result.fields.probed(kind, probe, index))
            doubt = known.misplaced(time, kind, known.coarse[time, kind]) + known.interpolation
            allowed = FIELDS * _allowed(case, result.warnings, (time, kind))
            yield Comparison(f"{kind} cells at t = {time:g}", true, snapshot.error[kind], doubt, allowed)


def compare_rows(case, columns):
    """A row's `accuracy` stands against the largest true error among its activations."""
    comparisons = []
    for row, exact in enumerate(case.exact):
        if columns["error"][row]:
            raise tcell_fem.SolverError(f"row {row}: {columns['error'][row]}")
        known = {name: exact.outcomes[name] for name in _activations(case)}
        pairs = [(columns[f"{n}.{key}"][row], getattr(known[n], key)) for n in known for key in Moments._fields]
        true = max(abs(value / wanted - 1) for value, wanted in pairs if value is not None)
        doubt, allowed = (
            max(k.accuracy for k in known.values()),
            _allowed(case, [columns["warning"][row]], case.study.focus),
        )
        name = ", ".join(f"{key} = {columns[key][row]:.3g}" for key in case.vary)
        comparisons.append(Comparison(name, true, columns["accuracy"][row], doubt, allowed))
    return comparisons


def _activations(case):
    return [arm.name for arm in case.study.all_arms if arm.activates]


def _allowed(case, notes, name):
    return math.inf if any(admits(note, case.judged, name) for note in notes) else case.study.solver.rtol
