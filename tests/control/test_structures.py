import pickle

import numpy as np
import pytest

import controlsim as cs


def heater(valve=(None, None)):
    """A valve sets a flow, which the pressure disturbs. The flow sets a temperature, which the load disturbs."""
    m = cs.Model("heater")
    flow, warmth = m.state("flow", 2.0), m.state("T", 1.0)
    opening, pressure = m.input("valve", 4.0, bounds=valve), m.disturbance("pressure", 0.0)
    m.derivative(flow, opening / 2 + pressure - flow)
    m.derivative(warmth, (flow - m.disturbance("load", 1.0) - warmth) / 10)
    return m


def outer():
    return cs.PID("T", "flow", gain=2, integral_time=10)


def inner():
    return cs.PID("flow", "valve", gain=4, integral_time=1)


def test_a_cascade_follows_its_transfer_function():
    # Both loops cancel their lags, which leaves 1 / (2.5 s**2 + 5 s + 1).
    setpoints = {"T": cs.steps({0: 1, 1: 2})}
    run = cs.simulate(
        heater(), duration=15, dt=0.02, controller=cs.Cascade(outer(), inner()), setpoints=setpoints
    )
    (fast, slow), age = np.roots([2.5, 5, 1]), np.maximum(run.time - 1, 0)
    exact = 2 - (fast * np.exp(slow * age) - slow * np.exp(fast * age)) / (fast - slow)
    assert run["T"] == pytest.approx(exact, abs=0.004)
    assert run["valve"][:50] == pytest.approx(4)
    assert run.setpoints["flow"][[0, 50]] == pytest.approx([2, 4], abs=0.01)


def test_a_cascade_catches_an_inner_disturbance_early():
    loops = cs.Cascade(outer(), inner()), cs.PID("T", "valve", gain=10, integral_time=8)
    values = {"pressure": cs.steps({0: 0, 1: 1})}
    nested, single = (cs.simulate(heater(), duration=60, dt=0.2, controller=c, values=values) for c in loops)
    assert nested.iae("T") < 0.25 * single.iae("T")


@pytest.mark.parametrize("unreachable", [2.2, -0.2])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_outer_loop_does_not_wind_up_behind_the_inner(unreachable, sign):
    def recovery(held):
        plant = heater(valve=(2, 6))
        plant.output("signed", sign * plant["flow"])
        loops = (
            cs.PID("T", "signed", gain=sign, integral_time=10),
            cs.PID("signed", "valve", gain=sign, integral_time=1),
        )
        setpoints = {"T": cs.steps({0: 1, 1: unreachable, held: 1})}
        run = cs.simulate(
            plant, duration=held + 20, dt=0.5, controller=cs.Cascade(*loops), setpoints=setpoints
        )
        return run["valve"][-42:]

    brief, long = recovery(120), recovery(300)
    assert brief[0] in (2, 6) and 2 < brief[1] < 6
    assert brief == pytest.approx(long, abs=1e-3)


def test_cascades_nest_either_way():
    plant = heater(valve=(0, 5))
    far = plant.state("far", 1.0)
    plant.derivative(far, (plant["T"] - far) / 30)
    top = cs.PID("far", "T", gain=1.5, integral_time=30)
    options = {"duration": 100, "dt": 0.5, "setpoints": {"far": cs.steps({0: 1, 1: 2, 60: 1})}}
    left = cs.simulate(plant, controller=cs.Cascade(cs.Cascade(top, outer()), inner()), **options)
    right = cs.simulate(plant, controller=cs.Cascade(top, cs.Cascade(outer(), inner())), **options)
    assert left["valve"].max() == 5
    assert left["valve"] == pytest.approx(right["valve"])


def blender():
    m = cs.Model("blender")
    strength, water = m.state("strength", 0.2), m.disturbance("water", 10.0)
    dose, purity = m.input("dose", 2.0, bounds=(0, 5)), m.parameter("purity", 1.0)
    m.derivative(strength, purity * dose / water - strength)
    return m


@pytest.mark.parametrize("ratio", [None, 0.3])
def test_a_ratio_holds_within_the_actuators_range(ratio):
    values = {"water": cs.ramps({0: 10, 10: 30})}
    run = cs.simulate(
        blender(), duration=10, dt=1, controller=cs.Ratio("water", "dose", ratio=ratio), values=values
    )
    assert run["dose"] == pytest.approx(np.minimum((ratio or 0.2) * run["water"], 5))


