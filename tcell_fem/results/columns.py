"""The columns of flux.csv, from a body's fluxes and cells."""

from collections import defaultdict

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.system import Rates
from tcell_fem.model import Study
from tcell_fem.results.fields import stage_names
from tcell_fem.results.sites import occupancy
from tcell_fem.solvers.body import Body
from tcell_fem.solvers.time.dynamics import fields_by_site
from tcell_fem.solvers.time.implicit import arm_rows


def flux_names(rates: Rates) -> list[str]:
    """The column of each output."""
    return [*rates.outcomes, *(f"exit_{patch}" for patch in rates.by_patch)]


def flux_columns(
    study: Study, body: Body, times: Array, fluxes: Array, cumulative: Array, cells: Array
) -> dict[str, Array]:
    """The cells are summed over the nodes. Those in the blood and in organs count as free."""
    rates, focus, by_site = body.rates, study.focus, [cells.T[own] for own in fields_by_site(body)]
    outcomes = sorted(enumerate(rates.outcomes), key=lambda outcome: outcome[1] != focus)
    stages = defaultdict[str, Array](lambda: np.zeros(len(times)))
    for node, system, fields in zip(study.nodes.values(), body.nodes, by_site, strict=False):
        for arm, rows in zip(node.all_arms, arm_rows(system), strict=True):
            reached = fields[rows.stages]
            for stage, name in enumerate(stage_names(arm)[: arm.stages - arm.activates]):
                stages[f"bound_{name}"] += reached[stage] if stage < len(reached) else 0
    return {
        "time": times,
        **{name: fluxes[:, i] for i, name in outcomes},
        **{f"cumulative_{name}": cumulative[:, i] for i, name in outcomes},
        "free": np.sum([fields[0] for fields in by_site], axis=0),
        "bound": sum(stages.values(), np.zeros(len(times))),
        **stages,
        **{f"exit_{name}": fluxes[:, i] for name, i in rates.by_patch.items()},
        **occupancy(body, cells),
    }
