import pytest

from controlsim.plants.naphtha_reformer import published
from controlsim.scenarios import naphtha_optimum, naphtha_reconciliation, naphtha_simulation


def test_scaling_takes_the_condition_number_below_a_million():
    results = naphtha_simulation.run().results
    assert results["condition number, scaled"] < 1e6 < 1e10 < results["condition number, unscaled"]
    assert results["largest difference (%)"] < 7


def test_the_activities_are_near_lids_unless_the_faulty_thermometers_are_believed():
    results = naphtha_reconciliation.run().results
    assert results["global test"] < results["its limit"]
    for i in range(4):
        theirs, sigma = published.ESTIMATES[f"activity[{i}]"]
        assert results[f"activity of bed {i + 1}"] == pytest.approx(theirs, abs=2 * sigma)
    assert results["least activity, believing every reading"] < 0.2


def test_the_price_decides_which_limits_hold_and_equal_inlets_cost_little():
    results = naphtha_optimum.run().results
    dear, cheap = (set(results[f"active, {case}"].split(", ")) for case in ("case 1", "case 2"))
    assert dear >= {"duty[0]", "duty[1]", "duty[3]", "octane", "pressure"}
    assert "hydrogen" not in dear
    assert cheap >= set(published.LIMIT_COSTS["case 2"])
    for case in ("case 1", "case 2"):
        assert results[f"profit, {case}"] == pytest.approx(published.OPERATION[case]["profit"], rel=0.05)
    assert 0 < results["loss of equal inlets"] <= results["largest loss of equal inlets"] < 1
