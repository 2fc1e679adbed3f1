import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import controlsim as cs
from controlsim.plants.incinerator import Wall, gas, grate
from controlsim.plants.incinerator.walls import add_wall

CAS = {
    "N2": "7727-37-9",
    "O2": "7782-44-7",
    "H2O": "7732-18-5",
    "CO2": "124-38-9",
    "CO": "630-08-0",
    "NO": "10102-43-9",
    "HCl": "7647-01-0",
    "SO2": "7446-09-5",
    "NH3": "7664-41-7",
    "CH4": "74-82-8",
}


@pytest.mark.parametrize("species", CAS)
def test_gas_enthalpies_follow_the_trc_tables(species):
    tables = pytest.importorskip("chemicals.heat_capacity")
    constants = tables.TRC_gas_data.loc[CAS[species], [f"a{i}" for i in range(8)]]
    for celsius in (60, 300, 1000, 1300):
        rise = tables.TRCCp_integral(celsius + 273.15, *constants) - tables.TRCCp_integral(298.15, *constants)
        assert 3.6 * gas.sensible({species: 1.0}, celsius) == pytest.approx(rise / 1000, abs=0.2)


def test_heats_of_combustion():
    assert 3.6 * gas.formation(gas.mix(gas.METHANE_BURNT, {"CH4": -1})) == pytest.approx(-802.6, abs=0.1)
    assert 3.6 * gas.formation(gas.CO_BURNING) == pytest.approx(-283.0, abs=0.1)


def test_the_boiler_duty_agrees_with_the_steam_tables(rest):
    flue = dict(zip(("N2", "O2", "H2O", "CO2", "HCl", "SO2", "NO"), rest["flue_gas"], strict=True))
    duty = gas.sensible(flue, rest["afterburner_temperature"]) - gas.sensible(flue, 220.0)
    assert duty / (rest["steam"] / 3.6) == pytest.approx(3214.4 - 548.9, rel=0.003)  # IAPWS-IF97, 40 bar
    assert gas.vapour_pressure(np.array([100.0, 250.36])) == pytest.approx([1.0142, 40.0], rel=0.003)


@given(st.floats(1, 100), st.floats(1, 100), st.floats(1, 100))
def test_counterflow_is_the_effectiveness_ntu_relation(conductance, hot, cold):
    weak, ratio = min(hot, cold), min(hot, cold) / max(hot, cold)
    units = conductance / weak
    decay = math.exp(-units * (1 - ratio))
    effectiveness = units / (1 + units) if ratio > 1 - 1e-7 else (1 - decay) / (1 - ratio * decay)
    assert gas.counterflow(conductance, hot, cold, 50.0) == pytest.approx(effectiveness * weak * 50, rel=1e-5)


@given(st.floats(0.1, 5), st.floats(1, 200), st.floats(800, 1200))
def test_fuel_nitric_oxide_solves_bowmans_equation(nitrogen, oxygen, celsius):
    t = celsius + 273.15
    b = 2500 * nitrogen / (t * math.exp(-3150 / t) * oxygen)
    psi = brentq(lambda psi: (psi + 1) * (1 / psi - b) - 2, 1e-9, 1)
    assert grate._fuel_nitric_oxide(nitrogen, oxygen, celsius) == pytest.approx(psi * nitrogen, rel=1e-3)


def test_the_bed_burns_by_mancas_equations_7_to_17(rest):
    size, air = rest["particle_size"] / 1000, rest["primary_air"] / 22.414 / 3600  # m, kmol/s
    density, viscosity, schmidt = 0.4, 3.8e-5, 0.75  # the density cancels
    specific = 6 * 0.5 / size
    reynolds = air * 28.85 / (2.5 * 1.75) / (viscosity * specific)
    sherwood = 0.61 * reynolds**-0.41 * reynolds * schmidt ** (1 / 3)
    transfer = sherwood * viscosity / (density * schmidt) * specific * density / 28.85
    surface = (3 - 2 * np.exp(-rest["roller_speed"] / 0.1)) * specific / 0.5 * rest["combustible"] / 300
    taken = rest["burning"] / 3600 * (0.5739 / 12.011 + 0.0813 / 2.016 - 0.3301 / 15.999) / 2
    assert taken == pytest.approx(transfer * surface * (0.21 - taken / air), rel=0.01)


def wall_alone(wall, layers):
    m = cs.Model("wall", time_unit="min")
    taken, lost = add_wall(m, "a", wall, layers, m.input("gas", 1000.0))
    m.output("taken", taken)
    m.output("lost", lost)
    return m


@pytest.mark.parametrize("layers", [1, 3, 10])
def test_a_wall_at_rest_is_resistances_in_series(layers):
    point = cs.steady_state(wall_alone(Wall(area=1.0), layers))
    face = point["a_wall[0]"]
    assert 1000 * point["lost"] == pytest.approx((face - 25) / (0.25 / 1.15 + 0.15 / 0.14 + 1 / 12))
    hot, k = 1273.15, (face + 273.15) / 1273.15
    radiated = 5.67e-8 / (1 / 0.3 + 1 / 0.8 - 1) * (hot**4 - (k * hot) ** 4) * (1 - k**3) / (1 - k**4)
    assert 1000 * point["taken"] == pytest.approx(radiated + 20 * (1000 - face))


@pytest.mark.parametrize(("layers", "tolerance"), [(4, 0.15), (20, 0.01)])
def test_a_wall_takes_up_heat_like_a_half_space(layers, tolerance):
    m = wall_alone(Wall(area=1.0, gas_emissivity=1e-9, inside_convection=0.15), layers)
    start = cs.steady_state(m)
    run = cs.simulate(m, duration=60, dt=5, start=start, values={"gas": 1100.0})
    for minutes in (5, 60):
        x = 150 * math.sqrt(60 * minutes / (1.15 * 2150 * 1021))
        exact = 0.15 * 100 * math.exp(x**2) * math.erfc(x)  # Carslaw and Jaeger, with a surface coefficient
        assert run.at(minutes)["taken"] - start["taken"] == pytest.approx(exact, rel=tolerance)
