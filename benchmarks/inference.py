"""Fits, uncertainty, a sweep on two workers, and traffic, as whole processes, beside the jobs that they are held to."""

import argparse
import json
import os
import tempfile
from pathlib import Path

import case
import numpy as np
from targets import measure

import tcell_fem

CELLS, CENSORED_AT = 600, 10_000
GUESS = "--set kinetics.forward=1 --set cells.diffusivity=5e-3 --free kinetics.forward --free cells.diffusivity"
RANGES = "kinetics.forward=1:4:log kinetics.backward=0.5:2:log kinetics.binding=0.5:2:log cells.loss=2e-3:8e-3"
RANGES += " cells.diffusivity=6e-4:3e-3:log"
SAMPLES = " --range ".join(["uncertainty hotspot.json --samples 10000", *RANGES.split()])
SWEEP = "sweep hotspot.json --vary kinetics.forward=0.1:10:100 --vary kinetics.backward=1:10:100 --out {out}.csv"
FIXED = "run hotspot.json --out {out} --set geometry.size=0.12"
JOBS = {
    "radial `fit`, two keys from 600 cells": f"fit radial.json --data radial.csv {GUESS}",
    "`run`": "run hotspot.json --out {out}",
    "`fit`, two keys from 600 cells": f"fit hotspot.json --data hotspot.csv {GUESS}",
    "`run`, a body of three sites": "run body.json --out {out}",
    "`run`, fixed mesh": FIXED,
    "`run`, fixed mesh, with attraction": f"{FIXED} --set cells.attraction=-3*r**2",
    "`stats`": "stats hotspot.json",
    "`uncertainty`, five keys, 10,000 samples": SAMPLES,
    "`sweep`, 10,000 rows, one thread": SWEEP,
    "`sweep`, 10,000 rows, two workers": f"{SWEEP} --jobs 2",
}
SITES = [
    {"name": "others", "entry": "1.425 / h", "changes": {"kinetics.cognate_ratio": 0}},
    {"name": "spleen", "entry": "1 / h", "residence": "6 h"},
]
STUDIES = {
    "hotspot": case.STUDY,
    "radial": case.STUDY | {"geometry": {"shape": "radial", "radius": 1.0}, "apc": {}},
    "body": case.STUDY | {"circulation": {"entry": "0.075 / h", "sites": SITES}},
}


def write_cells(study: tcell_fem.Study, path: Path) -> None:
    """Drawn from the study's own fluxes."""
    result, rng, rows = tcell_fem.simulate(study.replace({"output.times": []})), np.random.default_rng(0), []
    for name in rng.choice(list(result.outcomes), CELLS, p=[each.probability for each in result.outcomes.values()]):
        reached = result.flux[f"cumulative_{name}"]
        time = np.interp(rng.uniform(0, reached[-1]), reached, result.flux["time"])
        rows.append(f"{time},{name}" if time < CENSORED_AT else f"{CENSORED_AT},censored")
    path.write_text("\n".join(["time,outcome", *rows]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="only the jobs whose name holds this text")
    only = parser.parse_args().only
    print("| job | seconds | peak MB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name, tables in STUDIES.items():
            Path(scratch, f"{name}.json").write_text(json.dumps({"study": tables}))
            if name != "body":
                write_cells(tcell_fem.Study(**tables), Path(scratch, f"{name}.csv"))
        for job, arguments in ((job, arguments) for job, arguments in JOBS.items() if only in job):
            os.environ["TCELL_FEM_THREADS"] = "1" if "one thread" in job else ""
            print("| {} | {:.1f} | {:.0f} |".format(job, *measure(arguments, Path(scratch))), flush=True)


if __name__ == "__main__":
    main()
