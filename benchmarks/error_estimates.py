"""How the estimated error compares with the true one, over seeded studies with independent answers.

A study is within twice its estimate only if all its numbers are: P*, τ* and σ* of each activation, or those of each
first of m, patch or site; each row of a sweep; each flux; or each kind of cell in each snapshot. A study that fails
counts against the solver. error_estimates_1.1.0.md has this table for commit e418313, to compare a change with.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import islice, product
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

sys.path.extend(str(Path(__file__).parent.parent / folder) for folder in ("tests", "tests/independent"))
from families import FAMILIES, draw
from verdicts import TRUSTED, Comparison, compare

FIRST_SEED = 1000  # the estimate is tuned on seeds from 0, and judged on these
STUDIES = 30  # of each family
COLUMNS = (
    "family",
    "studies",
    "true relative error",
    f"true ≤ {TRUSTED} × estimate",
    "worst true ÷ estimate",
    "median estimate ÷ true",
    "missed rtol with no warning",
    "comparisons left out",
    "CPU seconds",
)


class Trial(NamedTuple):
    label: str
    comparisons: list[Comparison]
    failure: str
    seconds: float

    @property
    def trusted(self) -> bool:
        return not self.failure and all(c.ratio <= TRUSTED for c in self.comparisons)

    @property
    def silent(self) -> bool:
        return any(c.silent for c in self.comparisons)


def trial(job: tuple[str, int]) -> Trial:
    start, comparisons, failure = time.process_time(), [], ""
    with TemporaryDirectory() as folder:
        os.environ["TCELL_FEM_CACHE"] = folder
        case = draw(*job, Path(folder))
        try:
            comparisons = compare(case)
        except Exception as error:  # one study's failure is a finding, and no reason to lose the others
            failure = repr(error)
    geometry = case.study.geometry
    mesh = f"size {geometry.size}" if geometry.size else "refined"
    source = geometry.shape or ("image" if geometry.image else "file")
    setting = f"{case.kind}; {source}, {mesh}, rtol {case.study.solver.rtol:g}"
    return Trial(f"{job[0]}, seed {job[1]} ({setting})", comparisons, failure, time.process_time() - start)


def row(name: str, trials: list[Trial]) -> str:
    everything = [c for t in trials for c in t.comparisons]
    telling = [c for c in everything if c.telling]
    trusted = sum(t.trusted for t in trials)
    cells = [
        name,
        len(trials),
        f"{min(c.true for c in telling):.0e} to {max(c.true for c in telling):.0e}" if telling else "–",
        f"{trusted / len(trials):.1%}",
        f"{max(c.ratio for c in telling):.2g}" if telling else "–",
        f"{median(c.estimate / c.true for c in telling):.2g}" if telling else "–",
        sum(t.silent for t in trials),
        f"{len(everything) - len(telling)} of {len(everything)}",
        round(sum(t.seconds for t in trials)),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def offence(found: Trial) -> str:
    if found.failure:
        return f"- {found.label} failed: {found.failure}"
    worst = max((c for c in found.comparisons if c.silent or c.ratio > TRUSTED), key=lambda c: c.ratio)
    sizes = f"{worst.name} is off by {worst.true:.1e}, {worst.ratio:.2g} times its estimate"
    return f"- {found.label}: {sizes}" + "; rtol is missed with no warning" * found.silent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="where each family's seeds start")
    parser.add_argument(
        "--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME", help="to run"
    )
    parser.add_argument("--studies", type=int, default=STUDIES, help="of each family")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    options = parser.parse_args()
    if options.first_seed < 0 or min(options.studies, options.workers) < 1:
        parser.error("seeds start from 0, and there must be at least one study and one worker")

    os.environ.update(dict.fromkeys(["TCELL_FEM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    seeds, trials = range(options.first_seed, options.first_seed + options.studies), []
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        finished = pool.map(trial, product(options.families, seeds))
        for family in options.families:
            trials += islice(finished, len(seeds))
            print(row(family, trials[-len(seeds) :]), flush=True)
    print(row("all", trials))
    print("\nA comparison is left out if its true error is below the reference's own.\n")
    print("\n".join(offence(t) for t in trials if t.silent or not t.trusted) or "There are no offenders.")


if __name__ == "__main__":
    main()
