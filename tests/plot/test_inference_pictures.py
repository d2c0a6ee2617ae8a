"""The pictures and pages of a fit and of an analysis of uncertainty, on results that are made up."""

from dataclasses import replace
from html import escape

import numpy as np
import pytest
from helpers import BASE
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from tcell_fem import InputError, plot
from tcell_fem.ensembles.results import DROP, Distribution, Fit, Parameter, Range, SobolIndex, Uncertainty
from tcell_fem.model.observations import Observations
from tcell_fem.plot import fit_page
from tcell_fem.plot.fit_page import fit_files
from tcell_fem.plot.incidence import aalen_johansen
from tcell_fem.plot.keys import amount, key_unit
from tcell_fem.plot.uncertainty_page import uncertainty_files

HOSTILE = "</script><b>$\\bad{$"
TIMES = np.linspace(0, 130, 131)  # of 3 minutes, so that 20 make an hour
SIX_CELLS = (
    np.array([20.0, 40, 60, 60, 80, 120]),
    np.array(["cognate", "censored", "lost", "censored", *["cognate"] * 2]),
)


def curves(share=0.6):
    left = np.exp(-TIMES / 50)
    ended = {"cumulative_cognate": share * (1 - left), "cumulative_lost": (1 - share) * (1 - left)}
    return {"time": TIMES, "cognate": share * left / 50, "remaining": left, "cumulative_exit": 0 * left, **ended}


def parameter(key, value, lower, upper):
    """Its profile is flat towards an open end."""
    values = value * np.geomspace(0.5, 2, 9)
    widths = np.log(np.where(values < value, lower or 1e-300, upper or 1e300) / value)
    return Parameter(key, value, lower, upper, np.c_[values, -10 - DROP * (np.log(values / value) / widths) ** 2])


def fit_of(times, quantities, conditions=({},), condition=None, **columns):
    condition = np.zeros(len(times), int) if condition is None else condition
    data = Observations("cells.csv", np.arange(len(times)), times, quantities, condition, conditions, **columns)
    found = (parameter("cells.diffusivity", 1.8e-3, 1.2e-3, 2.7e-3), parameter("kinetics.forward", 7.77, 5.0, None))
    residuals = np.sin(np.arange(len(times))) if columns else None
    models = tuple(map(curves, np.linspace(0.6, 0.1, len(conditions))))
    return Fit(BASE, found, -10.0, {}, 24.0, data, models, residuals, ())


def points(quantity="cumulative_cognate", **columns):
    return fit_of(np.array([20.0, 60, 120]), np.array([quantity] * 3), values=np.array([0, 0.4, 0.5]), **columns)


def doses(count, key="kinetics.cognate_ratio"):
    conditions, names = tuple({key: (i + 1) / 1000} for i in range(count)), ["cumulative_cognate", "remaining"]
    columns = {"values": np.full(2 * count, 0.3), "sd": np.full(2 * count, 0.02)}
    return fit_of(np.full(2 * count, 60.0), np.tile(names, count), conditions, np.arange(count).repeat(2), **columns)


def uncertain(key="kinetics.forward"):
    even = np.linspace(0, 1, 401)
    columns = {"probability": 0.2 + 0.4 * even, "mean_time": 100 + 200 * even, "std_time": 80 + 100 * even}
    indices = (SobolIndex(key, 0.2, 0.3, 0.01, 0.02), SobolIndex("cells.diffusivity", 0.7, 0.8, 0.03, 0.04))
    found = {
        name: Distribution(values.mean(), *np.quantile(values, [0.5, 0.025, 0.975]), 1e-3, indices)
        for name, values in columns.items()
    }
    samples = {f"cognate.{name}": values for name, values in columns.items()} | {"accuracy": 0 * even}
    times = np.geomspace(0.1, 2000, 100)
    flux = times * np.exp(-times / 100) / 25000
    band = {"time": times, "low": flux / 2, "median": flux, "high": 2 * flux}
    ranges = (Range(key, 1.0, 4.0), Range("cells.diffusivity", 5.4e-4, 3e-3, log=True))
    return Uncertainty(BASE, ranges, {"cognate": found}, samples, band, ())


def new_axes():
    figure = Figure(layout="constrained")
    FigureCanvasAgg(figure)
    return figure.subplots()


def error_bars(container):
    return np.array(container.lines[2][0].get_segments())


def test_aalen_johansen_on_six_cells_worked_by_hand():
    # 6, 5, 4, 2 and 1 are at risk, and before each time 1, 5/6, 5/6, 5/8 and 5/16 are searching.
    found = aalen_johansen(*SIX_CELLS, "cognate")
    assert found.times.tolist() == [20, 40, 60, 80, 120]
    assert found.shares == pytest.approx([1 / 6, 1 / 6, 1 / 6, 23 / 48, 19 / 24])
    lost = aalen_johansen(*SIX_CELLS, "lost")
    assert lost.shares == pytest.approx([0, 0, 5 / 24, 5 / 24, 5 / 24])
    # That is (5/6)(1/4), of two independent binomial shares.
    assert lost.errors[2:] ** 2 == pytest.approx((1 / 4) ** 2 * 5 / 216 + (5 / 6) ** 2 * 3 / 64)


