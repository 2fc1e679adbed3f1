import pytest

import controlsim as cs


@pytest.mark.parametrize(
    ("length", "inlet", "steam", "cost", "peak"),
    [(1.0, 462.23, 425.26, -120.597, 1.51535), (1.25, 500, 470.1, -171.234, 1.55560)],
)
def test_designs_agree_with_an_independent_integration(length, inlet, steam, cost, peak):
    values = {"inlet_temperature": inlet, "steam_temperature": steam}
    run = cs.simulate(cs.plants.hot_spot_reactor(), duration=length, dt=1e-3, values=values)
    assert run.final["cost"] == pytest.approx(cost, abs=2e-3)
    assert run["temperature"].max() == pytest.approx(peak, abs=1e-4)
    released = 2 / 3 * run.final["conversion"] - (run.final["temperature"] - 1)
    assert 1.5 * run.final["credit"] / inlet == pytest.approx(released, rel=1e-7)
