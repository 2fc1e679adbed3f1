"""The reformer's balances, its match to the plants, and its behaviour far from the nominal point."""

import math
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import controlsim as cs
from controlsim.model.system import system_of
from controlsim.plants.steam_reformer import PLANTS, Parameters, steam_reformer, transfer
from controlsim.plants.steam_reformer.thermochemistry import MOLAR_MASS, Mixture
from controlsim.plants.steam_reformer.validation import FITTED, fit_firebox, readings

P, A = Parameters(), PLANTS["A"]
KINETICS = ("xu-froment", "singh-saraf")
ATOMS = {
    "C": {"CH4": 1, "CO": 1, "CO2": 1},
    "H": {"CH4": 4, "H2O": 2, "H2": 2},
    "O": {"H2O": 1, "CO": 1, "CO2": 2},
}


@pytest.fixture(scope="module")
def model():
    return steam_reformer()


@pytest.fixture(scope="module")
def rest(model):
    return cs.steady_state(model)


def at_load(load):
    return {"feed": load * A.dry_feed / 3600, "steam": load * 5858.8 / 3600, "fuel": load * A.fuel / 3600}


# These four take a solution or, for symbols, a model.
def entering(point):
    return {gas: y * point["tube_feed"] for gas, y in A.feed_fractions.items()} | {"H2O": point["tube_steam"]}


def in_cell(point, cell, moles):
    y = {gas: point[f"y_{gas}"][cell] for gas in ("CH4", "H2O", "CO", "CO2", "H2")}
    return {gas: moles * share for gas, share in (y | {"N2": 1 - sum(y.values())}).items()}


def leaving(point):
    return in_cell(point, -1, point["flow"][-1])


def net_power(point):
    """All that crosses the casing, kW."""
    warmed = Mixture(leaving(point)).enthalpy(point["outlet_temperature"])
    process = warmed - Mixture(entering(point)).enthalpy(point["inlet_temperature"])
    stack = (
        A.flue_flow / 3600 * Mixture(A.flue_fractions).heat(A.burner_temperature, point["flue_temperature"])
    )
    fired = (1 - P.loss_share) * point["heating_value_factor"] * 1e3 * A.firing
    return point["fuel"] / (A.fuel / 3600) * (fired - stack) - process


def atoms(element, amounts):
    return sum(n * amounts[gas] for gas, n in ATOMS[element].items())


def stored_energy(point):
    total = P.refractory_capacity * point["refractory_temperature"]
    total += P.flue_holdup * Mixture(A.flue_fractions).enthalpy(point["flue_temperature"])
    total += P.catalyst_mass * P.catalyst_heat_capacity * point["gas_temperature"].mean()
    total += transfer.wall_capacities(P, 3) @ [point[name].mean() for name in ("wall_1", "wall_2", "skin")]
    cells = enumerate(point["gas_temperature"])
    return total + sum(Mixture(in_cell(point, k, P.gas_holdup / 10)).enthalpy(hot) for k, hot in cells)


def test_it_has_at_least_80_states_and_starts_at_rest(model):
    assert system_of(model).nx >= 80
    run = cs.simulate(pickle.loads(pickle.dumps(model)), duration=3600, dt=600)
    assert np.ptp(run["outlet_temperature"]) < 1e-5
    assert np.ptp(run["hydrogen"]) < 1e-7


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    load=st.floats(0.3, 1.1),
    steam=st.floats(0.8, 1.3),
    fuel=st.floats(0.7, 1.1),
    inlet=st.floats(750, 950),
    activity=st.floats(0.3, 2),
    factor=st.floats(0.9, 1.05),
)
def test_atoms_and_energy_close_at_any_steady_state(model, load, steam, fuel, inlet, activity, factor):
    values = at_load(load) | {"inlet_temperature": inlet, "catalyst_activity": activity}
    values |= {"steam": steam * values["steam"], "fuel": fuel * values["fuel"]}
    point = cs.steady_state(
        model, values=values | {"heating_value_factor": factor, "radiation_factor": factor}
    )
    for element in ATOMS:
        assert atoms(element, leaving(point)) == pytest.approx(atoms(element, entering(point)), rel=1e-10)
    assert abs(net_power(point)) < 1e-8 * 1e3 * point["duty"]


