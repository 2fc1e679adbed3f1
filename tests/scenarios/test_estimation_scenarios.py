import pytest

from controlsim.scenarios import kinetics_fitting, reformer_ageing


def test_the_filter_follows_the_catalyst_from_a_wrong_guess():
    results = reformer_ageing.run(hours=12, drift=0.01).results
    assert results["final estimate"] == pytest.approx(0.55, abs=0.03)
    assert results["rms error of the activity"] < 0.06  # of a fall by 0.45


def test_three_temperatures_settle_what_one_cannot():
    results = kinetics_fitting.run().results
    assert {name: results[name] for name in kinetics_fitting.TRUTH} == pytest.approx(
        kinetics_fitting.TRUTH, rel=0.04
    )
    assert results["not told apart by one batch"] == "k1 and E1; k2 and E2"
