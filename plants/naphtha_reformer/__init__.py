"""The catalytic naphtha reformer of Lid (2007), with the kinetics of Smith (1959) calibrated to it."""

from controlsim.plants.naphtha_reformer import published
from controlsim.plants.naphtha_reformer.calibration import calibrate
from controlsim.plants.naphtha_reformer.model import naphtha_reformer
from controlsim.plants.naphtha_reformer.parameters import Parameters
from controlsim.plants.naphtha_reformer.published import LIMITS, MEASURED

__all__ = ["LIMITS", "MEASURED", "Parameters", "calibrate", "naphtha_reformer", "published"]
