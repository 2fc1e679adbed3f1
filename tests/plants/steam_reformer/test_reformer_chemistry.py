"""Thermochemistry and kinetics against published constants and tables computed with GRI-Mech 3.0."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

from controlsim.plants.steam_reformer import PLANTS, Parameters
from controlsim.plants.steam_reformer.kinetics import KINETICS, intrinsic_rates
from controlsim.plants.steam_reformer.thermochemistry import (
    REFORMING,
    SHIFT,
    Mixture,
    reforming_equilibrium,
    shift_equilibrium,
)

GASES = ("CH4", "H2O", "CO", "CO2", "H2", "N2")


@pytest.mark.parametrize(
    ("temperature", "k1", "k2", "heat1", "heat2"),
    [
        (800, 0.03264, 4.220, 222.3, -36.82),
        (900, 1.355, 2.300, 223.9, -35.78),
        (1000, 27.21, 1.435, 225.0, -34.76),
        (1100, 319.7, 0.9867, 225.7, -33.78),
        (1200, 2504, 0.7283, 226.0, -32.83),
    ],
)
def test_equilibrium_constants_and_heats_of_reaction(temperature, k1, k2, heat1, heat2):
    assert reforming_equilibrium(temperature) == pytest.approx(k1, rel=0.007)
    assert shift_equilibrium(temperature) == pytest.approx(k2, rel=0.007)
    assert Mixture(REFORMING).enthalpy(temperature) / 1e3 == pytest.approx(heat1, abs=0.2)
    assert Mixture(SHIFT).enthalpy(temperature) / 1e3 == pytest.approx(heat2, abs=0.1)


def test_heating_value_of_methane():
    burning = Mixture({"CH4": -1, "O2": -2, "CO2": 1, "H2O": 2})
    assert burning.enthalpy(298.15) == pytest.approx(-802.6e3, rel=1e-4)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 1), min_size=6, max_size=6), st.floats(300, 1500), st.floats(300, 1500))
def test_heat_is_the_integral_of_the_heat_capacity(amounts, start, end):
    gas = Mixture(dict(zip(GASES, amounts, strict=True)))
    assert gas.heat(start, end) == pytest.approx(quad(gas.heat_capacity, start, end)[0], abs=1e-6)


def test_xu_froment_at_a_point_computed_independently():
    rates = intrinsic_rates(900.0, {"CH4": 5, "H2O": 17, "CO": 0.3, "CO2": 1, "H2": 5})
    assert rates == pytest.approx((1.327, 3.832, 0.837), rel=0.005)


def test_xu_froment_gives_the_published_constants_at_648_kelvin():
    # In 1 bar of hydrogen with traces of the rest, each rate is its constant over (1 + K_H2)^2.
    trace, adsorbed = 1e-7, (1 + 0.02960) ** 2
    r1, _, r3 = intrinsic_rates(648.0, {"CH4": trace, "H2O": trace, "CO": 0, "CO2": 0, "H2": 1})
    r2 = intrinsic_rates(648.0, {"CH4": 0, "H2O": trace, "CO": trace, "CO2": 0, "H2": 1})[1]
    constants = np.array([r1 / trace**2, r2 / trace**2, r3 / trace**3]) * adsorbed
    assert constants == pytest.approx([1.842e-4, 7.558, 2.193e-5], rel=0.02)


@pytest.mark.parametrize("kinetics", KINETICS)
@pytest.mark.parametrize("hydrogen", [0.0, -1e-9])
def test_rates_are_finite_without_hydrogen(kinetics, hydrogen):
    y = {"CH4": 0.25, "H2O": 0.75, "CO": 0.0, "CO2": 0.0, "H2": hydrogen}
    assert 0 < KINETICS[kinetics](Parameters(), 880.0, 30.0, y)[0] < np.inf


@pytest.mark.parametrize("kinetics", KINETICS)
@pytest.mark.parametrize(
    ("feed", "temperature", "pressure", "percent"),
    [
        ({"CH4": 1, "H2O": 3}, 1073.15, 20, (4.835, 35.319, 7.370, 6.073, 46.402, 0)),
        ({"CH4": 1, "H2O": 3}, 1123.15, 25, (3.507, 33.622, 8.772, 5.557, 48.542, 0)),
        ({"CH4": 1, "H2O": 3}, 1173.15, 30, (2.385, 32.257, 10.025, 5.052, 50.282, 0)),
        (PLANTS["A"].inflows, 1105.55, 28.461, (5.045, 34.894, 8.087, 5.943, 45.987, 0.044)),
    ],
)
def test_a_batch_reacts_to_the_equilibrium_table(kinetics, feed, temperature, pressure, percent):
    reactions = np.array([[reaction.get(gas, 0) for reaction in (REFORMING, SHIFT)] for gas in GASES])

    def change(_, moles):
        y = dict(zip(GASES, moles / moles.sum(), strict=True))
        return reactions @ KINETICS[kinetics](Parameters(), temperature, pressure, y)

    start = np.array([feed.get(gas, 0) for gas in GASES]) / sum(feed.values())
    end = solve_ivp(change, (0, 100), start, method="LSODA", rtol=1e-7, atol=1e-10).y[:, -1]
    assert 100 * end / end.sum() == pytest.approx(percent, abs=0.03)
