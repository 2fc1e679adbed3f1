import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import controlsim as cs
from controlsim.plants.naphtha_reformer import LIMITS, Parameters, calibrate, chemistry, published
from controlsim.plants.naphtha_reformer.calibration import FITTED

MASSES = np.array([lump.molar_mass for lump in chemistry.LUMPS])
ATOMS = np.array([[0, 3.5, 7, 7, 7], [2, 9, 16, 14, 8]])  # carbon and hydrogen
TABULATED = {"dehydrogenation_heat": 50_500 + 154_700}


@pytest.fixture(scope="module")
def plant():
    return cs.plants.naphtha_reformer()


def flows(point, stream):
    """In kmol/s."""
    x = point[f"{stream}.x"]
    return x * point[f"{stream}.F"] / 3.6 / (x @ MASSES)


def enthalpy(point, stream, phase):
    """In kW, above the elements at 298.15 K."""
    T = point[f"{stream}.T"]
    each = [
        c.formation_enthalpy + c.enthalpy(T, phase) - c.enthalpy(298.15, "vapour") for c in chemistry.LUMPS
    ]
    return flows(point, stream) @ each


def test_it_is_as_large_as_lids_and_well_scaled(plant):
    assert sum(v.size for v in plant.variables.values()) == pytest.approx(501, rel=0.1)
    numbers = cs.condition_numbers(plant)["condition_number"]
    assert numbers["pairing"] < 1e6
    assert numbers["unscaled"] > 1e10


def test_the_nominal_point_is_the_published_case(plant):
    point = cs.steady_state(plant)
    for name, value in published.SIMULATION.items():
        assert point[name] == pytest.approx(value)
    for name, value in published.SIMULATED.items():
        assert point[name] == pytest.approx(value, rel=0.07 if "duty" in name else 0.005), name


def test_the_beds_share_the_work_as_lid_describes(plant):
    point = cs.steady_state(plant)
    made = np.array([flows(point, f"outlet{i}") - flows(point, f"inlet{i}") for i in range(1, 5)])
    hydrogen, gas, paraffins = made.T[:3]
    assert (hydrogen.argmax(), gas.argmax(), paraffins.argmin()) == (0, 3, 3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    feed=st.floats(60, 110),
    recycle=st.floats(5, 14),
    pressure=st.floats(7, 12),
    inlet_temperature=st.lists(st.floats(760, 815), min_size=4, max_size=4),
    activity=st.lists(st.floats(0.4, 2), min_size=4, max_size=4),
)
def test_atoms_and_energy_are_conserved(plant, feed, recycle, pressure, inlet_temperature, activity):
    values = {"feed": feed, "recycle": recycle, "pressure": pressure, "inlet_temperature": inlet_temperature}
    point = cs.steady_state(plant, values=values | {"activity": activity} | TABULATED)
    products = flows(point, "liquid") + flows(point, "purge")
    assert ATOMS @ products == pytest.approx(ATOMS @ flows(point, "naphtha"), rel=1e-7)
    assert point["reformate"] + point["hydrogen"] + point["light_gas"] == pytest.approx(feed, rel=1e-7)
    added = 1000 * point["duty"].sum() + point["compressor.work"] - point["cooler.duty"]
    leaving = enthalpy(point, "liquid", "liquid") + enthalpy(point, "purge", "vapour")
    assert leaving - enthalpy(point, "naphtha", "liquid") == pytest.approx(added, rel=1e-5)
    assert point["discharge_pressure"] > point["vapour.P"] == pytest.approx(pressure)


def test_it_solves_from_scattered_starts(plant):
    point, random = cs.steady_state(plant), np.random.default_rng(0)
    unknowns = [v for v in plant.variables.values() if v.kind == "algebraic"]
    for _ in range(5):
        start = {
            v.name: (v.nominal * random.uniform(0.9, 1.1, v.size)).clip(v.lower, v.upper) for v in unknowns
        }
        assert cs.steady_state(plant, start=start)["duty"] == pytest.approx(point["duty"], rel=1e-6)


def test_smiths_equilibrium_constant_agrees_with_the_tabulated_heat():
    low, high = (chemistry.smith(46.15, 46045, SimpleNamespace(T=T)) for T in (700.0, 800.0))
    assert 8.314 * np.log(high / low) / (1 / 700 - 1 / 800) == pytest.approx(205_200, rel=0.05)


