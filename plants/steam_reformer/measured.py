"""Three sets of measurements on an industrial reformer, from Latham (2008, appendix H).

They come by way of the CC BY 4.0 transcription in the project IzbassarO/reformer-digital-twin, which also
derives the firing and the flue gas. The feeds are given after Latham's rule for heavier alkanes, which turns
them into methane and carbon monoxide at the inlet.
"""

from collections.abc import Mapping
from dataclasses import dataclass

HOUR = 3600.0  # s
SKIN_POSITIONS = {"upper_skin": 3.66, "lower_skin": 8.53}  # m from the top
UNCERTAINTIES = {  # as published, in the units of the readings
    "outlet_temperature": 2.0,
    "outlet_pressure": 0.36,
    "H2": 1.0,
    "CH4": 0.3,
    "upper_skin": 3.0,
    "lower_skin": 3.0,
    "flue_temperature": 8.0,
}


@dataclass(frozen=True)
class MeasuredPlant:
    """An operating point: what went in, and the `readings` of what came out."""

    inflows: Mapping[str, float]  # kmol/h of each gas, steam included
    inlet_temperature: float  # K
    inlet_pressure: float  # bar
    fuel: float  # kmol/h of natural gas and purge gas together
    firing: float  # MW, by the lower heating value
    flue_flow: float  # kmol/h
    flue_fractions: Mapping[str, float]
    burner_temperature: float  # K, of the mixed fuel and air
    readings: Mapping[str, float]  # K, bar, kmol/h and wet mol %

    @property
    def dry_feed(self) -> float:
        """All that enters the tubes but steam, kmol/h."""
        return sum(self.inflows.values()) - self.inflows["H2O"]

    @property
    def feed_fractions(self) -> dict[str, float]:
        """The mole fractions of the dry feed."""
        return {gas: 0.0 if gas == "H2O" else flow / self.dry_feed for gas, flow in self.inflows.items()}

    @property
    def heating_value(self) -> float:
        """Of the fuel, kJ/kmol."""
        return 1e3 * self.firing * HOUR / self.fuel


def _readings(*values: float) -> dict[str, float]:
    names = "outlet_temperature outlet_pressure outlet_flow H2 CH4 H2O CO CO2 upper_skin lower_skin flue_temperature"
    return dict(zip(names.split(), values, strict=True))


PLANTS = {
    "A": MeasuredPlant(
        inflows={"CH4": 2008.8, "H2O": 5858.8, "CO": 25.8, "CO2": 37.1, "H2": 3.2, "N2": 4.7},
        inlet_temperature=884.55,
        inlet_pressure=30.060,
        fuel=125.3 + 2835,
        firing=219.0,
        flue_flow=13261,
        flue_fractions={"CO2": 0.166, "H2O": 0.167, "O2": 0.030, "N2": 0.637},
        burner_temperature=524.7,
        readings=_readings(1105.55, 28.461, 10850, 45.82, 5.05, 35.06, 8.20, 5.82, 1096.0, 1132.1, 1285.5),
    ),
    "B": MeasuredPlant(
        inflows={"CH4": 1844.9, "H2O": 5195.4, "CO": 22.4, "CO2": 37.5, "H2": 12.7, "N2": 5.0},
        inlet_temperature=887.05,
        inlet_pressure=29.440,
        fuel=134.1 + 2523,
        firing=203.4,
        flue_flow=12820,
        flue_fractions={"CO2": 0.159, "H2O": 0.173, "O2": 0.034, "N2": 0.634},
        burner_temperature=520.9,
        readings=_readings(1107.15, 28.040, 9776, 46.31, 5.26, 34.17, 8.45, 5.75, 1082.4, 1130.9, 1271.3),
    ),
    "C2": MeasuredPlant(
        inflows={"CH4": 1372.0, "H2O": 3961.1, "CO": 21.4, "CO2": 22.5, "H2": 13.4, "N2": 7.5},
        inlet_temperature=879.85,
        inlet_pressure=28.085,
        fuel=104.2 + 1878,
        firing=146.3,
        flue_flow=9091,
        flue_fractions={"CO2": 0.168, "H2O": 0.167, "O2": 0.032, "N2": 0.633},
        burner_temperature=504.3,
        readings=_readings(1108.95, 27.234, 7422, 46.55, 4.82, 34.30, 8.50, 5.74, 1075.7, 1126.3, 1214.1),
    ),
}
