"""Ideal gases and water. Flows are in kmol/h, temperatures in °C and heat flows in kW.

Enthalpies count from the elements at 25 °C, so a balance of them holds every heat of reaction.
"""

from collections.abc import Mapping
from typing import TypeAlias

import controlsim as cs

Gas: TypeAlias = Mapping[str, cs.Expression]  # kmol/h by species; a reaction is a Gas with negative flows

AMBIENT = 25.0  # °C, of the air, the waste and the scrubber's make-up water
KELVIN = 273.15
NORMAL_VOLUME = 22.414  # Nm3/kmol
PRESSURE = 1.01325  # bar
WATER_ENTHALPY = -285.83  # MJ/kmol, of the liquid at 25 °C
MOLAR_MASS = {
    "C": 12.011,
    "H": 1.008,
    "O": 15.999,
    "N": 14.007,
    "S": 32.06,
    "Cl": 35.45,
    "H2O": 18.015,
    "CO": 28.010,
    "HCl": 36.458,
    "SO2": 64.058,
    "NO2": 46.005,
    "NH3": 17.031,
    "CH4": 16.043,
    "NaOH": 39.997,
    "air": 28.85,
}

# h = h0 + a t + b t^2 + c t^3 in MJ/kmol, with t = (T - 25 °C) / 1000. Fitted to the TRC ideal-gas tables
# (Frenkel et al. 1994) from 300 to 1600 K, within 0.2 MJ/kmol.
_ENTHALPY = {
    "N2": (0.0, 28.690, 2.671, 0.043),
    "O2": (0.0, 29.090, 5.626, -1.432),
    "H2O": (-241.822, 33.209, 5.133, 0.509),
    "CO2": (-393.474, 37.990, 17.167, -5.047),
    "CO": (-110.525, 28.667, 3.379, -0.279),
    "NO": (91.089, 29.233, 3.856, -0.554),
    "HCl": (-92.173, 28.879, 1.110, 0.693),
    "SO2": (-296.800, 40.738, 16.255, -5.254),
    "NH3": (-45.558, 35.233, 17.940, -2.693),
    "CH4": (-74.534, 34.262, 33.315, -5.760),
}
CO_BURNING: Gas = {"CO": -1.0, "O2": -0.5, "CO2": 1.0}
METHANE_BURNT: Gas = {"O2": -2.0, "CO2": 1.0, "H2O": 2.0}  # what a kmol of methane does to a gas


def air(flow: cs.Expression) -> Gas:
    """Dry air, from its flow in Nm3/h."""
    return times(flow / NORMAL_VOLUME, {"O2": 0.21, "N2": 0.79})


def mix(*gases: Gas) -> Gas:
    mixed: dict[str, cs.Expression] = {}
    for gas in gases:
        for species, flow in gas.items():
            mixed[species] = mixed.get(species, 0.0) + flow
    return mixed


def times(factor: cs.Expression, gas: Gas) -> Gas:
    return {species: factor * flow for species, flow in gas.items()}


def total(gas: Gas) -> cs.Expression:
    return sum(gas.values())


def concentration(mass_flow: cs.Expression, gas: Gas) -> cs.Expression:
    """A flow in kg/h as mg per Nm3 of the dry gas, at its own oxygen content."""
    return 1e6 * mass_flow / (NORMAL_VOLUME * (total(gas) - gas["H2O"]))


def formation(gas: Gas) -> cs.Expression:
    """The enthalpy flow at 25 °C."""
    return _coefficient(gas, 0)


def sensible(gas: Gas, temperature: cs.Expression) -> cs.Expression:
    """The enthalpy flow above that at 25 °C."""
    t = (temperature - AMBIENT) / 1000
    return t * (_coefficient(gas, 1) + t * (_coefficient(gas, 2) + t * _coefficient(gas, 3)))


def enthalpy(gas: Gas, temperature: cs.Expression) -> cs.Expression:
    return formation(gas) + sensible(gas, temperature)


def heat_capacity(gas: Gas, temperature: cs.Expression) -> cs.Expression:
    """The flow times its heat capacity, kW/K."""
    t = (temperature - AMBIENT) / 1000
    return (_coefficient(gas, 1) + t * (2 * _coefficient(gas, 2) + 3 * t * _coefficient(gas, 3))) / 1000


def _coefficient(gas: Gas, power: int) -> cs.Expression:
    return sum(_ENTHALPY[species][power] / 3.6 * flow for species, flow in gas.items())


def vapour_pressure(temperature: cs.Expression) -> cs.Expression:
    """Of water, bar: Manca's equation 81."""
    t = temperature + KELVIN
    return 1e-5 * cs.exp(73.649 - 7258.2 / t - 7.3037 * cs.log(t) + 4.1653e-6 * t**2)


def signed_root(x: cs.Expression, width: float) -> cs.Expression:
    """`sqrt(x)`, continued as an odd function with a finite slope within `width` of zero."""
    return x / cs.sqrt(cs.abs(x, width=width))


def film_factor(gas: Gas) -> cs.Expression:
    """How the gas side's heat transfer grows with the flow. It is one at 40 000 Nm3/h."""
    return cs.abs(NORMAL_VOLUME * total(gas) / 40_000) ** 0.6


def counterflow(
    conductance: cs.Expression, hot: cs.Expression, cold: cs.Expression, difference: cs.Expression
) -> cs.Expression:
    """The duty of an exchanger, from UA, the two heat capacity flows and the difference of the inlets.

    This is the effectiveness-NTU relation (Manca's equation 98), arranged so that it need not know which
    stream is the weaker, nor whether they are equal.
    """
    x = cs.abs(conductance * (1 / hot - 1 / cold) / 2, width=1e-4)
    return difference / ((1 / hot + 1 / cold) / 2 + x / cs.tanh(x) / conductance)
