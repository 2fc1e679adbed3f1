import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import controlsim as cs
from controlsim import flowsheet as fs
from controlsim.plants.flash_process import BUTANE, PENTANE, PROPANE

ALKANES = PROPANE, BUTANE, PENTANE
Z = np.array([0.3, 0.3, 0.4])
R = 8.314462618
A, B = (fs.Component(name, molar_mass=50, liquid_cp=100, vapour_cp=40) for name in "AB")


def equilibrium(T, P):
    """The vapour fraction and both phases, by Rachford and Rice."""
    K = np.array([10 ** (c.antoine[0] - c.antoine[1] / (T + c.antoine[2])) for c in ALKANES]) / P
    if Z @ K <= 1 or Z @ (1 / K) <= 1:
        return float(Z @ K > 1), Z, Z
    V = brentq(lambda V: Z @ ((K - 1) / (1 + V * (K - 1))), 0, 1, xtol=1e-14)
    return V, Z / (1 + V * (K - 1)), K * Z / (1 + V * (K - 1))


def enthalpy(T, P):
    V, x, y = equilibrium(T, P)
    liquid = [c.liquid_cp[0] * (T - 273.15) for c in ALKANES]
    vapour = [c.latent_heat + quad(np.polynomial.Polynomial(c.vapour_cp), 273.15, T)[0] for c in ALKANES]
    return (1 - V) * x @ liquid + V * y @ vapour


def test_an_isothermal_flash(alkanes):
    sheet, feed = alkanes()
    fs.flash("drum", feed, temperature=345, pressure=8)
    point, (V, x, y) = cs.steady_state(sheet.build()), equilibrium(345, 8)
    assert point["drum.vapour.F"] == pytest.approx(V)
    assert [*point["drum.liquid.x"], *point["drum.vapour.x"]] == pytest.approx([*x, *y])
    assert point["drum.duty"] == pytest.approx(enthalpy(345, 8) - enthalpy(300, 10))


@pytest.mark.parametrize("flow_unit", ["kmol/h", "t/h"])
def test_a_flash_equals_a_valve_and_a_separator(alkanes, flow_unit):
    (one, feed), (two, other) = alkanes(flow_unit), alkanes(flow_unit)
    fs.flash("drum", feed, pressure=2)
    fs.separator("drum", fs.valve("valve", other, pressure=2, phase="mixed"))
    first, second = cs.steady_state(one.build()), cs.steady_state(two.build())
    assert enthalpy(first["drum.liquid.T"], 2) == pytest.approx(enthalpy(300, 10))
    assert second["drum.liquid.F"] + second["drum.vapour.F"] == pytest.approx(1, abs=1e-12)
    for name in ("drum.vapour.F", "drum.vapour.T", "drum.liquid.x"):
        assert first[name] == pytest.approx(second[name], rel=1e-6)


@given(T=st.floats(220, 600), by_duty=st.booleans())
def test_a_mixed_stream_has_the_phases_that_are_there(T, by_duty):
    sheet = fs.Flowsheet(components=ALKANES)
    feed = sheet.feed("feed", flow=1, temperature=300, pressure=10, composition=Z)
    duty = enthalpy(T, 10) - enthalpy(300, 10)
    fs.heater("out", feed, phase="mixed", **({"duty": duty} if by_duty else {"temperature": T}))
    point = cs.steady_state(sheet.build())
    assert (point["out.T"], point["out.V"]) == pytest.approx((T, equilibrium(T, 10)[0]), abs=2e-3)
    assert point["out.duty"] == pytest.approx(duty, abs=2)


def test_a_mixed_stream_may_be_a_recycle(alkanes):
    sheet, feed = alkanes()
    back = sheet.recycle("back", phase="mixed")
    cooled, warm = fs.exchanger("E", hot=back, cold=feed, ua=50)
    fs.heater("H", warm, duty=12000, phase="mixed", outlet=back)
    point = cs.steady_state(sheet.build())
    assert 0 < point["E.hot.V"] < point["back.V"] < 1
    assert enthalpy(point[f"{cooled.name}.T"], 10) == pytest.approx(enthalpy(300, 10) + 12000)


def test_a_flash_takes_other_k_values(alkanes):
    sheet, feed = alkanes(composition={"propane": 0.5, "pentane": 0.5})
    fs.flash("drum", feed, temperature=300, k_values=lambda liquid: [3, 1, 1 / 3])
    assert cs.steady_state(sheet.build())["drum.vapour.x"] == pytest.approx([0.75, 0, 0.25])


def test_a_flash_with_one_phase_says_so(alkanes):
    sheet, feed = alkanes()
    fs.flash("drum", feed, temperature=280)
    with pytest.warns(
        cs.ControlSimWarning, match="'drum' has no solution with 'drum.vapour.F' within bounds"
    ):
        sheet.build()


def test_a_separator_by_recoveries(alkanes):
    sheet, feed = alkanes()
    fs.separator("column", feed, recoveries={"propane": 0.9, "butane": 0.1})
    point = cs.steady_state(sheet.build())
    assert point["column.top.F"] * point["column.top.x"] == pytest.approx([0.27, 0.03, 0])
    assert (point["column.bottom.F"], point["column.duty"]) == pytest.approx((0.7, 0), abs=1e-9)


