"""The simulation that judges the fit's intervals, against the series."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.stats import chisquare
from walkers import Node, passage_times, walk

from tcell_fem import Study, reference

NODE = Node(
    radius=0.8,
    diffusivity=0.03,
    loss=0.08,
    stages=3,
    binding=0.7,
    unbinding=1.3,
    forward=1.1,
    backward=1.9,
    cognate_ratio=0.6,
)


def test_the_time_to_the_wall_has_its_exact_moments():
    times = passage_times((np.arange(2000) + 0.5) / 2000)
    assert (times.mean(), times.var()) == pytest.approx((1 / 6, 1 / 90), rel=5e-3)


def test_the_cells_end_when_and_how_the_series_says():
    count, until, times = 20_000, 12.0, np.linspace(0, 12.0, 121)
    cells, study = walk(NODE, count, seed=0, until=until), Study(**NODE.tables())
    seen, shares = [], []
    for outcome in ("cognate", "lost", "exit"):
        so_far = cumulative_simpson(reference.series_flux(study, times, outcome), x=times, initial=0)
        shares += list(np.diff(so_far[::20]))
        seen += list(np.histogram(cells["time"][cells["outcome"] == outcome], times[::20])[0])
    censored = cells["time"][cells["outcome"] == "censored"]
    assert set(censored) == {until}
    assert chisquare([*seen, len(censored)], count * np.array([*shares, 1 - sum(shares)])).pvalue > 0.01
