"""A crude-oil preheat train in the manner of Lid (2007, chapters 5 and 6).

Lid gives the size of the Mongstad train, its kinds of limit and its instruments' accuracy, but neither its
topology nor its data. So this train is designed here: every number is chosen, unless marked as published.

The crude is split over seven passes, A to G, and crosses twenty exchangers before the furnace. The reflux from
the bottom of the column heats the passes G and D, and must lose a fixed duty there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import controlsim as cs
from controlsim import flowsheet as fs

PASSES = "ABCDEFG"
_REST = "F"  # the largest pass has no valve, and takes what the others leave

# 2.2 kJ/(kg K) at 400 K and 2.9 at 600 K, as is usual for a petroleum liquid. The molar mass cancels.
OIL = fs.Component("oil", molar_mass=200.0, liquid_cp=(200 * 0.8, 200 * 0.0035))


@dataclass(frozen=True)
class HotStream:
    """A product or a circulating reflux of the column."""

    name: str
    label: str
    flow: float  # t/h
    temperature: float  # K
    route: Mapping[str, float]  # the passes that it heats, in order, and each exchanger's clean UA in kW/K


@dataclass(frozen=True)
class Parameters:
    """Each pass meets its hot streams in the order in which they are listed."""

    crude_flow: float = 900.0  # t/h
    crude_temperature: float = 400.0  # K, after the desalter
    furnace_temperature: float = 640.0  # K
    pass_flows: Mapping[str, float] = field(  # t/h, before optimising
        default_factory=lambda: {"A": 100.0, "B": 130.0, "C": 130.0, "D": 130.0, "E": 130.0, "G": 80.0}
    )
    hot_streams: tuple[HotStream, ...] = (
        HotStream("top", "top reflux", 420.0, 440.0, {"D": 70.0, "F": 150.0}),
        HotStream("naphtha", "heavy naphtha", 100.0, 460.0, {"C": 45.0, "E": 35.0}),
        HotStream("kerosene", "kerosene", 150.0, 490.0, {"G": 30.0, "B": 70.0, "A": 40.0}),
        HotStream("middle", "middle reflux", 330.0, 520.0, {"F": 200.0, "C": 80.0, "E": 70.0}),
        HotStream("light", "light gas oil", 190.0, 550.0, {"B": 80.0, "A": 50.0}),
        HotStream("bottom", "bottom reflux", 260.0, 570.0, {"G": 70.0, "D": 160.0}),
        HotStream("heavy", "heavy gas oil", 90.0, 590.0, {"C": 70.0, "E": 35.0}),
        HotStream("buffer", "buffer cut", 35.0, 610.0, {"A": 30.0}),
        HotStream("residue", "residue", 300.0, 625.0, {"F": 140.0, "B": 45.0, "E": 60.0}),
    )
    shells: int = 2  # shell passes of each exchanger
    temperature_sigma: float = 1.0  # K; published
    flow_sigma: float = 0.02  # of a meter's range; published
    meter_range: float = 1.25  # times the nominal flow


# An exchanger is named after its pass and its place along it, from the cold end.
UA = tuple(
    f"{name}{place + 1}.ua"
    for name in PASSES
    for place in range(sum(name in hot.route for hot in Parameters.hot_streams))
)
FLOWS = tuple(f"{name}.F" for name in PASSES)
TEMPERATURES = tuple(f"{name}.out.T" for name in PASSES)
LIMITS = {
    "reflux_duty": (12.93, 12.93),  # MW; the column needs it
    **dict.fromkeys(TEMPERATURES, (None, 565.0)),  # K; hotter crude would flash
    "light.out.T": (None, 495.0),  # K; the gas oils go on to their driers
    "heavy.out.T": (None, 505.0),
    f"{_REST}.F": (20.0, None),  # t/h; the valves keep the other passes above this
}


@dataclass
class _Pass:
    crude: list[fs.Stream]  # from the cold end
    hot_inlets: list[fs.Stream] = field(default_factory=list)


def preheat_train(*, parameters: Parameters = Parameters()) -> cs.Model:
    """Twenty exchangers in seven passes, which warm crude oil with the products of its own column.

    The inputs are the pass flows `A.F` to `G.F`, but for `F.F`. The disturbances are the flow and the temperature
    of the crude and of each hot stream, such as `crude.F` and `residue.T`. `preheat` is the temperature to
    maximise within `LIMITS`, and the parameters named in `UA` fall as the exchangers foul.
    """
    p = parameters
    sheet = fs.Flowsheet("preheat train", [OIL], flow_unit="t/h")
    passes = _split(sheet, _feed(sheet, "crude", "crude", p.crude_flow, p.crude_temperature, p), p)
    duties = {hot.name: _cool(sheet, hot, passes, p) for hot in p.hot_streams}
    mixed = fs.mixer("mixer", [passes[name].crude[-1] for name in PASSES])
    fs.heater("furnace", mixed, temperature=p.furnace_temperature)

    sheet.output("preheat", mixed.T, unit="K", label="furnace inlet temperature")
    sheet.sensor("preheat", p.temperature_sigma)
    sheet.output("furnace_duty", sheet["furnace.duty"] / 1000, unit="MW")
    sheet.output("reflux_duty", duties["bottom"] / 1000, unit="MW", label="bottom reflux duty")
    for name, one in passes.items():
        jaeschke = jaeschke_temperature([s.T for s in one.crude], [s.T for s in one.hot_inlets])
        sheet.output(f"{name}.jaeschke", jaeschke, unit="K", label=f"Jäschke temperature of pass {name}")
    return sheet.build()


def jaeschke_temperature(cold: Sequence[cs.Expression], hot: Sequence[cs.Expression]) -> cs.Expression:
    """Twice the heat that a branch gains from one more unit of heat-capacity flow (after Jäschke and Skogestad).

    It is exact if each driving force is the arithmetic mean. For one exchanger it is `(T1 - T0)^2 / (Th - T0)`.

    Args:
        cold: The branch's temperature at its inlet and after each exchanger.
        hot: The hot inlet temperature of each exchanger.
    """
    total = 0.0
    for before, after, heating in zip(cold[:-1], cold[1:], hot, strict=True):
        total += (after - before) * (after + before - 2 * cold[0] - total) / (heating - before)
    return total


def _feed(
    sheet: fs.Flowsheet, name: str, label: str, flow: float, temperature: float, p: Parameters
) -> fs.Stream:
    F = sheet.disturbance(f"{name}.F", flow, bounds=(0.1 * flow, None), label=f"{label} flow")
    T = sheet.disturbance(f"{name}.T", temperature, bounds=(273, 800), label=f"{label} temperature")
    stream = sheet.feed(name, flow=F, temperature=T)
    sheet.sensor(f"{name}.F", p.flow_sigma * p.meter_range * flow)
    sheet.sensor(f"{name}.T", p.temperature_sigma)
    return stream


def _split(sheet: fs.Flowsheet, crude: fs.Stream, p: Parameters) -> dict[str, _Pass]:
    valves = [
        sheet.input(f"{name}.F", flow, bounds=(20, 400), label=f"flow of pass {name}")
        for name, flow in p.pass_flows.items()
    ]
    flows = {**p.pass_flows, _REST: p.crude_flow - sum(p.pass_flows.values())}
    streams = fs.splitter("splitter", crude, flows=valves, outlets=list(flows))
    for name in PASSES:
        sheet.sensor(f"{name}.F", p.flow_sigma * p.meter_range * flows[name])
    return {stream.name: _Pass([stream]) for stream in streams}


def _cool(sheet: fs.Flowsheet, hot: HotStream, passes: dict[str, _Pass], p: Parameters) -> cs.Expression:
    """Lead a hot stream through its exchangers, which lengthens their passes. Returns their duty in kW."""
    stream, duty = _feed(sheet, hot.name, hot.label, hot.flow, hot.temperature, p), 0.0
    for name, ua in hot.route.items():
        crude = passes[name].crude
        unit = f"{name}{len(crude)}"
        ends_route = name == list(hot.route)[-1]
        ends_pass = len(crude) == sum(name in other.route for other in p.hot_streams)
        outlets = (
            f"{hot.name}.out" if ends_route else f"{unit}.hot",
            f"{name}.out" if ends_pass else f"{unit}.cold",
        )
        passes[name].hot_inlets.append(stream)
        stream, warmer = fs.exchanger(
            unit, hot=stream, cold=crude[-1], ua=ua, shells=p.shells, outlets=outlets
        )
        crude.append(warmer)
        duty += sheet[f"{unit}.duty"]
        for outlet in outlets:
            sheet.sensor(f"{outlet}.T", p.temperature_sigma)
    return duty
