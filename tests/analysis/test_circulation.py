"""The blood, copies of the node and organs: against the series, and through everything that takes a study."""

import math

import meshio
import numpy as np
import pytest
from helpers import PROOFREADING, numbers, study
from matplotlib.figure import Figure

import tcell_fem
from tcell_fem import InputError, plot, reference
from tcell_fem.adaptivity.domain import prepare_all

SPLEEN = {"name": "spleen", "entry": "1 / h", "residence": "6 h"}
OTHERS = {"name": "others", "entry": "1.425 / h", "changes": {"kinetics.cognate_ratio": 0}}
SMALL = {"name": "small", "entry": 0.02, "changes": {"geometry.radius": "400 um", "boundary.kappa": "inf"}}
COARSE_BALL = {"geometry__shape": "ball", "solver__rtol": 0.01, "output__times": [300, 3000]}


def body(*sites, entry=0.01, loss=1e-3, **changes):
    return study(**changes, circulation={"entry": entry, "loss": loss, "sites": list(sites)})


def site_numbers(site):
    return [site.share, site.visits, site.mean_stay]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        body(SPLEEN, OTHERS, SMALL, cells__egress=1e-3, solver__rtol=1e-6),
        body(SMALL, **PROOFREADING, cells__release="uniform", boundary__kappa=math.inf, solver__rtol=1e-5),
        body(entry=50, loss=0, cells__release=[0.5, 0, 0], kinetics__stages=1, solver__method="projected"),
        body(SPLEEN, OTHERS, **COARSE_BALL),
    ],
    ids=["four sites", "proofreading", "no other site", "3D"],
)
def test_verify_finds_the_statistics_fluxes_sites_and_fields_of_the_series(case):
    found = tcell_fem.verify(case)
    assert [row for row in found.comparisons if row.difference > row.tolerance] == []
    assert {"node.visits", "in_node", "J", "free cells"} <= {row.quantity.split("(")[0] for row in found.comparisons}


@pytest.mark.slow
def test_a_billion_visits_lose_no_digits_and_take_hardly_more_steps():
    def found(ratio):
        case = body(
            SPLEEN, OTHERS, loss=0, cells__loss=0, kinetics__cognate_ratio=ratio, solver__rtol=1e-7, output__times=[]
        )
        result, exact = tcell_fem.simulate(case), reference.series_statistics(case)
        for outcome in (result.outcomes["cognate"], result.stepping.outcomes["cognate"]):
            assert numbers(outcome) == pytest.approx(list(exact.outcomes["cognate"]), rel=1e-7)
        assert result.stepping.mass_defect < 1e-9 and not result.warnings
        return result

    few, many = found(5e-3), found(1e-11)
    assert many.sites["others"].visits > 1e9 and many.stepping.steps < 1.5 * few.stepping.steps


def test_a_cell_takes_350_hours_to_reach_a_draining_node():
    """The wall of a ball of radius R is R²/6D from its centre, and here the first contact activates at once."""
    radius = math.sqrt(6 * 100 * 13.5 * 60)
    changes = {"cells__diffusivity": "100 um^2/min", "geometry__radius": f"{radius} um", "boundary__kappa": "inf"}
    changes |= {"kinetics__stages": 1, "kinetics__cognate_ratio": 1e6, "apc__noncognate": 0, "cells__loss": 0}
    result = tcell_fem.statistics(body(OTHERS, SPLEEN, entry="0.075 / h", loss=0, **changes))
    assert result.outcomes["cognate"].mean_time / 20 == pytest.approx((1 + 1.425 * 13.5 + 6) / 0.075, rel=1e-6)
    assert site_numbers(result.sites["others"]) == pytest.approx([0, 19, 270], rel=1e-6)
    assert numbers(result.outcomes["exit"]) == [0] and result.exit_by_patch == {}


@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
def test_error_bars_cover_the_errors_of_coarse_meshes():
    case = body(SPLEEN, OTHERS, SMALL, cells__loss=1e-4, geometry__shape="ball", geometry__size=0.4)
    found, exact = tcell_fem.statistics(case), reference.series_statistics(case)
    pairs = [(numbers, found.outcomes["cognate"], exact.outcomes["cognate"])]
    pairs += [(site_numbers, found.sites[name], exact.sites[name]) for name in ("node", "small")]
    for listed, own, true in pairs:
        ratios = np.abs(np.subtract(listed(own), true)) / listed(own.error)
        assert 0.05 < ratios.max() < 2