def test_a_trimmed_ratio_is_learnt_and_then_kept_at_a_new_flow():
    loop = cs.Ratio("water", cs.PID("strength", "dose", gain=5, integral_time=1))
    values = {"purity": 0.8, "water": cs.steps({0: 10, 40: 16})}
    run = cs.simulate(blender(), duration=50, dt=0.25, controller=loop, values=values)
    assert run["dose"][0] == 2
    assert run.final["dose"] == pytest.approx(0.2 * 16 / 0.8)
    assert run["strength"][run.time >= 39] == pytest.approx(0.2, abs=1e-6)


def test_a_trimmed_ratio_waits_while_nothing_flows():
    loop = cs.Ratio("w", cs.PID("x", "u", gain=1, integral_time=1))
    readings = [{"w": 2, "x": 0, "u": 3}, {"w": 0, "x": -9}, {"w": -0.1, "x": -9}, {"w": 4, "x": 0}]
    assert [loop.step(t, reading, {"x": 0})["u"] for t, reading in enumerate(readings)] == [3, 0, 0, 6]


def test_feedforward_cancels_a_disturbance():
    m = cs.Model()
    by_input, by_load = m.state("a", 0.0), m.state("b", 0.0)
    m.derivative(by_input, (2 * m.delayed(m.input("u", 0.0), 0.5) - by_input) / 4)
    m.derivative(by_load, (3 * (m.delayed(m.disturbance("d", 7.0), 2) - 7) - by_load) / 1.5)
    m.output("y", by_input + by_load)
    loop = cs.Feedforward("d", "u", gain=-3 / 2, lead=4, lag=1.5, delay=1.5)
    run = cs.simulate(m, duration=15, dt=0.1, controller=loop, values={"d": cs.steps({0: 7, 1: 8})})
    assert run.final["b"] > 2.99
    assert np.abs(run["y"]).max() < 1e-3


def test_limits_and_anti_windup_act_on_the_sum():
    loop = cs.Feedforward("d", cs.PID("x", "u", gain=1, integral_time=1, bounds=(0, 5)), gain=1)
    readings = [{"d": 0, "x": 0, "u": 3}] + [{"d": 10, "x": -1}] * 50 + [{"d": 0, "x": 0}]
    outputs = [loop.step(t, reading, {"x": 0})["u"] for t, reading in enumerate(readings)]
    assert outputs == [3] + [5] * 50 + [3]


def test_feedforward_can_move_an_inner_setpoint_and_pickles():
    loop = pickle.loads(pickle.dumps(cs.Cascade(cs.Feedforward("load", outer(), gain=1), inner())))
    options = {"duration": 60, "dt": 0.2, "values": {"load": cs.steps({0: 1, 1: 2})}}
    run = cs.simulate(heater(), controller=loop, **options)
    assert run.iae("T") < 0.2 * cs.simulate(heater(), controller=cs.Cascade(outer(), inner()), **options).iae(
        "T"
    )
    assert np.array_equal(cs.simulate(heater(), controller=loop, **options)["T"], run["T"])


def test_the_outer_loop_is_tuned_from_a_step_in_the_inner_setpoint():
    test = cs.simulate(
        heater(), duration=50, dt=0.1, controller=inner(), setpoints={"flow": cs.steps({0: 2, 1: 3})}
    )
    pid = cs.simc(test, "T", "flow", closed_loop_time=5)
    assert (pid.gain, pid.integral_time) == pytest.approx((10.25 / 5.25, 10.25), rel=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cs.Cascade(inner(), outer()), "outer loop first"),
        (lambda: cs.Cascade(outer(), "flow"), "inner must be a PID"),
        (lambda: cs.Ratio("load", inner(), ratio=2), "finds the ratio itself"),
        (lambda: cs.Ratio("pressure", "valve"), "no starting ratio"),
        (lambda: cs.Ratio("lode", "valve"), "Did you mean 'load'"),
        (lambda: cs.Feedforward("load", "valve", gain=1, lead=2), "without a lag"),
        (lambda: cs.Feedforward("load", "flow", gain=1), "must be input"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(cs.ControlSimError, match=message):
        cs.simulate(heater(), duration=1, dt=1, controller=make())