def test_a_compressor_follows_the_adiabatic_law():
    ideal = 300 * 4 ** (R / 40)
    work = 2 * 40 * (ideal - 300) / 0.8
    for given_ in ({"pressure": 8}, {"work": work}):
        sheet = fs.Flowsheet(components=[A])
        feed = sheet.feed("feed", flow=2, temperature=300, pressure=2, phase="vapour")
        fs.compressor("K", feed, efficiency=0.8, **given_)
        point = cs.steady_state(sheet.build())
        assert (point["K.P"], point["K.work"], point["K.T"]) == pytest.approx((8, work, 300 + work / 80))


def test_the_entropy_is_the_integral_of_cp_over_t():
    rise = quad(lambda T: np.polynomial.Polynomial(PROPANE.vapour_cp)(T) / T, 300, 500)[0] - R * np.log(5)
    assert PROPANE.entropy(500, 10) - PROPANE.entropy(300, 2) == pytest.approx(rise)


def test_a_pipe_loses_pressure_with_the_square_of_its_volume_flow():
    sheet = fs.Flowsheet(components=[A])
    feed = sheet.feed("feed", flow=1, temperature=300, pressure=10, phase="vapour")
    fs.valve("pipe", feed, pressure_drop=lambda s: 0.05 * s.volume_flow**2)
    P = cs.steady_state(sheet.build())["pipe.P"]
    assert 9 < P < 10
    assert pytest.approx(0.05 * (R * 300 / (100 * P)) ** 2) == 10 - P


def test_pure_streams_mix_and_split():
    sheet = fs.Flowsheet(components=[A, B], flow_unit="kg/s")
    feeds = [
        sheet.feed(c.name, flow=F, temperature=T, composition=c) for c, F, T in [(A, 1, 300), (B, 3, 340)]
    ]
    fs.splitter("S", fs.mixer("M", feeds), flows=[0.5, 1.0], outlets=(1, 2, 3))
    point = cs.steady_state(sheet.build())
    assert (point["F3"], point["T2"], *point["x1"]) == pytest.approx((2.5, 330, 0.25, 0.75))


def first_order(k=2.0, heat=-5000.0, **options):
    sheet = fs.Flowsheet(components=[A, B])
    feed = sheet.feed("feed", flow=1, temperature=300, pressure=5, composition=A)
    rate = k if callable(k) else lambda s: k * s["A"]
    fs.reactor("R", feed, [fs.Reaction({"A": -1, "B": 1}, rate, heat=heat)], size=1.5, **options)
    return cs.steady_state(sheet.build())


@pytest.mark.parametrize("cells", [1, 10])
def test_stirred_cells_in_series(cells):
    left = (1 + 3 / cells) ** -cells
    point = first_order(cells=cells, pressure_drop=1.0)
    assert (point["R.x[0]"], point["R.T"], point["R.P"]) == pytest.approx((left, 300 + 50 * (1 - left), 4))
    assert first_order(cells=cells, temperature=310)["R.duty"] == pytest.approx(1000 - 5000 * (1 - left))
    assert first_order(cells=cells, duty=-1000)["R.T"] == pytest.approx(290 + 50 * (1 - left))


def test_a_reactor_is_started_through_ignition():
    point = first_order(lambda s: 0.2 * cs.exp(9000 * (1 / 300 - 1 / s.T)) * s["A"], heat=-20000)
    assert point["R.T"] == pytest.approx(500, abs=0.01)


def test_the_heat_of_reaction_follows_from_formation_and_kirchhoff():
    whole = fs.Component("whole", vapour_cp=60, latent_heat=9000, formation_enthalpy=-10000)
    half = fs.Component("half", vapour_cp=35, latent_heat=2000, formation_enthalpy=20000)
    sheet = fs.Flowsheet(components=[whole, half])
    feed = sheet.feed("feed", flow=1, temperature=698.15, composition=whole, phase="vapour")
    fs.reactor("R", feed, [fs.Reaction({"whole": -1, "half": 2}, lambda s: 0.25)], size=1, temperature=698.15)
    point = cs.steady_state(sheet.build())
    assert (point["R.F"], point["R.duty"]) == pytest.approx((1.25, 0.25 * (50000 + 10 * 400)))


def test_a_unit_of_ones_own(alkanes):
    sheet, feed = alkanes()
    unit = fs.Unit("bleed", [feed])
    lost, kept = (unit.outlet(name, temperature=feed.T, pressure=feed.P) for name in ("lost", "kept"))
    unit.equation(lost.flows, unit.specification("leak", 0.5) * feed.flows * feed.x)
    unit.material_balance()
    point = cs.steady_state(sheet.build(), values={"bleed.leak": 1.0})
    assert point[f"{kept.name}.F"] == pytest.approx(1 - Z @ Z)


def test_looked_up_water_boils_as_it_should():
    water = fs.Component.lookup("water")
    assert water.vapour_pressure(373.15) == pytest.approx(1.01325, rel=5e-3)
    assert water.enthalpy(373.15, "vapour") - water.enthalpy(373.15, "liquid") == pytest.approx(
        40660, rel=2e-3
    )
    assert (water.molar_mass, water.liquid_density) == pytest.approx((18.015, 997), rel=1e-3)
    assert fs.Component.lookup("glycerol").antoine is None
    with pytest.raises(cs.DataError, match="does not know 'unobtainium'"):
        fs.Component.lookup("unobtainium")