def test_a_very_active_bed_reaches_equilibrium(plant):
    point = cs.steady_state(plant, values={"activity": [1, 1, 1, 200]})
    H, _, _, N, A = point["outlet4.x"] * point["outlet4.P"] / 1.01325
    assert pytest.approx(np.exp(46.15 - 46045 / (1.8 * point["outlet4.T"])), rel=0.03) == A * H**3 / N


def test_the_calibration_finds_the_defaults_from_smiths_own_rates():
    crude = Parameters(
        rate_factors=(1, 1, 1),
        dehydrogenation_heat=205_200,
        paraffin_octane=0,
        bed_resistance=0.003,
        exchanger_area=2000,
        cooler_area=1000,
    )
    model = cs.plants.naphtha_reformer(parameters=crude)
    assert cs.steady_state(model)["light_gas"] > 10 * published.SIMULATED["light_gas"]
    fit = calibrate(model)
    for name in FITTED:
        assert fit[name] == pytest.approx(getattr(Parameters(), name), rel=5e-4), name


def test_the_published_duties_need_more_than_the_tabulated_heat(plant):
    def taken_in(point):
        return (
            sum(point[f"duty[{i}]"] for i in range(4))
            + (point["compressor.work"] - point["cooler.duty"]) / 1000
        )

    others = [name for name in FITTED if name not in TABULATED]
    strict = calibrate(plant.with_values(TABULATED), estimate=others)
    assert taken_in(strict) < 0.9 * taken_in(published.SIMULATED)
    assert taken_in(cs.steady_state(plant)) == pytest.approx(taken_in(published.SIMULATED), rel=0.015)


@pytest.mark.parametrize("case", published.OPERATION)
def test_the_profit_is_lids(case):
    p, theirs = Parameters(), published.OPERATION[case]
    power = 1000 * sum(theirs[f"duty[{i}]"] for i in range(4)) + theirs["compressor.work"]
    sales = published.REFORMATE_PRICES.get(case, p.reformate_price) * theirs["reformate"]
    sales += p.gas_price * (theirs["hydrogen"] + theirs["light_gas"])
    assert sales - p.feed_price * theirs["feed"] - p.energy_price * power == pytest.approx(
        theirs["profit"], abs=8
    )


def test_exact_readings_give_the_activities_back(plant):
    truth = cs.steady_state(plant, values={"activity": [1.3, 0.6, 1.4, 0.9], "feed": 90})
    fit = cs.reconcile(
        plant, measured={name: truth[name] for name in published.READINGS}, estimate=["activity"]
    )
    assert fit["activity"] == pytest.approx(truth["activity"], rel=1e-4)


def test_with_unit_activities_case_1_has_lids_seven_limits(plant):
    best = cs.optimize(plant, maximize="profit", limits=LIMITS)
    theirs = published.LIMIT_COSTS["case 1"]
    assert set(best.active) == set(theirs)
    for name in plant.variables["duty"].elements:
        assert best.marginal_values[name] == pytest.approx(theirs[name], rel=0.05)


def test_marginal_values_agree_with_solving_again(plant):
    best = cs.optimize(plant, maximize="profit", limits=LIMITS)
    higher = cs.optimize(plant, maximize="profit", limits=LIMITS | {"octane": (103.01, None)}, start=best)
    assert (higher.objective - best.objective) / 0.01 == pytest.approx(
        best.marginal_values["octane"], rel=0.01
    )


def test_fewer_cells_convert_less_and_the_model_pickles(plant):
    coarse = pickle.loads(pickle.dumps(cs.plants.naphtha_reformer(cells=2)))
    assert 90 < cs.steady_state(coarse)["octane"] < cs.steady_state(plant)["octane"] - 0.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"catalyst_split": (1, 1, 2)}, "catalyst_split"),
        ({"catalyst_split": (0, 0, 0, 0)}, "catalyst_split"),
        ({"rate_factors": (1, 1, 1, 1)}, "rate_factors"),
        ({"exchanger_area": -1}, "exchanger_area"),
        ({"catalyst": -1}, "size of bed1"),
    ],
)
def test_bad_constants_are_named(arguments, cause):
    with pytest.raises(cs.ModelError, match=cause):
        cs.plants.naphtha_reformer(parameters=Parameters(**arguments))
