"""How often a fit's 95% intervals hold the truth, over seeded data sets from a simulation of single cells.

The simulation shares no code with the solver. A fit that fails counts as a miss. Chance alone puts a correct interval
outside the accepted range now and then, so read each share beside its standard error.
"""

import argparse
import math
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

sys.path.append(str(Path(__file__).parent.parent / "tests/independent"))
from walkers import Node, walk

import tcell_fem

NODE = Node(
    radius=1.0,
    diffusivity=1.8e-3,
    loss=1 / 240,
    stages=4,
    binding=1.0,
    unbinding=1.0,
    forward=2.0,
    backward=4.0,
    cognate_ratio=0.05,
)
TRUTH = {"kinetics.forward": NODE.forward, "cells.diffusivity": NODE.diffusivity}
START = {"kinetics.forward": 0.7, "cells.diffusivity": 6e-3}
CELLS, UNTIL = 400, 200.0  # in a data set, and when those that still search are censored
ACCEPTED = (0.92, 0.98)
COLUMNS = ("key", "intervals", "hold the truth", "standard error", "too low", "too high", "with an open end")


class Interval(NamedTuple):
    """Over the true value, so that it should hold 1."""

    lower: float
    upper: float


class Trial(NamedTuple):
    seed: int
    intervals: dict[str, Interval]  # none if the fit failed
    failure: str
    seconds: float


def trial(seed: int) -> Trial:
    start, intervals, failure = time.process_time(), {}, ""
    study, data = tcell_fem.Study(**NODE.tables()).replace(START), walk(NODE, CELLS, seed, UNTIL)
    try:
        with warnings.catch_warnings(action="ignore", category=tcell_fem.StudyWarning):
            result = tcell_fem.fit(study, data, list(TRUTH))
    except (tcell_fem.InputError, tcell_fem.SolverError) as error:  # a finding, and no reason to lose the others
        failure = str(error)
    else:
        for key, truth in TRUTH.items():
            lower, upper = result[key].lower, result[key].upper
            intervals[key] = Interval(
                -math.inf if lower is None else lower / truth, math.inf if upper is None else upper / truth
            )
    return Trial(seed, intervals, failure, time.process_time() - start)


def found(keys: list[str], trials: list[Trial]) -> list[Interval]:
    return [t.intervals[key] for t in trials if not t.failure for key in keys]


def coverage(keys: list[str], trials: list[Trial]) -> float:
    return sum(i.lower <= 1 <= i.upper for i in found(keys, trials)) / (len(keys) * len(trials))


def row(name: str, keys: list[str], trials: list[Trial]) -> str:
    share, count, intervals = coverage(keys, trials), len(keys) * len(trials), found(keys, trials)
    cells = [
        name,
        count,
        f"{share:.1%}",
        f"{math.sqrt(share * (1 - share) / count):.1%}",
        sum(i.upper < 1 for i in intervals),
        sum(i.lower > 1 for i in intervals),
        sum(math.isinf(i.upper - i.lower) for i in intervals),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--sets", type=int, default=200, help=f"data sets, of {CELLS} cells each")
    parser.add_argument("--first-seed", type=int, default=0, help="where their seeds start")
    parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
    options = parser.parse_args()
    if options.first_seed < 0 or min(options.sets, options.jobs) < 1:
        parser.error("seeds start from 0, and there must be at least one data set and one job")

    os.environ.update(dict.fromkeys(["TCELL_FEM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        trials = list(pool.map(trial, range(options.first_seed, options.first_seed + options.sets)))
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    print(*(row(key, [key], trials) for key in TRUTH), row("all", list(TRUTH), trials), sep="\n")
    print(f"\nA data set took {sum(t.seconds for t in trials) / len(trials):.1f} CPU seconds on average.")
    for failed in (t for t in trials if t.failure):
        print(f"- seed {failed.seed} failed: {failed.failure}")
    if outside := [key for key in TRUTH if not ACCEPTED[0] <= coverage([key], trials) <= ACCEPTED[1]]:
        sys.exit(f"The coverage of {' and '.join(outside)} is outside {ACCEPTED[0]:.0%} to {ACCEPTED[1]:.0%}.")


if __name__ == "__main__":
    main()
