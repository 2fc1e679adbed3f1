"""The quadruple tank of Johansson (2000): two valves move a zero into the right half plane."""

from dataclasses import dataclass

import controlsim as cs
from controlsim.plants._choices import require_choice

GRAVITY = 981.0  # cm/s2
AREAS = (28.0, 32.0, 28.0, 32.0)  # cm2, of the tanks
OUTLETS = (0.071, 0.057, 0.071, 0.057)  # cm2, of the holes in them


@dataclass(frozen=True)
class OperatingPoint:
    """A setting of the valves and the pumps, from Johansson (2000)."""

    splits: tuple[float, float]  # the share of each pump's flow that goes to its lower tank
    pump_gains: tuple[float, float]  # cm3/(V s)
    voltage: float  # V, of both pumps


OPERATING_POINTS = {
    "minimum-phase": OperatingPoint((0.70, 0.60), (3.33, 3.35), 3.00),
    "non-minimum-phase": OperatingPoint((0.43, 0.34), (3.14, 3.29), 3.15),
}


def quadruple_tank(*, operating_point: str = "minimum-phase") -> cs.Model:
    """The four tanks at rest. Time is in seconds.

    Tank 3 drains into tank 1, and tank 4 into tank 2. Pump 1 (`v1`, V) feeds tanks 1 and 4, and pump 2 (`v2`)
    tanks 2 and 3, in shares set by the parameters `split1` and `split2`. Of the levels `h1` to `h4` (cm), the
    lower two are measured. The disturbances `inflow3` and `inflow4` (cm3/s) pour into the upper tanks.

    Args:
        operating_point: `"minimum-phase"` or `"non-minimum-phase"`.
    """
    require_choice("operating_point", operating_point, OPERATING_POINTS)
    point = OPERATING_POINTS[operating_point]
    m = cs.Model("quadruple tank", time_unit="s")
    levels = [m.state(f"h{i}", 10.0, unit="cm", bounds=(0, 20), label=f"level {i}") for i in (1, 2, 3, 4)]
    lower1, upper4 = _pump(m, 1, point)
    lower2, upper3 = _pump(m, 2, point)
    inflow3, inflow4 = (m.disturbance(f"inflow{i}", 0.0, unit="cm3/s", label=f"inflow {i}") for i in (3, 4))

    drains = [_drain(level, outlet) for level, outlet in zip(levels, OUTLETS, strict=True)]
    feeds = [lower1 + drains[2], lower2 + drains[3], upper3 + inflow3, upper4 + inflow4]
    for level, feed, drain, area in zip(levels, feeds, drains, AREAS, strict=True):
        m.derivative(level, (feed - drain) / area)
    m.sensor("h1", sigma=0.05)
    m.sensor("h2", sigma=0.05)

    rest = cs.steady_state(m)  # the published levels are measured, and not quite at rest in the equations
    return m.with_values({name: rest[name] for name in ("h1", "h2", "h3", "h4")})


def _pump(m: cs.Model, number: int, point: OperatingPoint) -> tuple[cs.Expression, cs.Expression]:
    """The flows from one pump to its lower tank and to its upper tank, cm3/s."""
    voltage = m.input(f"v{number}", point.voltage, unit="V", bounds=(0, 10), label=f"pump {number}")
    split = m.parameter(f"split{number}", point.splits[number - 1], bounds=(0, 1), label=f"split {number}")
    flow = point.pump_gains[number - 1] * voltage
    return split * flow, (1 - split) * flow


def _drain(level: cs.Expression, outlet: float) -> cs.Expression:
    """Torricelli's law, cm3/s. The root is rounded off in the last 0.1 mm, so that a tank can run empty."""
    return outlet * cs.sqrt(2 * GRAVITY) * level / cs.sqrt(cs.abs(level, width=0.01))
