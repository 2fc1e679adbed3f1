"""Every figure against a model's time takes a title and another unit of time."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import controlsim as cs


def lag():
    m = cs.Model("lag", time_unit="s")
    x, u = m.state("x", 1.0), m.input("u", 1.0, bounds=(0, 3))
    m.derivative(x, (u - x) / m.parameter("tau", 10.0))
    m.output("cost", (x - 2) ** 2)
    m.sensor("x", 0.01)
    return m


def plan():
    phases = [cs.Phase(name, duration=300, intervals=30) for name in ("first", "second")]
    return cs.optimize_trajectory(lag(), phases=phases, maximize="x")


def fit():
    return cs.fit(lag(), cs.simulate(lag(), duration=600, dt=10, values={"u": 2}), estimate=["tau"])


def cycles():
    rto = cs.RTO(lag(), period=200, minimize="cost")
    cs.simulate(lag(), duration=600, dt=10, controller=rto)
    return rto.cycles


@pytest.mark.parametrize("make", [plan, fit, cycles])
def test_time_is_drawn_in_the_unit_asked_for(make):
    result = make()
    seconds, minutes = result.plot(), result.plot(title="Ten minutes", time_unit="min")
    assert minutes.get_suptitle() == "Ten minutes"
    assert minutes.axes[-1].get_xlabel() == "Time (min)"
    for old, new in zip(seconds.axes, minutes.axes, strict=True):
        np.testing.assert_allclose(60 * np.array(new.get_xlim()), old.get_xlim())
    with pytest.raises(cs.ModelError, match="Did you mean 'min'"):
        result.plot(time_unit="mn")
    plt.close("all")