@pytest.mark.parametrize("kinetics", KINETICS)
def test_atoms_and_energy_close_over_a_transient(kinetics):
    m = steam_reformer(kinetics=kinetics)
    m.derivative(m.state("energy", 0.0, scale=1e7), net_power(m))
    for element in ATOMS:
        m.derivative(m.state(element, 0.0), atoms(element, entering(m)) - atoms(element, leaving(m)))
    changes = {
        "feed": cs.steps({0: 0.58, 50: 0.4}),
        "steam": cs.ramps({0: 1.6, 200: 2.0}),
        "fuel": cs.steps({0: 0.82, 100: 0.5}),
        "inlet_temperature": cs.steps({0: 885, 150: 850}),
    }
    run = cs.simulate(m, duration=400, dt=100, values=changes, tolerance=1e-10)
    first, last = run.at(0), run.at(400)
    assert last["energy"] < -1e6  # kJ: the plant has cooled a long way
    assert stored_energy(last) - stored_energy(first) == pytest.approx(last["energy"], rel=1e-6)
    for element in ATOMS:
        before, after = (
            sum(atoms(element, in_cell(point, k, P.gas_holdup / 10)) for k in range(10))
            for point in (first, last)
        )
        assert abs(after - before) > 0.05
        assert after - before == pytest.approx(last[element], abs=1e-8 * before)


def test_the_fit_to_plant_a_gives_the_default_parameters():
    fitted = fit_firebox()
    for name in FITTED:
        assert getattr(fitted, name) == pytest.approx(getattr(P, name), abs=1e-4)


@pytest.mark.parametrize("kinetics", KINETICS)
@pytest.mark.parametrize(("plant", "duty"), [("A", 110.0), ("B", 100.0), ("C2", 76.7)])
def test_the_measured_plants_are_matched(plant, duty, kinetics):
    point = cs.steady_state(steam_reformer(plant=plant, kinetics=kinetics))
    found, measured = readings(point), PLANTS[plant].readings
    allowed = {"outlet_temperature": 10, "H2": 1, "CH4": 1, "outlet_pressure": 0.36}
    for name, error in (
        allowed | dict.fromkeys(("upper_skin", "lower_skin", "flue_temperature"), 15)
    ).items():
        assert found[name] == pytest.approx(measured[name], abs=error), name
    assert point["duty"] == pytest.approx(duty, rel=0.03)


def test_the_film_coefficient_is_that_of_the_correlation_with_full_gas_properties():
    flux = sum(MOLAR_MASS[gas] * flow for gas, flow in A.inflows.items()) / 3600 / P.flow_area
    assert transfer.film_coefficient(P, flux, np.array([0, 0.458])) == pytest.approx([0.9, 1.47], rel=0.02)


@pytest.mark.parametrize("layers", [2, 3, 8])
def test_the_wall_is_a_hollow_cylinder_in_any_number_of_layers(layers, rest):
    metal = P.tubes * P.length * math.pi / 4 * (0.146**2 - 0.116**2) * P.metal_density
    assert transfer.wall_capacities(P, layers).sum() == pytest.approx(metal * P.metal_heat_capacity)
    point = cs.steady_state(steam_reformer(wall_layers=layers))
    resistance = math.log(0.146 / 0.116) / (2 * math.pi * P.metal_conductivity * P.tubes * P.length)
    assert (point["skin"] - point["wall_1"]).mean() == pytest.approx(1e3 * point["duty"] * resistance)
    assert point["skin"] == pytest.approx(rest["skin"])


def test_it_converges_at_first_order_in_the_cells():
    points = [cs.steady_state(steam_reformer(cells=cells)) for cells in (20, 40, 80)]
    for name in ("outlet_temperature", "hydrogen", "outlet_pressure", "flue_temperature"):
        coarse, middle, fine = (point[name] for point in points)
        assert (coarse - middle) / (middle - fine) == pytest.approx(2, abs=0.3), name


@pytest.mark.parametrize("kinetics", KINETICS)
@pytest.mark.parametrize("cells", [1, 3, 10, 50])
def test_it_solves_from_a_tube_full_of_unreacted_feed(cells, kinetics):
    m, total = steam_reformer(cells=cells, kinetics=kinetics), sum(A.inflows.values())
    cold = {
        name: A.inlet_temperature for name, v in m.variables.items() if v.kind == "state" and v.unit == "K"
    }
    cold |= {f"y_{gas}": flow / total for gas, flow in A.inflows.items() if gas != "N2"}
    for load in (0.5, 1.1):
        found = cs.steady_state(m, values=at_load(load), start=cold)
        assert found["skin"] == pytest.approx(cs.steady_state(m, values=at_load(load))["skin"])
        assert 1050 < found["outlet_temperature"] < 1150