def test_without_censoring_the_incidence_is_a_binomial_share():
    random = np.random.default_rng(1)
    times, outcomes = random.integers(1, 30, 200), random.choice(["cognate", "lost"], 200)
    found = aalen_johansen(times, outcomes, "cognate")
    shares = np.array([np.mean((times <= time) & (outcomes == "cognate")) for time in found.times])
    assert found.shares == pytest.approx(shares)
    assert found.errors == pytest.approx(np.sqrt(shares * (1 - shares) / 200))


def test_cells_are_drawn_over_the_model_and_their_residuals_are_the_difference():
    fit = fit_of(*SIX_CELLS)
    ax = plot.fitted(fit, new_axes())
    model, seen, *others = ax.lines
    assert ax.get_xlabel() == "time (h)" and len(others) == 2  # nobody saw or expects an exit
    assert model.get_xydata()[80] == pytest.approx([4, 0.6 * (1 - np.exp(-1.6))])
    assert seen.get_xydata()[4] == pytest.approx([4, 23 / 48])
    ax = plot.residuals(fit, new_axes(), quantity="cognate")
    excess = 1 / 6 - 0.6 * (1 - np.exp(-0.4))
    assert ax.lines[0].get_xydata()[1] == pytest.approx([1, excess])
    outline = ax.collections[0].get_paths()[0].vertices
    assert outline[np.isclose(outline[:, 0], 1), 1].max() == pytest.approx(excess + 1.96 * np.sqrt(5 / 216))


def test_an_outcome_that_is_expected_but_was_never_seen_is_drawn():
    ax = plot.fitted(fit_of(SIX_CELLS[0], np.array(["cognate"] * 6)), new_axes())
    assert "lost" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("fit", "first"),
    [
        (points(sd=np.full(3, 0.1)), [-0.1, 0.1]),
        (points(cells=np.full(3, 9)), [0, 0.1]),
        (replace(points(), noise={"cumulative_cognate": 0.05}), [-0.05, 0.05]),
        (points("cognate", sd=np.full(3, 0.1)), [-2, 2]),  # a flux, per hour
    ],
)
def test_error_bars(fit, first):
    assert error_bars(plot.fitted(fit, new_axes()).containers[0])[0, :, 1] == pytest.approx(first)


def test_each_of_200_conditions_is_in_one_panel_of_each_quantity():
    fit = doses(200)
    panels = fit_page._panels(fit)
    drawn = [(panel["quantity"], index) for panel in panels for index in panel["conditions"]]
    assert len(panels) <= 12 and len(drawn) == len(set(drawn)) == 400
    ax = plot.residuals(fit, new_axes(), **panels[-1])
    assert ax.lines[-2].get_xydata().tolist() == [[3, fit.residuals[-1]]]
    assert "6 of 33" in ax.get_legend().get_title().get_text()


def test_conditions_are_in_the_order_of_their_settings():
    fit = doses(3)
    conditions = tuple({"cells.loss": loss} for loss in ("10 / day", "2 / day", "3 / day"))
    ax = plot.fitted(replace(fit, data=fit.data._replace(conditions=conditions)), new_axes(), quantity="remaining")
    assert [text.get_text() for text in ax.get_legend().get_texts()[:3]] == ["2 / day", "3 / day", "10 / day"]


def test_an_outcome_that_only_one_condition_has():
    schemes = tuple({"kinetics.scheme": name} for name in ("multistage", "proofreading"))
    fit = fit_of(SIX_CELLS[0], np.array(["cognate"] * 5 + ["noncognate"]), schemes, np.array([0, 0, 0, 1, 1, 1]))
    fit.curves[1]["cumulative_noncognate"] = TIMES / 1000
    _, seen = plot.fitted(fit, new_axes(), quantity="noncognate").lines
    assert seen.get_xydata()[-1] == pytest.approx([6, 1 / 3])


def test_a_narrow_interval_has_the_digits_that_it_needs():
    fit = replace(points(), parameters=(parameter("kinetics.forward", 2.002, 2.001, 2.003),))
    title = plot.likelihood_profile(fit, "kinetics.forward", new_axes()).get_title()
    assert title == "40.04 per h\n(95%: 40.02 to 40.06)"


def test_an_open_end_is_an_arrow_and_has_no_estimate():
    closed, half_open = (plot.likelihood_profile(points(), each.key, new_axes()) for each in points().parameters)
    assert closed.get_title() == "600 µm²/min\n(95%: 400 to 900)" and not closed.texts
    assert closed.lines[0].get_xydata()[4] == pytest.approx([600, 0])
    assert half_open.get_title() == "not determined\n(at least 100 per h)"
    assert [(text.get_text(), text.xy[0]) for text in half_open.texts] == [("open", 1)]
    assert "D" not in [line.get_marker() for line in half_open.lines]


