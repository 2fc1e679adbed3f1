"""The plant's limits, and the two operating points that Manca published."""

from collections.abc import Mapping
from typing import Any

LEGAL_LIMITS: Mapping[str, tuple[Any, Any]] = {
    "oxygen": (7.0, None),
    "stack_hcl": (None, 10.0),
    "stack_so2": (None, 50.0),
    "stack_nox": (None, 25.0),
    # Manca names the next two without their values. These are the usual European ones, as are the last two.
    "afterburner_temperature": (850.0, None),
    "stack_nh3": (None, 10.0),
    "stack_co": (None, 100.0),
    "residence_time": (2.0, None),
}

PROCESS_LIMITS: Mapping[str, tuple[Any, Any]] = {
    "pressure_drop[0]": (55.0, 75.0),
    "pressure_drop[1]": (45.0, 65.0),
    "pressure_drop[2]": (25.0, 45.0),
    "pressure_drop[3]": (10.0, 25.0),
    "oxygen": (None, 10.0),
    "denox_temperature": (295.0, 310.0),
    "steam": (15.0, 21.0),
    "unburnt": (None, 15.0),
    # Chosen: Manca names the first two without their values. Ash fuses between 1100 and 1200 °C.
    "furnace_temperature": (850.0, 1150.0),
    "burning_difference": (-1500.0, 1500.0),  # a round figure that admits both published points
    "draught": (2.0, None),
}

LIMITS: Mapping[str, tuple[Any, Any]] = {**PROCESS_LIMITS, **LEGAL_LIMITS, "oxygen": (7.0, 10.0)}

_PUBLISHED = {
    "waste": (5307.524, 6031.404),
    "roller_speed[0]": (0.05465818, 0.07811134),
    "roller_speed[1]": (0.07363241, 0.07541323),
    "roller_speed[2]": (0.07366168, 0.07092959),
    "roller_speed[3]": (0.06911036, 0.06601541),
    "denox_methane": (164.7897, 168.6429),
    "pressure_drop[0]": (78.102, 61.455),
    "pressure_drop[1]": (50.640, 56.641),
    "pressure_drop[2]": (30.424, 36.934),
    "pressure_drop[3]": (15.295, 18.612),
    "oxygen": (10.765, 9.5163),
    "denox_temperature": (291.64, 294.90),
    # In the optimised point's listing the labels of these five are garbled. They are assigned by order and size.
    "steam": (18.150, 20.989),
    "unburnt": (1.4154, 2.2035),
    "stack_hcl": (0.95055, 1.0763),
    "stack_so2": (4.7685, 5.3944),
    "stack_nox": (24.756, 24.901),
}
PUBLISHED_INITIAL: Mapping[str, float] = {name: pair[0] for name, pair in _PUBLISHED.items()}
PUBLISHED_OPTIMUM: Mapping[str, float] = {name: pair[1] for name, pair in _PUBLISHED.items()}
