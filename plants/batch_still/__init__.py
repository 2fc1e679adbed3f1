"""Batch distillation, tray by tray: the column, its mixtures, a recipe and a measured run."""

from controlsim.plants.batch_still.column import Column, batch_still
from controlsim.plants.batch_still.laboratory import UNKNOWN_RANGES, laboratory_column, laboratory_run
from controlsim.plants.batch_still.mixtures import ETHANOL, METHANOL, ConstantVolatility, Liquid, Raoult
from controlsim.plants.batch_still.recipes import binary_recipe

__all__ = [
    "ETHANOL",
    "METHANOL",
    "UNKNOWN_RANGES",
    "Column",
    "ConstantVolatility",
    "Liquid",
    "Raoult",
    "batch_still",
    "binary_recipe",
    "laboratory_column",
    "laboratory_run",
]