@pytest.mark.slow
def test_each_mesh_is_refined_for_its_own_part_of_the_error():
    steep = {"name": "steep", "entry": 0.05, "changes": {"geometry.shape": "ball", "cells.diffusivity": 2e-4}}
    case = body(steep, cells__release="uniform", boundary__kappa=20, solver__degree=2, solver__rtol=5e-4)
    found, exact = tcell_fem.statistics(case), reference.series_statistics(case).outcomes["cognate"]
    assert numbers(found.outcomes["cognate"]) == pytest.approx(list(exact), rel=5e-4) and not found.warnings


def test_copies_share_a_mesh_unless_they_need_other_matrices():
    changes = {"rates": {"cells.diffusivity": 1, "kinetics.stages": 9}, "even": {"apc.cognate": 0}}
    changes |= {"field": {"apc.cognate": "2 - r"}, "wall": {"boundary.kappa": "inf"}, "again": {"apc.cognate": "2 - r"}}
    sites = [{"name": name, "entry": 1, "changes": each} for name, each in changes.items()]
    domains = prepare_all(body(*sites, apc__cognate="1 + r"))
    assert [domain.site for domain in domains.values()] == ["node", "node", "node", "field", "wall", "field"]


@pytest.mark.slow
def test_the_first_of_many_cells():
    case = body(SPLEEN, OTHERS, output__searchers=[100, 100_000], solver__rtol=1e-5)
    for first in tcell_fem.simulate(case).first_of:
        errors = np.abs(np.subtract(numbers(first), reference.first_of(case, first.searchers)))
        assert (errors <= 2 * np.array(numbers(first.error)) + 1e-10).all()
        assert first.error.mean_time < 5e-5 * first.mean_time


def test_sensitivities_are_those_of_changing_each_key():
    slow = {"name": "slow", "entry": 0.03, "changes": {"kinetics.unbinding": 0.5, "boundary.kappa": "inf"}}
    case = body(SPLEEN, slow, cells__egress=1e-3, solver__rtol=1e-9)
    found = tcell_fem.sensitivity(case)["cognate"]
    values = {"circulation.entry": 0.01, "circulation.loss": 1e-3, "circulation.sites.spleen.residence": 120}
    values |= {"circulation.sites.slow.entry": 0.03, "circulation.sites.slow.changes.kinetics.unbinding": 0.5}
    values |= {"kinetics.unbinding": 1, "kinetics.forward": 2, "cells.diffusivity": 1.8e-3, "boundary.kappa": 1}
    for key, value in (values | {"cells.egress": 1e-3}).items():
        changed = (case.replace({key: value * factor}) for factor in (1 + 1e-5, 1 - 1e-5))
        up, down = (reference.series_statistics(each).outcomes["cognate"][:2] for each in changed)
        slopes = np.log(np.divide(up, down)) / 2e-5
        assert [found["probability"][key], found["mean_time"][key]] == pytest.approx(slopes, abs=1e-6), key


@pytest.mark.slow
def test_the_gain_counts_the_cells_that_would_have_come_back():
    def chance(more):
        return tcell_fem.statistics(case.replace({"apc.cognate": f"1 + {more}*r**2"})).outcomes["cognate"].probability

    case = body(SPLEEN, cells__attraction="r**2", cells__release="uniform", boundary__kappa="inf", solver__rtol=1e-8)
    fields = tcell_fem.sensitivity(case).fields
    gained = fields.mesh.weights @ (fields.values("gain_cognate") * fields.mesh.points[:, 0] ** 2)
    assert gained == pytest.approx((chance(1e-4) - chance(-1e-4)) / 2e-4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"solver__rtol": 1e-7}, COARSE_BALL])
def test_a_sweep_over_the_keys_of_the_blood_and_of_a_copy(changes):
    case = body(SPLEEN, OTHERS, cells__loss=1e-5, loss=0, **changes)
    vary = {"circulation.entry": [1e-3, 0.1], "circulation.sites.others.changes.boundary.kappa": [0.5, 5]}
    table = tcell_fem.sweep(case, vary)
    for row in range(4):
        exact = reference.series_statistics(case.replace({key: table.columns[key][row] for key in vary}))
        error = abs(table["cognate.mean_time"][row] / exact.outcomes["cognate"].mean_time - 1)
        assert error <= 2 * table["accuracy"][row] <= 2 * case.solver.rtol
        assert table["sites.others.visits"][row] == pytest.approx(exact.sites["others"].visits, rel=case.solver.rtol)


