"""A methanol loop with a purge, to show heat integration inside an optimisation.

The process is of this project's own design, after the ammonia loop of Biegler (1987), whose data are not
published. Its gases are ideal and its kinetics chosen: it shows the trade-offs of such a loop, and fits no plant.
"""

from dataclasses import dataclass

import controlsim as cs
from controlsim import flowsheet as fs

R = 8.314462618  # kJ/(kmol K)


def _gas(
    name: str, molar_mass: float, cp: tuple[float, float], formation: float, henry: float
) -> fs.Component:
    """A gas that dissolves by Henry's law, with a constant in bar and no heat of solution."""
    return fs.Component(
        name,
        molar_mass=molar_mass,
        liquid_cp=cp,
        vapour_cp=cp,
        latent_heat=0.0,
        antoine=(cs.log10(henry), 0.0, 0.0),
        formation_enthalpy=formation,
    )


# Heat capacities are straight lines through Poling et al. (2001) at 300 and 550 K. Henry's constants are chosen.
HYDROGEN = _gas("hydrogen", 2.016, (28.12, 0.00221), 0.0, henry=6000)
MONOXIDE = _gas("carbon monoxide", 28.010, (27.53, 0.00503), -110530, henry=2500)
METHANE = _gas("methane", 16.042, (19.55, 0.05433), -74530, henry=1100)
METHANOL = fs.Component(
    "methanol",
    molar_mass=32.042,
    liquid_cp=81.1,
    vapour_cp=(21.49, 0.07615),
    latent_heat=37560,
    antoine=(5.20277, 1580.08, -33.65),
    formation_enthalpy=-200700,
)


@dataclass(frozen=True)
class Parameters:
    """All are chosen, but for the equilibrium."""

    feed: float = 1.0  # kmol/s
    composition: tuple[float, ...] = (0.65, 0.31, 0.04, 0.0)  # hydrogen, monoxide, methane, methanol
    feed_pressure: float = 25.0  # bar
    catalyst: float = 30.0  # t
    rate_constant: float = 2e-7  # kmol/(s t bar3) at 500 K
    activation_energy: float = 60000.0  # kJ/kmol
    equilibrium: tuple[float, float] = (
        5139.0,
        12.621,
    )  # log10(K bar2) = a / T - b; recalled from Graaf (1986)
    pressure_drop: float = 2.0  # bar, round the loop
    reboiler_heat: float = 120000.0  # kJ for each kmol of crude methanol; the condenser removes as much
    reboiler_temperature: float = 400.0  # K
    condenser_temperature: float = 340.0  # K
    approach: float = 15.0  # K
    feed_price: float = 2.0  # $/kmol
    methanol_price: float = 11.0  # $/kmol
    purge_price: float = 1.0  # $/kmol, as fuel
    power_price: float = 0.08  # $/kWh
    heating_price: float = 0.04  # $/kWh
    cooling_price: float = 0.004  # $/kWh


def _synthesis(p: Parameters) -> fs.Reaction:
    def rate(gas: fs.Stream) -> cs.Expression:
        monoxide, hydrogen, methanol = (
            gas[name] * gas.P for name in ("carbon monoxide", "hydrogen", "methanol")
        )
        k = p.rate_constant * cs.exp(-p.activation_energy / R * (1 / gas.T - 1 / 500))
        K = 10 ** (p.equilibrium[0] / gas.T - p.equilibrium[1])
        return k * (monoxide * hydrogen**2 - methanol / K)

    return fs.Reaction({"carbon monoxide": -1, "hydrogen": -2, "methanol": 1}, rate)


def recycle_process(*, parameters: Parameters = Parameters()) -> cs.Model:
    """Synthesis gas is compressed, heated, reacted and cooled. The methanol condenses, and the gas goes round again.

    The inputs are `pressure`, `reactor_temperature`, `drum_temperature` and `purge_fraction`. `profit` counts the
    utilities after heat integration, and `unintegrated_profit` buys every duty.
    """
    p = parameters
    sheet = fs.Flowsheet("methanol loop", [HYDROGEN, MONOXIDE, METHANE, METHANOL])
    pressure = sheet.input("pressure", 65.0, unit="bar", bounds=(40, 80), label="loop pressure")
    temperature = sheet.input("reactor_temperature", 510.0, unit="K", bounds=(460, 570))
    drum = sheet.input("drum_temperature", 315.0, unit="K", bounds=(305, 350))
    purged = sheet.input("purge_fraction", 0.06, bounds=(0.005, 0.5))
    flow = sheet.disturbance("feed.F", p.feed, bounds=(0, None))
    heating_price = sheet.parameter("heating_price", p.heating_price, unit="$/kWh")

    feed = sheet.feed(
        "feed",
        flow=flow,
        temperature=310,
        pressure=p.feed_pressure,
        composition=p.composition,
        phase="vapour",
    )
    recycle = sheet.recycle("recycle", phase="vapour", flow=3 * flow)
    gas = fs.compressor("feed compressor", feed, pressure=pressure)
    gas = fs.mixer("mixer", [gas, recycle])
    gas = fs.heater("heater", gas, temperature=temperature)
    gas = fs.reactor(
        "reactor",
        gas,
        [_synthesis(p)],
        size=p.catalyst,
        cells=5,
        temperature=temperature,
        pressure_drop=p.pressure_drop,
    )
    gas = fs.cooler("cooler", gas, temperature=drum, phase="mixed")
    gas, crude = fs.separator("drum", gas, outlets=(None, "crude"))
    purge, gas = fs.splitter("splitter", gas, fractions=purged, outlets=("purge", None))
    fs.compressor("circulator", gas, pressure=pressure, outlet=recycle)

    # Heat at one temperature is given a span of 1 K. The column that refines the crude is only its two duties.
    reaction = -sheet["reactor.duty"]
    jacket = temperature, temperature - 1, reaction
    column = p.reboiler_heat * crude.F
    reboiler = p.reboiler_temperature, p.reboiler_temperature + 1, column
    condenser = p.condenser_temperature, p.condenser_temperature - 1, column
    integrated = fs.heat_integration(
        sheet, hot=[jacket, "cooler", condenser], cold=["heater", reboiler], approach=p.approach, segments=4
    )
    heating = sheet.output("heating", sheet["heater.duty"] + column, unit="kW", label="heating, unintegrated")
    cooling = sheet.output(
        "cooling", reaction + sheet["cooler.duty"] + column, unit="kW", label="cooling, unintegrated"
    )

    made = sheet.output("production", crude.F * crude["methanol"], unit="kmol/s", label="methanol made")
    sheet.output(
        "yield", made / (feed.F * feed["carbon monoxide"]), label="methanol for each carbon monoxide fed"
    )
    power = sheet.output("power", sheet["feed compressor.work"] + sheet["circulator.work"], unit="kW")
    sales = p.methanol_price * made + p.purge_price * purge.F
    margin = 3600 * (sales - p.feed_price * feed.F) - p.power_price * power
    for name, (hot, cold) in {"profit": integrated, "unintegrated_profit": (heating, cooling)}.items():
        sheet.output(name, margin - heating_price * hot - p.cooling_price * cold, unit="$/h", scale=1000)
    return sheet.build()
