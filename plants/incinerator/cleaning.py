"""Gas cleaning: a caustic scrubber, a gas-gas exchanger, a reheat burner and a catalytic DeNOx reactor.

Manca gives this section's inputs, limits and results, but not its equations. These are the usual design laws.
"""

from dataclasses import dataclass

import controlsim as cs
from controlsim.plants.incinerator import gas
from controlsim.plants.incinerator.gas import KELVIN, MOLAR_MASS, NORMAL_VOLUME, Gas

_REDUCTION: Gas = {"NO": -1.0, "O2": -0.25, "N2": 1.0, "H2O": 1.5}  # by one kmol of ammonia


@dataclass(frozen=True)
class Cleaning:
    """Whatever is not marked as fitted is chosen."""

    hcl_transfer_units: float = 6.79614  # with alkali to spare; fitted to the HCl at the stack
    so2_transfer_units: float = 4.94511  # fitted to the SO2 at the stack
    sump_volume: float = 10.0  # m3
    blowdown: float = 3.0  # m3/h
    hcl_alkali: float = 0.02  # kmol/m3 of spare alkali below which the absorption of HCl fades
    so2_alkali: float = 0.05  # kmol/m3: the weaker acid slips first
    exchanger_conductance: float = 13.5514  # kW/K at 40 000 Nm3/h; fitted to the DeNOx inlet temperature
    catalyst_activity: float = 279233.0  # Nm3/h at 300 °C and full coverage; fitted to the NOx at the stack
    activation_temperature: float = 4200.0  # K, or 35 kJ/mol
    catalyst_heat_capacity: float = 5000.0  # kJ/K
    ammonia_capacity: float = 0.08  # kmol on the catalyst at full coverage
    slip_at_half_coverage: float = 3.0  # mg/Nm3
    slip_steepness: float = 8.0  # of Temkin's isotherm


def add_cleaning(m: cs.Model, p: Cleaning, flue: Gas, temperature: cs.Expression) -> None:
    """Declare all that lies between the boiler, which `flue` leaves at `temperature`, and the stack."""
    catalyst = m.state("catalyst_temperature", 295.0, unit="°C", bounds=(0, 800))
    methane = m.input(
        "denox_methane", 164.7897, unit="kg/h", bounds=(0, 400), label="methane to the DeNOx burner"
    )
    conductance = m.parameter(
        "exchanger_conductance", p.exchanger_conductance, unit="kW/K", bounds=(0.1, None)
    )
    inlet = m.algebraic(
        "denox_temperature", 291.64, unit="°C", bounds=(0, 1000), label="DeNOx inlet temperature"
    )
    stack_temperature = m.algebraic("stack_temperature", 190.0, unit="°C", bounds=(0, 1000))

    washed, cold = _add_scrubber(m, p, flue, temperature)
    fuel = methane / MOLAR_MASS["CH4"]
    reheated = gas.mix(washed, gas.times(fuel, gas.METHANE_BURNT))  # the burner lives on the gas's own oxygen
    stack = _add_reactor(m, p, reheated, inlet, catalyst)

    capacities = (gas.heat_capacity(side, (catalyst + cold) / 2) for side in (stack, washed))
    recovered = gas.counterflow(
        conductance * gas.film_factor(washed), next(capacities), next(capacities), catalyst - cold
    )
    supplied = gas.enthalpy(washed, cold) + recovered + gas.formation({"CH4": fuel})
    m.equation(gas.enthalpy(reheated, inlet), supplied, name="reheat burner")
    m.equation(
        gas.sensible(stack, catalyst) - gas.sensible(stack, stack_temperature),
        recovered,
        name="gas-gas exchanger",
    )

    m.output("stack_gas", [stack[species] for species in STACK_SPECIES], unit="kmol/h")
    for name, label, species, weighed_as in _EMISSIONS:
        emitted = gas.concentration(MOLAR_MASS[weighed_as] * stack[species], stack)
        m.output(name, emitted, unit="mg/Nm3", label=f"{label} at the stack")


STACK_SPECIES = ("N2", "O2", "H2O", "CO2", "HCl", "SO2", "NO", "CO", "NH3")
_EMISSIONS = (
    ("stack_hcl", "HCl", "HCl", "HCl"),
    ("stack_so2", "SO2", "SO2", "SO2"),
    ("stack_nox", "NOx", "NO", "NO2"),
    ("stack_co", "CO", "CO", "CO"),
    ("stack_nh3", "ammonia", "NH3", "NH3"),
)


