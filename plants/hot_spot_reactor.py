"""A tubular reactor that raises steam, and ignites abruptly (Cuthrell and Biegler, 1987, after Finlayson).

The model's time is the position along the tube, so the duration of a run is the reactor's length.
"""

from dataclasses import dataclass

import controlsim as cs


@dataclass(frozen=True)
class Parameters:
    """The dimensionless groups and the starting design. All are recalled from Cuthrell and Biegler (1987)."""

    damkohler: float = 0.3  # the rate at the inlet temperature
    activation: float = 20.0  # the activation energy over R and the inlet temperature
    cooling: float = 1.5  # heat-transfer units in a unit of length
    adiabatic_rise: float = 2 / 3  # over the inlet temperature
    inlet_temperature: float = 462.23  # K
    steam_temperature: float = 425.26  # K
    hottest_inlet: float = 500.0  # K; inferred from the published optima


def reaction_rate(p: Parameters, conversion: cs.Expression, temperature: cs.Expression) -> cs.Expression:
    """First order, with the temperature as a multiple of the inlet's."""
    return p.damkohler * (1 - conversion) * cs.exp(p.activation * (1 - 1 / temperature))


def hot_spot_reactor(*, parameters: Parameters = Parameters()) -> cs.Model:
    """The reactor. Its design is the parameters `inlet_temperature` and `steam_temperature`, and its length.

    The output `cost` is the length less the credit for the steam that is raised.
    """
    p = parameters
    m = cs.Model("hot-spot reactor", time_unit="")
    conversion = m.state("conversion", 0.0)
    temperature = m.state("temperature", 1.0, bounds=(0.5, 2.0), label="temperature over the inlet's")
    credit = m.state("credit", 0.0, unit="K", scale=100.0, label="steam credit")
    inlet = m.parameter("inlet_temperature", p.inlet_temperature, unit="K", bounds=(400, p.hottest_inlet))
    steam = m.parameter("steam_temperature", p.steam_temperature, unit="K", bounds=(400, 550))

    rate = reaction_rate(p, conversion, temperature)
    m.derivative(conversion, rate)
    m.derivative(temperature, p.adiabatic_rise * rate - p.cooling * (temperature - steam / inlet))
    m.derivative(credit, inlet * temperature - steam)
    m.output("cost", m.time - credit, scale=100.0, label="length less steam credit")
    return m
