"""The four teaching plants against their published figures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import controlsim as cs
from controlsim.plants import exothermic_cstr, quadruple_tank, van_de_vusse, wood_berry


def values(model, *names):
    rest = cs.steady_state(model)
    return [rest[name] for name in names]


@pytest.mark.parametrize(
    "model",
    [
        wood_berry(),
        *(quadruple_tank(operating_point=point) for point in ("minimum-phase", "non-minimum-phase")),
        *(van_de_vusse(operating_point=point) for point in ("best-yield", "hot-feed")),
        *(exothermic_cstr(operating_point=point) for point in ("cold", "saddle", "hot")),
    ],
)
def test_each_starts_at_rest(model):
    run = cs.simulate(model, duration=2, dt=1)
    assert dict(run.final) == pytest.approx(dict(run.at(0)), rel=1e-7)


@pytest.mark.parametrize("plant", [quadruple_tank, van_de_vusse, exothermic_cstr])
def test_an_unknown_operating_point_is_refused(plant):
    with pytest.raises(cs.ModelError, match="must be one of"):
        plant(operating_point="warm")


@pytest.mark.parametrize(
    ("flow", "product", "gain", "lag", "delay"),
    [
        ("reflux", "top", 12.8, 16.7, 1),
        ("steam", "top", -18.9, 21.0, 3),
        ("feed", "top", 3.8, 14.9, 8.1),
        ("reflux", "bottom", 6.6, 10.9, 7),
        ("steam", "bottom", -19.4, 14.4, 3),
        ("feed", "bottom", 4.9, 13.2, 3.4),
    ],
)
def test_the_column_moves_nothing_early(flow, product, gain, lag, delay):
    plant = wood_berry()
    start = plant.variables[flow].nominal[0]
    run = cs.simulate(plant, duration=20, dt=0.35, values={flow: cs.steps({0: start, 1: start + 0.1})})
    change, age = run[product] - run[product][0], np.maximum(run.time - 1 - delay, 0)
    assert not change[age == 0].any()
    assert change == pytest.approx(0.1 * gain * (1 - np.exp(-age / lag)), abs=1e-5)


@pytest.mark.parametrize(
    ("point", "published", "computed", "lags", "gains", "zeros", "relative_gain"),
    [
        (
            "minimum-phase",
            [12.4, 12.7, 1.8, 1.4],
            [12.263, 12.783, 1.634, 1.409],
            [62.7, 90.3, 23.9, 30.0],
            [2.61, 1.50, 1.41, 2.84],
            [-0.0172, -0.0580],
            1.400,
        ),
        (
            "non-minimum-phase",
            [12.6, 13.0, 4.8, 4.9],
            [12.442, 13.167, 4.730, 4.986],
            [63.2, 91.4, 39.0, 56.1],
            [1.52, 2.45, 2.56, 1.60],
            [0.0128, -0.0562],
            -0.636,
        ),
    ],
)
def test_the_tanks(point, published, computed, lags, gains, zeros, relative_gain):
    plant, levels = quadruple_tank(operating_point=point), ["h1", "h2", "h3", "h4"]
    assert values(plant, *levels) == pytest.approx(computed, abs=1e-3)
    assert values(plant, *levels) == pytest.approx(published, abs=0.17)
    linear = cs.linearize(plant, at=dict(zip(levels, published, strict=True)))
    assert -1 / np.diag(linear.A) == pytest.approx(lags, abs=0.06)
    assert 0.5 * linear.gains.to_numpy().ravel() == pytest.approx(gains, abs=0.006)  # 0.5 V/cm
    assert linear.zeros == pytest.approx(zeros, abs=6e-5)
    assert cs.relative_gains(plant).loc["h1", "v1"] == pytest.approx(relative_gain, abs=1e-3)


@given(st.floats(0.3, 0.7), st.floats(0.3, 0.7))
def test_the_zero_is_on_the_right_when_the_splits_sum_to_less_than_one(first, second):
    if abs(first + second - 1) > 1e-3:
        point = {"split1": first, "split2": second, "v1": 2.0, "v2": 2.0}
        assert (cs.linearize(quadruple_tank(), at=point).zeros[0] > 0) == (first + second < 1)


def test_the_tanks_can_run_empty():
    run = cs.simulate(quadruple_tank(), duration=400, dt=10, values={"v1": 0, "v2": 0})
    assert run["h3"][1] == pytest.approx((1.634**0.5 - 0.071 / 28 * (981 / 2) ** 0.5 * 10) ** 2, abs=1e-3)
    assert run.final["h2"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("point", "published", "computed"),
    [
        ("best-yield", [2.14, 1.09, 114.2, 112.9], [2.1400, 1.0903, 114.194, 112.910]),
        ("hot-feed", [1.235, 0.9, 134.14, 128.95], [1.2344, 0.8998, 134.149, 128.963]),
    ],
)
def test_van_de_vusse(point, published, computed):
    found = values(van_de_vusse(operating_point=point), "cA", "cB", "T", "TK")
    assert found == pytest.approx(published, rel=6e-4)
    assert found == pytest.approx(computed, rel=5e-5)


@pytest.mark.parametrize(
    ("point", "coolant", "state", "poles"),
    [
        ("cold", 300, [0.877253, 324.475443], [-1.049 + 0.539j, -1.049 - 0.539j]),
        ("saddle", 300, [0.4999, 350.006], [2.834, -0.454]),
        ("hot", 300, [0.2088, 369.705], [1.357 + 1.540j, 1.357 - 1.540j]),
        ("cold", 290, [0.9519, 312.656], [-1.092, -2.151]),
        ("hot", 305, [0.1352, 378.065], [0.293 + 3.422j, 0.293 - 3.422j]),
    ],
)
def test_the_cstr(point, coolant, state, poles):
    linear = cs.linearize(exothermic_cstr(operating_point=point), at={"Tc": coolant})
    assert [linear.point["cA"], linear.point["T"]] == pytest.approx(state, rel=2e-6, abs=5e-5)
    assert linear.poles == pytest.approx(poles, abs=1e-3)
