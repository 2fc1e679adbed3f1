"""What a first flowsheet gets wrong, and what it is told."""

import numpy as np
import pytest

import controlsim as cs
from controlsim import flowsheet as fs
from controlsim.plants.flash_process import BUTANE, PENTANE, PROPANE


def other(sheet, **given):
    return sheet.feed(
        "other", **{"flow": 1, "temperature": 350, "pressure": 5, "composition": PROPANE} | given
    )


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda s, f: fs.valve("v", f, pressure=12), "raises the pressure"),
        (lambda s, f: fs.compressor("c", other(s, phase="vapour"), pressure=2), "lowers the pressure"),
        (lambda s, f: fs.exchanger("e", hot=other(s), cold=f, duty=9000), "temperatures cross"),
        (lambda s, f: fs.exchanger("e", hot=other(s), cold=f, duty=-100), "temperatures cross"),
        (lambda s, f: fs.exchanger("e", hot=other(s, flow=0), cold=f, ua=5), "no flow on one side"),
        (lambda s, f: fs.flash("drum", f), "A flash needs both phases"),
    ],
)
def test_what_no_real_unit_does_is_warned_of(alkanes, add, words):
    sheet, feed = alkanes()
    add(sheet, feed)
    with pytest.warns(cs.ControlSimWarning, match=words):
        sheet.build()


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda s, f: fs.Flowsheet([PROPANE]), "is its name"),
        (lambda s, f: other(s, composition="propane"), "or a Component"),
        (lambda s, f: fs.splitter("s", f, fractions=[0.3, 0.7], outlets=["a", "b"]), "takes the rest"),
        (lambda s, f: fs.heater("h", f, duty=1, outlet=s.recycle("back").name), "the stream itself"),
        (lambda s, f: fs.separator("s", f, recoveries=[1, 1, 1]), "leaves one outlet empty"),
        (lambda s, f: fs.valve("v", f, pressure_drop=lambda: 1), r"must take \(stream\)"),
        (lambda s, f: fs.flash("d", f, k_values=lambda T, P: 1), r"must take \(liquid\)"),
        (lambda s, f: fs.Reaction({"A": -1}, lambda T, x: 1), r"must take \(stream\)"),
    ],
)
def test_a_slip_is_told_its_remedy(alkanes, add, words):
    with pytest.raises(cs.ModelError, match=words):
        add(*alkanes())


def test_a_component_stands_for_its_name(alkanes):
    sheet, feed = alkanes(composition={PROPANE: 0.25, PENTANE: 0.75})
    top, _ = fs.separator("column", feed, recoveries={PROPANE: 0.9, PENTANE: 0.1})
    sheet.output("purity", top[PROPANE])
    assert cs.steady_state(sheet.build())["purity"] == pytest.approx(0.75)
    assert fs.Reaction({BUTANE: -1}, lambda s: 0).stoichiometry == {BUTANE.name: -1}


def test_a_heater_that_starts_idle_can_be_simulated_and_optimised():
    sheet = fs.Flowsheet("idle", [fs.Component("oil", liquid_cp=150)])
    wall, demand = sheet.state("wall", 300.0), sheet.input("demand", 300.0, bounds=(300, 400))
    sheet.derivative(wall, (demand - wall) / 5)
    fs.heater("heater", sheet.feed("feed", flow=100, temperature=300), temperature=wall)
    model = sheet.build()
    run = cs.simulate(model, duration=10, dt=5, values={"demand": 350})
    assert run["heater.duty"] == pytest.approx(-750_000 * np.expm1(-run.time / 5), rel=1e-6)
    best = cs.optimize(model, maximize="wall", limits={"heater.duty": (None, 750_000)})
    assert best["demand"] == pytest.approx(350)