@pytest.mark.parametrize(
    ("key", "one"),
    [
        ("cells.diffusivity.regions.follicle", "3.33×10⁵ µm²/min"),
        ("arms.size.forward.2", "20 per h"),
        ("arms.loss.density", "1"),
        ("boundary.patches.hilum", "1 per mm"),
        ("circulation.sites.spleen.residence", "0.05 h"),
        ("circulation.sites.far.changes.geometry.radius", "1000 µm"),
        ("apc.cognate.bandwidth", "1000 µm"),
        ("kinetics.cognate_ratio", "1"),
        ("cells.release.2", "1000 µm"),
        ("cells.release.regions.follicle", "1"),
        ("cells.release.mean", "1"),
        ("cells.release.select.Volume", "1"),
        ("cells.loss.mean", "20 per h"),
        ("cells.loss.background", "1"),
        ("cells.loss.select.Volume", "1"),
        ("cells.loss.voxel", "1000 µm"),
        ("geometry.voxel", "1000 µm"),
        ("geometry.select.radius", "1"),
        ("boundary.patches.bandwidth", "1 per mm"),
        ("boundary.patches.hilum.bandwidth", "1000 µm"),
    ],
)
def test_keys_have_physical_units(key, one):
    assert amount(key_unit(key, BASE.units), 1.0) == one


@pytest.mark.slow
def test_the_page_of_a_fit():
    fit = doses(2, HOSTILE)
    fit = replace(fit, data=fit.data._replace(source=HOSTILE), warnings=(HOSTILE,))
    files = fit_files(replace(fit, parameters=(*fit.parameters, parameter(HOSTILE, 1.0, None, None))))
    assert list(files) == ["fit.html", "fit.png", "residuals.png", "profiles.png"]
    text = " ".join(files["fit.html"].decode().split())
    words = " ".join(word for word in text.split() if "base64" not in word)
    assert "give cells.diffusivity = 600 µm²/min (95%: 400 to 900), but do not determine kinetics.forward or" in words
    assert "7.77" not in words and "155" not in words  # the value that is one of many, and the same per hour
    assert "</script>" not in text and "<b>" not in text and f"Note: {escape(HOSTILE)}" in text
    assert text.count("<img") == text.count('src="data:') == 3


def test_a_distribution_is_in_hours_and_holds_every_sample():
    ax = plot.distribution(uncertain(), new_axes(), statistic="mean_time")
    heights, edges, _ = ax.patches[0].get_data()
    assert heights.sum() == pytest.approx(100) and edges[[0, -1]] == pytest.approx([5, 15])
    assert [line.get_xdata()[0] for line in ax.lines] == pytest.approx([5.25, 10, 14.75])


def test_the_band_is_per_hour():
    hours, per_hour = plot.flux_band(uncertain(), new_axes()).lines[0].get_data()
    assert hours[-1] == pytest.approx(100) and np.trapezoid(per_hour, hours) == pytest.approx(0.4, rel=0.01)


def test_sobol_indices_are_ranked_with_their_errors():
    ax = plot.sobol(uncertain(), new_axes())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["cells.diffusivity", "kinetics.forward"]
    assert [bar.get_width() for bar in ax.patches] == [0.7, 0.2, 0.8, 0.3]
    assert error_bars(ax.containers[-1].errorbar)[0, :, 0] == pytest.approx([0.76, 0.84])


@pytest.mark.slow
def test_the_page_of_an_uncertainty():
    files = uncertainty_files(uncertain(HOSTILE))
    assert list(files) == ["uncertainty.html", "distributions.png", "band.png", "sobol.png"]
    text = files["uncertainty.html"].decode()
    assert "about 40%, and between 21% and 59%" in text and "180 to 1000 µm²/min" in text
    assert "80% with its interactions, comes from cells.diffusivity" in text
    assert "</script>" not in text and escape(HOSTILE) in text


def test_when_nothing_activates_there_is_only_the_page():
    never = {"probability": Distribution(0.0, 0.0, 0.0, 0.0, 0.0, ()), "mean_time": None, "std_time": None}
    files = uncertainty_files(replace(uncertain(), statistics={"cognate": never}, band={}))
    assert list(files) == ["uncertainty.html"] and b"No T cell is activated" in files["uncertainty.html"]


@pytest.mark.parametrize(("draw", "result"), [("fitted", doses(9)), ("flux_band", uncertain()), ("sobol", uncertain())])
def test_legends_lie_beside_the_data(draw, result):
    ax = getattr(plot, draw)(result, ax=new_axes())
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)


@pytest.mark.parametrize(
    ("draw", "remedy"),
    [
        (lambda ax: plot.fitted(doses(2), ax, quantity="remain"), "did you mean 'remaining'"),
        (lambda ax: plot.residuals(doses(2), ax, conditions=[2]), "from 0 to 1"),
        (lambda ax: plot.likelihood_profile(doses(2), "kinetics.forwards", ax), "did you mean 'kinetics.forward'"),
        (lambda ax: plot.distribution(uncertain(), ax, statistic="mean"), "did you mean 'mean_time'"),
        (lambda ax: plot.sobol(uncertain(), ax, outcome="exit"), "choose from cognate"),
    ],
)
def test_a_wrong_name_is_refused_with_a_remedy(draw, remedy):
    with pytest.raises(InputError, match=remedy):
        draw(new_axes())