def _add_scrubber(m: cs.Model, p: Cleaning, flue: Gas, inlet: cs.Expression) -> tuple[Gas, cs.Expression]:
    """Water saturates and cools the gas, and takes up acids while it has alkali. Returns gas and temperature."""
    caustic = m.input("caustic", 84.0, unit="kg/h", bounds=(0, 300), label="NaOH to the scrubber")
    hcl_units = m.parameter("hcl_transfer_units", p.hcl_transfer_units, bounds=(0, 30))
    so2_units = m.parameter("so2_transfer_units", p.so2_transfer_units, bounds=(0, 30))
    alkali = m.state("alkali", 0.16, unit="kmol/m3", bounds=(0, None), label="spare alkali in the scrubber")
    temperature = m.algebraic("scrubber_temperature", 60.0, unit="°C", bounds=(0, 95))

    hcl = flue["HCl"] * (1 - cs.exp(-hcl_units * cs.tanh(alkali / p.hcl_alkali)))
    so2 = flue["SO2"] * (1 - cs.exp(-so2_units * cs.tanh(alkali / p.so2_alkali)))
    spare = caustic / MOLAR_MASS["NaOH"] - hcl - 2 * so2
    m.derivative(alkali, (spare - p.blowdown * alkali) / (60 * p.sump_volume))

    # The heat of neutralisation leaves with the blowdown.
    sweet = gas.mix(flue, {"HCl": -hcl, "SO2": -so2})
    vapour = gas.vapour_pressure(temperature)
    evaporated = (gas.total(sweet) - sweet["H2O"]) * vapour / (gas.PRESSURE - vapour) - sweet["H2O"]
    taken = gas.enthalpy({"H2O": evaporated}, temperature) - evaporated * gas.WATER_ENTHALPY / 3.6
    m.equation(gas.sensible(sweet, inlet) - gas.sensible(sweet, temperature), taken, name="scrubber energy")
    m.output(
        "scrubber_water",
        MOLAR_MASS["H2O"] * evaporated,
        unit="kg/h",
        label="water evaporated in the scrubber",
    )
    return gas.mix(sweet, {"H2O": evaporated}), temperature


def _add_reactor(
    m: cs.Model, p: Cleaning, entering: Gas, inlet: cs.Expression, temperature: cs.Expression
) -> Gas:
    """NO in plug flow reacts with the ammonia that the catalyst holds. Returns the gas that leaves."""
    ammonia = (
        m.input("ammonia", 5.25026, unit="kg/h", bounds=(0, 15), label="ammonia to the DeNOx reactor")
        / MOLAR_MASS["NH3"]
    )
    activity = m.parameter("catalyst_activity", p.catalyst_activity, unit="Nm3/h", bounds=(0, None))
    coverage = m.state("coverage", 0.5, bounds=(0, None), label="ammonia coverage of the catalyst")

    warmth = cs.exp(p.activation_temperature * (1 / (300 + KELVIN) - 1 / (temperature + KELVIN)))
    transfer_units = activity * warmth * coverage / (NORMAL_VOLUME * gas.total(entering))
    reduced = entering["NO"] * (1 - cs.exp(-transfer_units))
    slip = _slip(p, coverage) / gas.concentration(MOLAR_MASS["NH3"], entering)
    m.derivative(coverage, (ammonia - reduced - slip) / (60 * p.ammonia_capacity))

    leaving = gas.mix(entering, gas.times(reduced, _REDUCTION), {"NH3": slip})
    supplied = gas.enthalpy(entering, inlet) + gas.formation({"NH3": reduced + slip})
    m.derivative(temperature, 60 * (supplied - gas.enthalpy(leaving, temperature)) / p.catalyst_heat_capacity)
    return leaving


def _slip(p: Cleaning, coverage: cs.Expression) -> cs.Expression:
    """The ammonia in equilibrium with the catalyst, mg/Nm3. The fuller it is, the more loosely it binds."""
    return p.slip_at_half_coverage * 2 * coverage * cs.exp(p.slip_steepness * (coverage - 0.5))
