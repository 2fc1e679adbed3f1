import pickle
import sys

import numpy as np
import pytest

import controlsim as cs
from controlsim import flowsheet as fs

A, B, INERT = (fs.Component(name, molar_mass=50, liquid_cp=100) for name in ("A", "B", "inert"))


def loop(purged):
    """A reactor whose unconverted feed comes back, but for a purge."""
    sheet = fs.Flowsheet("loop", [A, B, INERT])
    feed = sheet.feed("feed", flow=1, temperature=300, composition={"A": 0.99, "inert": 0.01})
    back = sheet.recycle("back")
    reaction = fs.Reaction({"A": -1, "B": 1}, lambda s: 0.1 * s.flows[0], heat=0)
    out = fs.reactor("reactor", fs.mixer("mixer", [feed, back]), [reaction], size=1)
    rest, _ = fs.separator("column", out, recoveries={"A": 1, "inert": 1})
    fs.splitter("splitter", rest, fractions=purged, outlets=("purge", back))
    return sheet.build()


@pytest.mark.parametrize("purged", [0.5, 0.01, 0.001, 0.0001])
def test_the_nominal_values_solve_a_slow_recycle(purged):
    model = loop(purged)
    reactant = 0.99 / (1.1 - (1 - purged))
    assert type(model) is cs.Model
    assert model.variables["back.F"].nominal == pytest.approx((1 - purged) * (reactant + 0.01 / purged))


def test_a_loop_with_no_way_out_is_reported():
    with pytest.warns(cs.ControlSimWarning, match="do not solve it"):
        loop(0.0)


def test_a_specification_may_be_any_kind_of_variable():
    sheet = fs.Flowsheet(components=[A])
    flow, duty = sheet.disturbance("F1", 2.0), sheet.input("steam", 0.5)
    feed = sheet.feed(1, flow=flow, temperature=300)
    fs.heater("heater", feed, duty=sheet.parameter("latent", 2000.0) * duty, outlet=2)
    model = sheet.build()
    kinds = [model.variables[name].kind for name in ("F1", "T1", "heater.duty", "T2")]
    assert kinds == ["disturbance", "parameter", "output", "algebraic"]
    assert model.variables["F1"].unit == "kmol/s"
    assert cs.steady_state(model, values={"T1": 310, "F1": 1})["T2"] == pytest.approx(320)


def test_an_equation_of_the_flowsheet_ties_units_together():
    sheet = fs.Flowsheet(components=[A])
    feed = sheet.feed("feed", flow=1, temperature=300, pressure=sheet.algebraic("needed", 5.0))
    out = fs.valve("pipe", feed, pressure_drop=lambda s: 2 * s.F**2)
    sheet.equation(out.P, 7)
    assert sheet.build().variables["needed"].nominal == pytest.approx(9)


def test_a_flowsheet_may_have_states():
    sheet = fs.Flowsheet(components=[A])
    wall = sheet.state("wall", 0.0)
    sheet.derivative(wall, 1000 - wall)
    fs.heater("out", sheet.feed("feed", flow=1, temperature=300), duty=wall)
    run = cs.simulate(sheet.build(), duration=1, dt=1)
    assert run["out.T"][-1] == pytest.approx(310 - 10 / np.e, abs=1e-4)


def test_the_table_survives_pickling_and_other_values():
    model = pickle.loads(pickle.dumps(loop(0.5).with_values({"feed.F": 2, "feed.x": [0.5, 0, 0.25]})))
    table = fs.stream_table(model, cs.steady_state(model))
    assert table.loc["back", ["from", "to"]].tolist() == ["splitter", "mixer"]
    assert table.loc["feed", "x inert"] == pytest.approx(1 / 3)
    assert table.loc[table["to"] == "", "flow (kmol/s)"].sum() == pytest.approx(2)


