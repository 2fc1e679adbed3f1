import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import controlsim as cs
from controlsim.plants.preheat_train import FLOWS, LIMITS, UA, Parameters, jaeschke_temperature


@pytest.fixture(scope="module")
def model():
    return cs.plants.preheat_train()


def heat(flow, low, high):
    """In kW, from t/h and the heat capacity 0.8 + 0.0035 T."""
    return flow / 3.6 * (high - low) * (0.8 + 0.0035 * (high + low) / 2)


def test_it_has_twenty_exchangers_in_seven_passes_and_starts_within_its_limits(model):
    assert len(UA) == 20 and len(FLOWS) == 7
    assert set(UA) == {name for name in model.variables if name.endswith(".ua")}
    point = cs.steady_state(model)
    for name, (low, high) in LIMITS.items():
        assert (low or 0) - 0.005 <= point[name] <= (high or np.inf) + 0.005


@settings(max_examples=15, deadline=None, derandomize=True)
@given(flows=st.lists(st.floats(30, 135), min_size=6, max_size=6))
def test_the_crude_gains_what_the_hot_streams_lose(model, flows):
    point = cs.steady_state(model, values={f"{n}.F": flow for n, flow in zip("ABCDEG", flows, strict=True)})
    lost = sum(heat(hot.flow, point[f"{hot.name}.out.T"], hot.temperature) for hot in Parameters.hot_streams)
    assert sum(point[name] for name in FLOWS) == approx(900)
    assert heat(900, 400, point["preheat"]) == approx(lost)
    assert 1000 * point["furnace_duty"] + lost == approx(heat(900, 400, 640))


def test_an_exchanger_follows_the_published_effectiveness(model):
    """Lid (2007), equations 5.14 to 5.20."""
    point = cs.steady_state(model)
    rises = point["D1.cold.T"] - 400, 440 - point["D1.hot.T"]
    least, most = sorted(point["D1.duty"] / rise for rise in rises)
    ratio, units = least / most, 70 / least
    root = np.hypot(1, ratio)
    one = 2 / (1 + ratio + root / np.tanh(units / 2 * root / 2))
    power = ((1 - one * ratio) / (1 - one)) ** 2
    assert point["D1.duty"] == approx((power - 1) / (power - ratio) * least * 40)


def test_every_ua_is_observable_from_the_sensors(model):
    point = cs.steady_state(model, values={"C2.ua": 50})
    fit = cs.reconcile(model, measured={name: point[name] for name in model.sensors}, estimate=UA)
    assert (len(model.sensors), fit.redundancy, fit.unobservable) == (68, 22, ())
    assert fit["C2.ua"] == approx(50)


def test_no_nearby_split_beats_the_optimum(model):
    best = cs.optimize(model, maximize="preheat", limits=LIMITS)
    assert best.active == ("reflux_duty",)
    for shifts in np.random.default_rng(0).normal(0, 2, (10, 5)):
        values = {f"{n}.F": best[f"{n}.F"] + shift for n, shift in zip("ABCEG", shifts, strict=True)}
        other = cs.steady_state(model, values=values | {"reflux_duty": 12.93}, free=["D.F"])
        assert other["preheat"] < best.objective


def test_the_jaeschke_temperature_is_twice_the_marginal_heat_with_arithmetic_means():
    hot = [350.0, 400.0, 480.0]

    def branch(flow):
        cold = [300.0]
        for inlet, ua, hot_flow in zip(hot, (20, 30, 25), (40, 70, 30), strict=True):
            cold.append(cold[-1] + (inlet - cold[-1]) / (1 / ua + 0.5 / hot_flow + 0.5 / flow) / flow)
        return cold

    marginal = (50.001 * (branch(50.001)[-1] - 300) - 49.999 * (branch(49.999)[-1] - 300)) / 0.002
    assert jaeschke_temperature(branch(50), hot) == approx(2 * marginal)