@pytest.mark.slow
def test_a_folder_holds_each_nodes_fields_and_is_replaced_whole(tmp_path):
    case = body(SPLEEN, SMALL | {"name": "small one"}, output__times=[50, 500])
    result, saved = tcell_fem.run(case, tmp_path / "out"), tcell_fem.load_result(tmp_path / "out")
    assert saved.study == case and saved.to_dict() == result.to_dict() and "small one" in repr(saved)
    flux, copy = saved.flux, saved.copies["small one"]
    assert sum(flux[f"in_{name}"] for name in ("blood", *saved.sites)) == pytest.approx(flux["free"] + flux["bound"])
    inside = copy.fields.integral("free", 1) + copy.fields.integral("bound", 1)
    assert inside == pytest.approx(flux["in_small one"][flux["time"] == 500][0])
    exact = reference.series_density(case, [0.2], [500], site="small one")[0]
    assert copy.fields.at("free", [[0, 0.2, 0]], 1) == pytest.approx(exact, rel=1e-3)
    with meshio.xdmf.TimeSeriesReader(tmp_path / "out/fields-small one.xdmf") as reader:
        assert reader.read_points_cells()[0].max() == pytest.approx(0.4)
    assert "share of activations" in (tmp_path / "out/report.html").read_text("utf-8")

    tcell_fem.save_result(saved, tmp_path / "again", report=False)
    assert tcell_fem.load_result(tmp_path / "again").copies["small one"].fields.integral("free", 0) > 0
    tcell_fem.run(study(), tmp_path / "out", report=False)
    (tmp_path / "out/fields-mine.xdmf").touch()
    with pytest.raises(InputError, match=r"holds other files \(fields-mine.xdmf\)"):
        tcell_fem.run(case, tmp_path / "out")


def test_a_site_is_removed_and_a_patch_is_set_by_their_keys():
    changed = body(SPLEEN, OTHERS).replace({"circulation.sites.spleen": None, "cells.release.patch": "hev"})
    assert list(changed.circulation.entries) == ["node", "others"] and changed.cells.release.patch == "hev"


@pytest.mark.slow
def test_pictures_show_a_copys_further_stages_and_many_sites():
    organs = [SPLEEN | {"name": f"organ {number}"} for number in range(9)]
    result = tcell_fem.simulate(body(OTHERS | {"changes": {"kinetics.stages": 6}}, *organs, output__times=[]))
    stages, sites = (draw(result, Figure().subplots()).lines for draw in (plot.occupancy, plot.residence))
    assert [line.get_label() for line in stages][-2:] == ["stage 5", "activated"]
    assert len({str(line.get_color()) for line in sites}) == len(sites) == 8
    searching = (result.flux["free"] + result.flux["bound"])[1:]
    assert np.nansum([line.get_ydata() for line in sites], axis=0) == pytest.approx(searching, abs=1e-9)


def test_changes_may_be_nested_and_may_give_another_kind_of_geometry():
    changes = {
        "kinetics": {"scheme": "multistage", "forward": "1 / h"},
        "geometry": {"shape": "box", "lengths": [1] * 3},
    }
    case = body({"name": "box", "entry": 1, "changes": changes | {"cells.egress": ""}}, cells__egress=1)
    copy = case.nodes["box"]
    assert (copy.kinetics.forward, copy.kinetics.backward, copy.geometry.radius, copy.cells.egress) == (
        0.05,
        4,
        None,
        0,
    )
    assert tcell_fem.Study(**case.to_dict()).nodes == case.nodes


@pytest.mark.parametrize(
    ("sites", "changes", "message"),
    [
        ([SPLEEN | {"changes": {}}], {}, "circulation.sites.0: spleen has both"),
        ([{"name": "gut", "entry": 1}], {}, "circulation.sites.0: gut has neither"),
        ([SPLEEN, SPLEEN], {}, "circulation.sites: two sites"),
        ([SPLEEN | {"name": "Blood"}], {}, "circulation.sites.0.name"),
        ([OTHERS | {"changes": {"kinetics.foward": 1}}], {}, "sites.others.changes.kinetics.foward: unknown key"),
        ([OTHERS | {"changes": {"units.time": "1 h"}}], {}, "changes.units.time: is not a key of a node"),
        ([OTHERS | {"changes": {"kinetics.scheme": "proofreading"}}], {}, "others.changes: would activate by"),
        ([OTHERS | {"changes": {"cells.release": {"patch": "hev"}}}], {}, "others.changes.cells.release.patch: the"),
        ([OTHERS | {"changes": {"apc.cognate": "r - 2"}}], {}, "sites.others.changes.apc.cognate: is -"),
        ([OTHERS], {"boundary__kappa": 0, "cells__loss": 0}, "sites.others.changes: in others, nothing can ever end"),
        ([SPLEEN], {"kinetics__cognate_ratio": 0, "cells__loss": 0, "loss": 0}, "circulation: nothing can ever end"),
        ([SPLEEN], {"entry": 0, "loss": 0}, "circulation: nothing can ever end"),
    ],
)
def test_refusals(sites, changes, message):
    with pytest.raises(InputError, match=message):
        tcell_fem.statistics(body(*sites, **changes))