@pytest.mark.parametrize(
    "make",
    [lambda: loop(0.5), cs.plants.flash_process, cs.plants.recycle_process, cs.plants.naphtha_reformer],
)
def test_a_diagram_names_every_unit_and_no_words_overlap(make):
    model = make()
    point = cs.steady_state(model)
    figure = fs.draw(model, point)
    figure.draw_without_rendering()
    texts = [text for text in figure.axes[0].texts if text.get_text()]
    assert set(fs.stream_table(model, point)["to"]) - {""} <= {text.get_text() for text in texts}
    boxes = [text.get_window_extent() for text in texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_long_diagram_is_cut_into_strips_whose_joints_come_in_pairs():
    sheet = fs.Flowsheet("train", [A])
    stream = sheet.feed("feed", flow=1, temperature=300)
    for i in range(60):
        stream = fs.heater(f"heater{i}", stream, duty=1)
    figure = fs.draw(sheet.build())
    joints = [text.get_text() for text in figure.axes[0].texts if text.get_text().isdecimal()]
    assert figure.get_figwidth() < 15
    assert joints and all(joints.count(number) == 2 for number in joints)


def test_names_are_drawn_as_text():
    sheet = fs.Flowsheet("$\\bad$", [A])
    fs.heater("$\\worse$", sheet.feed("$\\worst$", flow=1, temperature=300), duty=1)
    figure = fs.draw(sheet.build())
    figure.draw_without_rendering()
    assert r"\$\worse\$" in [text.get_text() for text in figure.axes[0].texts]


def twice(sheet, feed):
    fs.heater("one", feed, duty=1)
    fs.heater("two", feed, duty=1)


def short_of_equations(sheet, feed):
    fs.Unit("mine", [feed]).outlet(flow=feed.F, pressure=feed.P, composition=feed.x)
    sheet.build()


def other_feed(sheet, **given):
    return sheet.feed("other", **({"flow": 1, "temperature": 300, "composition": (1, 0, 0)} | given))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (twice, "already enters 'one'. Divide it with a splitter"),
        (short_of_equations, "0 equations in the unit 'mine' for its 1 unknowns"),
        (lambda s, f: (s.recycle("back"), s.build()), "No unit makes the recycle 'back'"),
        (lambda s, f: fs.heater("H", f), "either temperature= or duty="),
        (lambda s, f: fs.heater("H", f, duty=1, temperature=300), "not both"),
        (lambda s, f: fs.heater(f, "H", duty=1), "name first"),
        (lambda s, f: fs.heater("H", f, temperature=-20), "temperature of H cannot be -20 K"),
        (lambda s, f: fs.heater("H", f, duty=np.nan), "cannot be nan"),
        (lambda s, f: fs.heater("H", f, duty="much"), "must be a number"),
        (lambda s, f: fs.heater("H", f, duty=1, phase="vapor"), "Did you mean 'vapour'"),
        (lambda s, f: fs.heater("H", f, duty=1, outlet="feed"), "already a stream named"),
        (lambda s, f: fs.heater("H", f, duty=1, outlet=f), "a name or an open recycle"),
        (lambda s, f: fs.heater("H", f, duty=cs.Model().input("q", 1)), "not a variable of this flowsheet"),
        (lambda s, f: fs.flash("D", f, outlets=(s.recycle("r"), None)), "Declare it with phase='vapour'"),
        (lambda s, f: fs.flash("D", f, outlets=(1, 2, 3)), "list of 2 names"),
        (lambda s, f: fs.splitter("S", f, fractions=[0.7, 0.6]), "more than 1"),
        (lambda s, f: fs.compressor("K", f, pressure=20), "takes a vapour"),
        (lambda s, f: fs.separator("S", f), "phase='mixed'"),
        (lambda s, f: fs.mixer("M", f), "must be a list of streams"),
        (lambda s, f: fs.mixer("M", [f, other_feed(s, composition=A)]), "list it among"),
        (lambda s, f: other_feed(s, composition=(30, 30, 40)), "sum to 1, not to 100"),
        (lambda s, f: other_feed(s, composition={"propan": 1}), "Did you mean 'propane'"),
        (lambda s, f: other_feed(s, flow=-1), "cannot be -1 kmol/s"),
        (
            lambda s, f: fs.heater("H", other_feed(s, composition=fs.Component("oil")), duty=1),
            "needs liquid_cp=",
        ),
        (
            lambda s, f: fs.heater("H", other_feed(s, composition=A), duty=1, phase="vapour"),
            "needs latent_heat=",
        ),
        (
            lambda s, f: fs.reactor("R", f, [fs.Reaction({"butane": -1, "propane": 1}, abs, heat=0)], size=1),
            "turns 58.122 kg into 44.096 kg",
        ),
        (lambda s, f: fs.reactor("R", f, [], size=1, cells=10**6), "past the limit"),
        (lambda s, f: fs.Flowsheet(components=["water"]), "Component.lookup"),
        (lambda s, f: fs.Component("A", antoine=(1, 2)), "three constants"),
        (lambda s, f: fs.draw(cs.Model()), "built by a Flowsheet"),
        (lambda s, f: pickle.dumps(s), "build"),
    ],
)
def test_mistakes_are_named(alkanes, mistake, message):
    with pytest.raises(cs.ModelError, match=message):
        mistake(*alkanes())


def test_a_refused_unit_can_be_declared_again(alkanes):
    sheet, feed = alkanes()
    with pytest.raises(cs.ModelError):
        fs.heater("H", feed, duty="much")
    fs.heater("H", feed, temperature=310)
    assert cs.steady_state(sheet.build())["H.duty"] == pytest.approx(
        10 * (0.3 * 119.6 + 0.3 * 132.42 + 0.4 * 168.6)
    )


def test_a_solution_of_another_model_is_refused():
    with pytest.raises(cs.DataError, match=r"has no 'feed\.F'"):
        fs.stream_table(loop(0.5), {})


def test_a_lookup_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "chemicals", None)
    with pytest.raises(cs.ControlSimError, match="'properties' extra"):
        fs.Component.lookup("water")
