"""The Williams-Otto reactor against its known optima and its mass balance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import controlsim as cs

PLANTS = {reactions: cs.plants.williams_otto(reactions=reactions) for reactions in (2, 3)}


@pytest.mark.parametrize("dynamic", [True, False])
@pytest.mark.parametrize(
    ("prices", "limits", "feed", "celsius", "profit"),
    [
        ("I", {}, 4.7875, 89.703, 190.99),
        ("I", {"XG": (None, 0.08)}, 4.9747, 84.322, 178.54),
        ("II", {}, 4.2007, 85.942, 88.715),
        ("II", {"XA": (None, 0.12), "XG": (None, 0.08)}, 4.3894, 80.495, 75.820),
    ],
)
def test_the_four_optima(dynamic, prices, limits, feed, celsius, profit):
    best = cs.optimize(
        cs.plants.williams_otto(prices=prices, dynamic=dynamic), maximize="profit", limits=limits
    )
    assert best["FB"] == pytest.approx(feed, abs=6e-5)
    assert best["T"] == pytest.approx(celsius, abs=6e-4)
    assert best.objective == pytest.approx(profit, rel=3e-5)
    assert set(best.active) == set(limits)


def test_the_wrong_model_promises_more_than_the_plant_gives():
    best = cs.optimize(PLANTS[2], maximize="profit")
    assert (best["FB"], best["T"], best.objective) == pytest.approx((4.7694, 78.223, 186.96), rel=3e-5)
    real = cs.steady_state(PLANTS[3], values={"FB": best["FB"], "T": best["T"]})
    assert real["profit"] == pytest.approx(150.48, abs=0.005)


@given(st.sampled_from([2, 3]), st.floats(4, 7), st.floats(70, 100))
def test_the_fractions_always_add_up_to_one(reactions, feed, celsius):
    run = cs.simulate(PLANTS[reactions], duration=600, dt=100, values={"FB": feed, "T": celsius})
    assert sum(run[name] for name in run if name.startswith("X")) == pytest.approx(1, abs=1e-7)


def test_without_reactions_it_washes_out_in_its_residence_time():
    run = cs.simulate(PLANTS[3], duration=600, dt=100, values={"A1": 0, "A2": 0, "A3": 0})
    assert run["XP"] == pytest.approx(run["XP"][0] * np.exp(-run.time * (5.5 + 1.8275) / 2105.2), rel=1e-5)


@pytest.mark.parametrize("wrong", [{"reactions": 4}, {"prices": "III"}, {"sensors": ["fine"]}])
def test_an_unknown_option_is_refused(wrong):
    with pytest.raises(cs.ModelError, match=f"{next(iter(wrong))} must be one of"):
        cs.plants.williams_otto(**wrong)
