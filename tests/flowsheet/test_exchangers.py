import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import controlsim as cs
from controlsim import flowsheet as fs

FLUID = fs.Component("fluid", liquid_cp=1.0)


def pair(hot, cold, component=FLUID, **options):
    sheet = fs.Flowsheet(components=[component])
    sides = sheet.feed("hot", flow=hot, temperature=400), sheet.feed("cold", flow=cold, temperature=300)
    fs.exchanger("E", hot=sides[0], cold=sides[1], **options)
    return sheet.build()


def textbook(ntu, ratio, shells):
    """The effectiveness in the forms of Kays and London."""
    if shells is None:
        e = np.exp(-ntu * (1 - ratio))
        return ntu / (1 + ntu) if ratio == 1 else (1 - e) / (1 - ratio * e)
    root = np.hypot(1, ratio)
    one = 2 / (1 + ratio + root / np.tanh(ntu / shells * root / 2))
    if ratio == 1:
        return shells * one / (1 + (shells - 1) * one)
    grown = ((1 - one * ratio) / (1 - one)) ** shells
    return (grown - 1) / (grown - ratio)


@given(
    hot=st.integers(1, 30),
    cold=st.integers(1, 30),
    ntu=st.floats(0.01, 8),
    shells=st.sampled_from([None, 1, 2, 4]),
    method=st.sampled_from(["ntu", "lmtd"]),
)
def test_the_duty_is_the_textbook_one(hot, cold, ntu, shells, method):
    least = min(hot, cold)
    point = cs.steady_state(pair(hot, cold, ua=ntu * least, shells=shells, method=method))
    duty = textbook(ntu, least / max(hot, cold), shells) * least * 100
    assert point["E.duty"] == pytest.approx(duty, rel=1e-8)
    assert (point["E.hot.T"], point["E.cold.T"]) == pytest.approx((400 - duty / hot, 300 + duty / cold))


@pytest.mark.parametrize("method", ["ntu", "lmtd"])
@pytest.mark.parametrize("shells", [None, 2])
def test_it_is_smooth_through_equal_capacities(method, shells):
    model = pair(2.0, 2.0, ua=3.0, shells=shells, method=method)
    flows = 2 + np.linspace(-0.4, 0.4, 41)
    duties = [cs.steady_state(model, values={"hot.F": flow})["E.duty"] for flow in flows]
    assert duties[20] == pytest.approx(200 * textbook(1.5, 1, shells), rel=1e-10)
    assert np.abs(np.diff(duties, 4)).max() < 1e-4  # a corner would give about 0.1


def test_varying_heat_capacities_keep_the_log_mean_and_the_energy_balance():
    point = cs.steady_state(pair(2, 3, fs.Component("oil", liquid_cp=(100, 0.8)), ua=900))
    hot, cold = point["E.hot.T"], point["E.cold.T"]
    assert point["E.duty"] == pytest.approx(2 * (100 * (400 - hot) + 0.4 * (400**2 - hot**2)))
    ends = 400 - cold, hot - 300
    assert point["E.duty"] == pytest.approx(900 * (ends[0] - ends[1]) / np.log(ends[0] / ends[1]))


def test_heat_flows_backwards_or_not_at_all():
    model = pair(1, 2, ua=1.0)
    assert cs.steady_state(model, values={"hot.T": 300})["E.duty"] == pytest.approx(0, abs=1e-9)
    assert cs.steady_state(model, values={"E.ua": 0})["E.duty"] == pytest.approx(0, abs=1e-9)
    assert cs.steady_state(model, values={"hot.T": 200})["E.duty"] == pytest.approx(
        -100 * textbook(1, 0.5, None)
    )


def test_a_given_duty_and_pressure_drops():
    point = cs.steady_state(pair(1, 2, duty=40, pressure_drops=(0.2, lambda s: 0.1 * s.F**2)))
    assert (point["E.hot.T"], point["E.cold.T"]) == pytest.approx((360, 320))
    assert (point["E.hot.P"], point["E.cold.P"]) == pytest.approx((0.81325, 0.61325))


def test_condensing_steam_is_a_side_of_infinite_capacity():
    water = fs.Component(
        "water", liquid_cp=75, vapour_cp=34, latent_heat=45000, antoine=(5.11564, 1687.537, -42.98)
    )
    boiling = 1687.537 / (5.11564 - np.log10(5)) + 42.98
    sheet = fs.Flowsheet()
    steam = sheet.feed("steam", flow=1, temperature=boiling, pressure=5, composition=water, phase="vapour")
    cold = sheet.feed("cold", flow=100, temperature=300, composition=FLUID)
    fs.exchanger("E", hot=steam, cold=cold, ua=150, phases=("mixed", None))
    point = cs.steady_state(sheet.build())
    assert point["E.duty"] == pytest.approx(100 * (boiling - 300) * (1 - np.exp(-1.5)), rel=1e-6)
    assert point["E.hot.V"] == pytest.approx(
        1 - point["E.duty"] / (45000 - 41 * (boiling - 273.15)), rel=1e-6
    )


def test_a_preheat_train_has_its_splits_optimised_and_a_ua_estimated():
    sheet = fs.Flowsheet("train", flow_unit="t/h")
    crude = fs.Component("crude", molar_mass=200, liquid_cp=(150, 0.8))
    oil = fs.Component("oil", molar_mass=250, liquid_cp=(200, 1.0))
    feed = sheet.feed("crude", flow=800, temperature=400, composition=crude)
    shares = sheet.input("shares", [1 / 7] * 6, bounds=(0.02, 0.5))
    passes = fs.splitter("split", feed, fractions=shares)
    for i, size in enumerate(range(1, 8)):  # each pass is a scaled copy, so its best share is its size
        for j in range(3):
            hot = sheet.feed(f"hot{i}{j}", flow=20 * size, temperature=480 + 40 * j, composition=oil)
            passes[i] = fs.exchanger(f"E{i}{j}", hot=hot, cold=passes[i], ua=10 * size, shells=2)[1]
    fs.mixer("joined", passes)
    model = sheet.build()
    assert cs.optimize(model, maximize="joined.T")["shares"] == pytest.approx(np.arange(1, 7) / 28, abs=1e-5)
    fouled = cs.steady_state(model, values={"E31.ua": 25})
    found = cs.steady_state(model, values={"E31.hot.T": fouled["E31.hot.T"]}, free=["E31.ua"])
    assert found["E31.ua"] == pytest.approx(25)
