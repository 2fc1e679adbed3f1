"""A top-fired steam methane reformer: Manca's dynamic model, sized as the plant of Latham (2008)."""

from controlsim.plants.steam_reformer.measured import PLANTS, MeasuredPlant
from controlsim.plants.steam_reformer.model import steam_reformer
from controlsim.plants.steam_reformer.parameters import Parameters

__all__ = ["PLANTS", "MeasuredPlant", "Parameters", "steam_reformer"]
