"""A municipal waste incinerator, after Manca, Rovaglio, Pazzaglia and Serafini (1998).

Equation numbers in this package are those of Manca's course notes, *Continuous Optimization*.
"""

from controlsim.plants.incinerator.boiler import Boiler
from controlsim.plants.incinerator.calibration import calibrate
from controlsim.plants.incinerator.cleaning import Cleaning
from controlsim.plants.incinerator.furnace import Furnace
from controlsim.plants.incinerator.grate import Grate
from controlsim.plants.incinerator.limits import (
    LEGAL_LIMITS,
    LIMITS,
    PROCESS_LIMITS,
    PUBLISHED_INITIAL,
    PUBLISHED_OPTIMUM,
)
from controlsim.plants.incinerator.plant import incinerator
from controlsim.plants.incinerator.walls import Wall
from controlsim.plants.incinerator.waste import Waste

__all__ = [
    "LEGAL_LIMITS",
    "LIMITS",
    "PROCESS_LIMITS",
    "PUBLISHED_INITIAL",
    "PUBLISHED_OPTIMUM",
    "Boiler",
    "Cleaning",
    "Furnace",
    "Grate",
    "Wall",
    "Waste",
    "calibrate",
    "incinerator",
]
