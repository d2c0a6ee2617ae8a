"""What a Python user sees of a result, and of a call that is given no study."""

import pytest
from helpers import study

import tcell_fem
from tcell_fem import InputError


def row_of(result, first):
    (row,) = (cells for cells in map(str.split, repr(result).splitlines()) if cells[0] == first)
    return row[1:]


def test_a_sensitivity_prints_its_elasticities():
    found = tcell_fem.sensitivity(study())
    wanted = [found["cognate"][statistic]["kinetics.forward"] for statistic in ("probability", "mean_time")]
    assert list(map(float, row_of(found, "kinetics.forward"))) == pytest.approx(wanted, abs=5e-5)
    assert "<td>kinetics.forward</td>" in found._repr_html_()
    assert "Nothing activates by cognate" in repr(tcell_fem.sensitivity(study(kinetics__cognate_ratio=0)))


@pytest.mark.slow
def test_a_verification_prints_both_methods_and_its_verdict():
    found = tcell_fem.verify(study(output__times=[100]))
    first, (own, series, _, verdict) = found.comparisons[0], row_of(found, "cognate.probability")
    assert [float(own), float(series)] == pytest.approx([first.finite_elements, first.series], rel=1e-9)
    assert verdict == "ok" and repr(found).endswith("They agree.")


@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
def test_a_sweep_prints_its_first_and_last_rows():
    found = tcell_fem.sweep(study(), {"kinetics.forward": range(-1, 40)})
    assert float(row_of(found, "39")[0]) == pytest.approx(found["cognate.probability"][-1], rel=1e-4)
    assert set(row_of(found, "-1")) == {"–"} and "41 points, of which 1 failed" in repr(found)
    assert len(repr(found).splitlines()) < 25


@pytest.mark.parametrize("call", [tcell_fem.verify, lambda path: tcell_fem.sweep(path, {"kinetics.forward": [1]})])
def test_a_path_in_place_of_a_study_is_explained(call):
    with pytest.raises(InputError, match="expected a Study, not str"):
        call("study.toml")