@pytest.mark.parametrize("kinetics", KINETICS)
def test_it_steps_down_to_hot_standby_and_back(kinetics):
    m, full, standby = steam_reformer(kinetics=kinetics), at_load(1), at_load(0.25) | {"fuel": 0.07}
    changes = {name: cs.steps({0: full[name], 600: standby[name], 30_600: full[name]}) for name in full}
    run = cs.simulate(m, duration=42_000, dt=600, values=changes)
    cool = cs.steady_state(m, values=standby)["outlet_temperature"]
    assert cool < 1000
    assert run.at(30_000)["outlet_temperature"] == pytest.approx(cool, abs=0.01)
    assert run["outlet_temperature"][-1] == pytest.approx(run["outlet_temperature"][0], abs=0.01)


def test_the_controlled_outputs_do_not_jump_with_a_valve(model, rest):
    run = cs.simulate(model, duration=10, dt=10, controller=lambda *_: {"steam": 2.0, "fuel": 0.9})
    for name in ("hydrogen", "outlet_temperature", "skin_temperature"):
        assert run[name][0] == pytest.approx(rest[name], rel=1e-8)


def test_the_heating_rate_is_the_slope_of_the_mean_wall_temperature(model):
    run = cs.simulate(model, duration=61, dt=1, values={"fuel": 0.9})
    weights = transfer.wall_capacities(P, 3)
    mean = np.average([run[name] for name in ("wall_1", "wall_2", "skin")], axis=0, weights=weights)
    assert run["heating_rate"][60] == pytest.approx(3600 * (mean[61] - mean[59]) / 2, rel=1e-3)


def test_the_hottest_skin_is_found_wherever_it_is(model, rest):
    flaming = cs.steady_state(steam_reformer(parameters=replace(P, flame_share=0.3)))
    assert (flaming["skin"].argmax() < 5, rest["skin"].argmax()) == (True, 9)
    for point in (rest, flaming):
        assert 0 <= point["skin_temperature"] - point["skin"].max() <= math.log(10)


@pytest.mark.parametrize(
    ("name", "value", "rises", "falls"),
    [
        ("catalyst_activity", 0.5, "skin_temperature", "hydrogen"),
        ("radiation_factor", 0.9, "flue_temperature", "outlet_temperature"),
        ("heating_value_factor", 0.95, "methane_slip", "profit"),
        ("inlet_pressure", 35, "methane_slip", "hydrogen"),
    ],
)
def test_parameters_act_as_physics_says(model, rest, name, value, rises, falls):
    point = cs.steady_state(model, values={name: value})
    assert point[rises] > rest[rises]
    assert point[falls] < rest[falls]


def test_the_jacobian_takes_no_more_sweeps_with_more_cells():
    def sweeps(cells):
        pattern: ca.Sparsity = system_of(steam_reformer(cells=cells)).jacobian.sparsity_out(0)
        return pattern.uni_coloring().size2()

    assert sweeps(60) <= sweeps(10) + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": 0}, "cells must be a whole number from 1 to 1000"),
        ({"cells": 10**6}, "cells must be"),
        ({"cells": 2.5}, "cells must be"),
        ({"wall_layers": 1}, "wall_layers must be a whole number from 2"),
        ({"kinetics": "xu"}, "'xu-froment', 'singh-saraf'"),
        ({"plant": "C1"}, "'A', 'B', 'C2'"),
        ({"parameters": {"tubes": 3}}, "Parameters"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cs.ModelError, match=message):
        steam_reformer(**options)


@pytest.mark.parametrize(
    "change",
    [{"length": -1}, {"voidage": 1.0}, {"inner_diameter": 0.2}, {"tubes": "many"}, {"loss_share": math.nan}],
)
def test_impossible_equipment_is_named(change):
    with pytest.raises(cs.ModelError, match=next(iter(change))):
        Parameters(**change)


@pytest.mark.parametrize("cells", [3, 120])
def test_any_number_of_cells_starts_at_rest_and_solves_at_other_loads(cells):
    m = steam_reformer(cells=cells)
    assert m.variables["skin"].nominal == pytest.approx(cs.steady_state(m)["skin"], rel=1e-10)
    for load in (0.5, 1.1):
        assert abs(net_power(cs.steady_state(m, values=at_load(load)))) < 1e-3
