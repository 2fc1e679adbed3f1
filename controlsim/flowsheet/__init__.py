"""Streams and unit models that build an ordinary `Model`."""

from controlsim.flowsheet.components import Component
from controlsim.flowsheet.heat import cooler, exchanger, heater
from controlsim.flowsheet.piping import compressor, mixer, splitter, valve
from controlsim.flowsheet.reaction import Reaction, reactor
from controlsim.flowsheet.separation import flash, separator
from controlsim.flowsheet.sheet import Flowsheet
from controlsim.flowsheet.streams import Stream
from controlsim.flowsheet.unit import Unit

__all__ = [
    "Component",
    "Flowsheet",
    "Reaction",
    "Stream",
    "Unit",
    "compressor",
    "cooler",
    "exchanger",
    "flash",
    "heater",
    "mixer",
    "reactor",
    "separator",
    "splitter",
    "valve",
]
