import matplotlib as mpl
import numpy as np
import pytest

import controlsim as cs


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes}


def test_the_default_figure_shows_what_was_controlled_and_what_moved(tank):
    mpc = cs.MPC(
        tank, dt=5, prediction_horizon=5, track={"h": 1}, move_weights={"q": 1}, limits={"h": (None, 1.5)}
    )
    values = {"leak": cs.sine(amplitude=0.01, period=60)}
    run = cs.simulate(
        tank, duration=60, dt=5, controller=mpc, setpoints={"h": 1.4}, values=values, noise=True
    )
    settings = dict(mpl.rcParams)
    figure = run.plot()
    styles = {title: axes.lines[0].get_drawstyle() for title, axes in panels(figure).items()}
    assert styles == {"h (m)": "default", "q (m3/s)": "steps-post", "Leak": "default"}
    assert [text.get_text() for text in figure.legends[0].texts] == ["setpoint", "measured", "beyond a limit"]
    assert dict(mpl.rcParams) == settings


@pytest.mark.parametrize(("unit", "end"), [(None, 7200), ("min", 120), ("h", 2), ("hours", 2)])
def test_the_time_axis_takes_another_unit(tank, unit, end):
    axes = cs.simulate(tank, duration=7200, dt=3600).plot("h", time_unit=unit).axes[0]
    assert axes.get_xlim() == (0, end)
    assert axes.get_xlabel() == f"Time ({unit or 's'})"


def test_runs_in_different_time_units_share_one_axis():
    runs = {}
    for unit, duration in {"min": 60, "h": 1}.items():
        m = cs.Model(time_unit=unit)
        m.output("y", m.time)
        runs[unit] = cs.simulate(m, duration=duration, dt=duration)
    assert [line.get_xdata()[-1] for line in cs.compare(runs).plot().axes[0].lines] == [60, 60]


def test_each_run_keeps_its_colour_in_every_panel(tank):
    runs = {str(q): cs.simulate(tank, duration=10, dt=5, values={"q": q}) for q in (0.1, 0.2)}
    colours = {tuple(line.get_color() for line in axes.lines) for axes in cs.compare(runs).plot().axes}
    assert len(colours) == 1 and len(set(*colours)) == 2


def test_the_elements_of_a_vector_differ_and_rounding_is_not_magnified():
    m = cs.Model()
    m.derivative(m.state("T", [1.0, 2.0, 3.0]), [0, 0, 0])
    m.output("still", 500 + 1e-9 * m.time)
    shown = panels(cs.simulate(m, duration=1, dt=1).plot())
    assert len({line.get_color() for line in shown["T"].lines}) == 3
    assert np.ptp(shown["Still"].get_ylim()) > 1


def test_dollars_are_not_read_as_mathematics():
    m = cs.Model(time_unit=r"$\x$")
    m.output(r"$\y$", m.time, unit=r"$\z$")
    figure = cs.compare({r"$\a$": cs.simulate(m, duration=1, dt=1)}).plot(title=r"$\b$")
    figure.draw_without_rendering()  # as mathematics, each would raise
    assert figure.legends[0].texts[0].get_text() == r"\$\a\$"


def test_an_estimators_first_doubt_does_not_flatten_the_panel(tank):
    ekf = cs.EKF(tank, process_noise={"h": 0.001}, estimate={"leak": 0.001}, start_sigma={"leak": 1.0})
    run = cs.simulate(tank, duration=100, dt=5, controller=ekf, values={"leak": 0.02})
    bottom, top = run.plot("leak").axes[0].get_ylim()
    assert -0.1 < bottom < 0.02 < top < 0.1
