"""The reformer's constants, and where each comes from."""

from dataclasses import dataclass

import controlsim as cs


@dataclass(frozen=True)
class Parameters:
    """Published means by Lid (2007). What `calibrate` fits to his simulated case is marked as fitted."""

    catalyst: float = 60_000.0  # kg; chosen, as only its product with the rate factors matters
    catalyst_split: tuple[float, float, float, float] = (1, 1, 2, 3)  # published
    rate_factors: tuple[float, float, float] = (2.694, 40.83, 0.1237)  # on Smith's three rates; fitted
    dehydrogenation_heat: float = 236_500.0  # kJ/kmol; fitted, and 15 % above the tables' 205 200
    paraffin_octane: float = 42.49  # fitted; it stands for a mixture of normal and branched paraffins
    bed_resistance: float = 0.006323  # bar/(m3/s)2, of each bed with its heater; fitted
    exchanger_area: float = 4892.0  # m2; fitted
    cooler_area: float = 1723.0  # m2; fitted
    exchanger_coefficient: float = 0.56  # kW/(m2 K); published, as is all below
    cooler_coefficient: float = 0.20  # kW/(m2 K)
    compressor_efficiency: float = 0.75
    water_flow: float = 324.27  # t/h, which is 5 kmol/s
    water_temperature: float = 288.0  # K
    feed_price: float = 60.0  # $/t
    reformate_price: float = 100.0  # $/t
    gas_price: float = 50.0  # $/t of net gas, its hydrogen included
    energy_price: float = 0.015  # $/kWh, for the heaters and the compressor

    def __post_init__(self) -> None:
        if len(self.catalyst_split) != 4 or not all(share > 0 for share in self.catalyst_split):
            raise cs.ModelError(f"catalyst_split must be four positive shares, not {self.catalyst_split!r}.")
        if len(self.rate_factors) != 3:
            raise cs.ModelError(
                "rate_factors must be three numbers, for dehydrogenation, ring opening and cracking, "
                f"not {self.rate_factors!r}."
            )
