"""The reformer's dimensions and properties, each with its origin."""

import math
import numbers
from dataclasses import dataclass

import controlsim as cs


@dataclass(frozen=True)
class Parameters:
    """The equipment. Units are m, kg, s, K and kJ."""

    # Published by Latham (2008)
    tubes: int = 336
    length: float = 12.5  # m, heated
    outer_diameter: float = 0.146  # m
    bed_density: float = 1100.0  # kg of catalyst in a m3 of tube
    pellet_diameter: float = 5.4e-3  # m
    metal_conductivity: float = 29.6e-3  # kW/(m K)
    flame_length: float = 6.0  # m, the top of his range of 4.5 to 6
    effectiveness: float = 0.1  # of the pellets, for Xu and Froment's intrinsic rates

    # Fitted by Latham, to data that include plants B and C2
    voidage: float = 0.607
    reforming_activity: float = 0.2  # on Xu and Froment's two reforming rates
    film_factor: float = 1.68  # on Leva and Grummer's coefficient

    # Fitted here to plant A alone, with 10 cells: see validation.fit_firebox
    exchange_ratio: float = 0.6824  # Hottel's exchange area over the tubes' outer area
    flame_share: float = 0.0812  # of the firing, radiated by the flames straight to the tubes
    loss_share: float = 0.0316  # of the firing; Latham takes 0.02 for the casing

    # From data sheets and the open literature
    metal_density: float = 7860.0  # kg/m3, HP alloy
    catalyst_heat_capacity: float = 0.95  # kJ/(kg K)

    # Recalled or chosen. All but the bore affect the dynamics alone.
    inner_diameter: float = 0.116  # m
    metal_heat_capacity: float = 0.64  # kJ/(kg K), hot
    gas_density: float = 0.35  # kmol/m3 in the tubes, an ideal gas at 29 bar and 1000 K
    header_time: float = 1.0  # s, for a change of feed or steam to reach the tubes
    flue_holdup: float = 30.0  # kmol, about 3000 m3
    refractory_capacity: float = 66e3  # kJ/K, the hot 5 cm of 1200 m2 of lining
    refractory_conductance: float = 170.0  # kW/K, radiation from the flue gas at an emissivity of 0.3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            share = name.endswith("_share")
            top = 1 if share or name == "voidage" else math.inf
            if not isinstance(value, numbers.Real) or not (0 < float(value) < top or (share and value == 0)):
                raise cs.ModelError(f"The reformer's {name} must lie between 0 and {top}, not at {value!r}.")
        if self.inner_diameter >= self.outer_diameter:
            raise cs.ModelError("The reformer's inner_diameter must be below its outer_diameter.")

    @property
    def flow_area(self) -> float:
        """The cross-section of all tubes, m2."""
        return self.tubes * math.pi / 4 * self.inner_diameter**2

    @property
    def inner_area(self) -> float:
        """The inner surface of all tubes, m2."""
        return self.tubes * math.pi * self.inner_diameter * self.length

    @property
    def outer_area(self) -> float:
        """The outer surface of all tubes, m2."""
        return self.tubes * math.pi * self.outer_diameter * self.length

    @property
    def catalyst_mass(self) -> float:
        """The catalyst in all tubes, kg."""
        return self.bed_density * self.flow_area * self.length

    @property
    def gas_holdup(self) -> float:
        """The gas in all tubes, kmol."""
        return self.gas_density * self.voidage * self.flow_area * self.length
