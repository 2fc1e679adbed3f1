import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

import controlsim as cs
from controlsim import flowsheet as fs

# Hot streams, cold streams, and the published hot and cold utility, at an approach of 10.
PROBLEMS = {
    "Linnhoff": ([(170, 60, 3), (150, 30, 1.5)], [(20, 135, 2), (80, 140, 4)], 20, 60),
    "4SP1": ([(320, 200, 16.67), (480, 280, 20)], [(140, 320, 14.45), (240, 500, 11.53)], 345.9, 747.5),
    "Smith": ([(250, 40, 0.15), (200, 80, 0.25)], [(20, 180, 0.2), (140, 230, 0.3)], 7.5, 10.0),
    "7SP4": (
        [
            (630.555, 338.888, 7.913),
            (583.333, 505.555, 5.803),
            (555.555, 319.444, 2.374),
            (494.444, 447.222, 31.652),
            (477.777, 311.111, 6.3305),
            (422.222, 383.333, 65.943),
        ],
        [(288.888, 650, 24.795)],
        2431.491,
        1911.761,
    ),
}
PINCHES = {"Linnhoff": 90, "4SP1": 480, "Smith": 150, "7SP4": 494.444}


def targets(hot, cold, free=False):
    sheet = fs.Flowsheet()
    fs.heat_integration(sheet, hot=hot, cold=cold, hot_utility=sheet.input("steam", 1.0) if free else None)
    return sheet.build()


def utilities(point):
    return point["integration.hot_utility"], point["integration.cold_utility"]


@pytest.mark.parametrize("name", PROBLEMS)
def test_published_targets(name):
    hot, cold, *published = PROBLEMS[name]
    model = targets(hot, cold)
    point = cs.steady_state(model)
    assert utilities(point) == pytest.approx(published, rel=1e-5)
    best = cs.optimize(
        targets(hot, cold, free=True), minimize="steam", limits={"integration.margins": (0, None)}
    )
    assert utilities(best) == pytest.approx(published, rel=1e-5)
    curves = pickle.loads(pickle.dumps(fs.composite_curves(model, point)))
    assert (curves.hot_utility, curves.cold_utility) == pytest.approx(published, rel=1e-6)
    assert curves.pinch == pytest.approx((PINCHES[name], PINCHES[name] - 10))


def test_a_small_approach_makes_a_threshold_problem(tmp_path):
    model = targets(*PROBLEMS["Linnhoff"][:2])
    assert utilities(cs.steady_state(model, values={"integration.approach": 20})) == pytest.approx(
        (65, 105), abs=0.03
    )
    point = cs.steady_state(model, values={"integration.approach": 5})
    assert utilities(point) == pytest.approx((0, 40), abs=0.01)
    curves = fs.composite_curves(model, point)
    assert curves.pinch is None
    assert "no pinch" in curves._repr_html_()
    assert curves.plot().axes[0].lines[0].get_xdata()[-1] == pytest.approx(510)
    curves.to_csv(tmp_path / "curves.csv")
    assert (tmp_path / "curves.csv").read_text().startswith("curve,heat (kW)")


STREAMS = st.lists(st.tuples(st.integers(300, 500), st.integers(1, 150), st.integers(1, 9)), max_size=4)


@given(hot=STREAMS, cold=STREAMS.filter(len))
def test_the_block_agrees_with_the_problem_table(hot, cold):
    model = targets([(T, T - span, C) for T, span, C in hot], [(T, T + span, C) for T, span, C in cold])
    point = cs.steady_state(model)
    curves = fs.composite_curves(model, point)
    assert utilities(point) == pytest.approx((curves.hot_utility, curves.cold_utility), abs=0.2)


def test_heaters_and_coolers_are_found_and_their_flows_optimised():
    sheet = fs.Flowsheet(components=[fs.Component("oil", liquid_cp=100)])
    flow = sheet.input("flow", 0.5, bounds=(0.1, 5))
    fs.cooler("cooler", sheet.feed("hot", flow=2, temperature=410), temperature=330)
    fs.heater("heater", sheet.feed("cold", flow=flow, temperature=300), temperature=380)
    heating, cooling = fs.heat_integration(sheet)
    sheet.output("cost", 4 * heating + cooling)
    best = cs.optimize(sheet.build(), minimize="cost")
    assert best["flow"] == pytest.approx(2, abs=1e-3)  # the corner at which the duties match


def test_segments_find_the_pinch_inside_a_condenser():
    water = fs.Component(
        "water", liquid_cp=75, vapour_cp=34, latent_heat=45000, antoine=(5.11564, 1687.537, -42.98)
    )

    def heating(segments):
        sheet = fs.Flowsheet(components=[water])
        steam = sheet.feed("steam", flow=1, temperature=500, pressure=1, phase="vapour")
        fs.cooler("condenser", steam, temperature=350, phase="liquid")
        fs.heat_integration(sheet, cold=[(400, 450, 400)], segments=segments)
        return cs.steady_state(sheet.build())["integration.hot_utility"]

    assert heating(20) == pytest.approx(20000 - 34 * 90, rel=0.02)  # only the superheat is hot enough
    assert heating(1) == pytest.approx(0, abs=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to integrate"),
        ({"hot": [(300, 400, 1)]}, "must get colder"),
        ({"cold": [(300, 400)]}, "must be the name of a heater"),
        ({"cold": ["furnace"]}, "cannot be 'furnace'"),
        ({"cold": [(300, 400, 1)], "approach": -1}, "cannot be -1 K"),
        ({"cold": [(300, 400, 1)] * 201}, "size limit"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(cs.ModelError, match=message):
        fs.heat_integration(fs.Flowsheet(), **arguments)
