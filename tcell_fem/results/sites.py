"""What a circulation's sites are told by: their statistics, and the share of cells in each over time."""

from collections.abc import Iterator

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.model.circulation import BLOOD, column_of
from tcell_fem.results.types import SiteNumbers, SiteStatistics, percent
from tcell_fem.solvers.body import SHARE, Body, Search
from tcell_fem.solvers.time.dynamics import dynamics_of, fields_by_site


def site_statistics(body: Body, search: Search, errors: Array) -> dict[str, SiteStatistics]:
    """`errors` end with those of the sites."""
    if body.blood is None:
        return {}
    sites, activates = {}, search.sites[:, SHARE].any()
    for name, *rows in zip(body.blood.sites, search.sites.tolist(), errors[-len(search.sites) :].tolist(), strict=True):
        values, error = (SiteNumbers(share if activates else None, *rest) for share, *rest in rows)
        sites[name] = SiteStatistics(**vars(values), error=error)
    return sites


def site_notes(body: Body, excess: Array, allowed: float, remedy: str) -> Iterator[str]:
    """`excess` ends with that of the sites."""
    names = body.blood.sites if body.blood else ()
    if short := {name: each for name, each in zip(names[::-1], excess[::-1], strict=False) if each > 1}:
        yield (
            f"the statistics of the site {', '.join(reversed(short))} may be off by "
            f"{percent(max(short.values()) * allowed)}, where {percent(allowed)} is wanted: {remedy}"
        )


def occupancy(body: Body, cells: Array) -> dict[str, Array]:
    """By column of flux.csv, from the cells (times, fields): those in the blood, and searching in each site."""
    if body.blood is None:
        return {}
    nodes, searching = len(body.nodes), cells * dynamics_of(body).alive
    names = [*body.blood.sites[:nodes], BLOOD, *body.blood.sites[nodes:]]
    found = {name: np.sum(searching[:, own], axis=1) for name, own in zip(names, fields_by_site(body), strict=True)}
    return {column_of(name): found[name] for name in (BLOOD, *body.blood.sites)}
