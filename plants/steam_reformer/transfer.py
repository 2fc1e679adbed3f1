"""Friction in the bed, and the way of the heat from the flames to the gas. Units are kW, K, m, kg and bar."""

import math

import numpy as np
from numpy.typing import NDArray

import controlsim as cs
from controlsim.plants.steam_reformer.parameters import Parameters
from controlsim.plants.steam_reformer.thermochemistry import GAS_CONSTANT

STEFAN_BOLTZMANN = 5.670374e-11  # kW/(m2 K4)

# Plant A's gas at the inlet and at the outlet, computed with GRI-Mech 3.0
_VISCOSITY = (3.04e-5, 3.87e-5)  # Pa s
_CONDUCTIVITY = (0.110e-3, 0.226e-3)  # kW/(m K)
_OUTLET_HYDROGEN = 0.458  # mole fraction; the inlet has next to none


def pressure_gradient(
    p: Parameters,
    mass_flux: cs.Expression,
    molar_mass: cs.Expression,
    temperature: cs.Expression,
    pressure: cs.Expression,
) -> cs.Expression:
    """Ergun's equation, bar/m. Its viscous term is 2 % of the whole, so a mean viscosity will do."""
    solid = 1 - p.voidage
    drag = 1.75 * mass_flux + 150 * solid * sum(_VISCOSITY) / 2 / p.pellet_diameter
    resistance = 1e-5 * solid / (p.voidage**3 * p.pellet_diameter) * drag  # bar/m for each m/s
    return resistance * (1e-2 * GAS_CONSTANT * mass_flux) * (temperature / (molar_mass * pressure))


def film_coefficient(p: Parameters, mass_flux: cs.Expression, hydrogen: cs.Expression) -> cs.Expression:
    """Leva and Grummer's coefficient from wall to bed, kW/(m2 K).

    The gas enters as conductivity / viscosity^0.9, in which temperature nearly cancels. So that group is taken
    as linear in the mole fraction of hydrogen.
    """
    inlet, outlet = (k / mu**0.9 for k, mu in zip(_CONDUCTIVITY, _VISCOSITY, strict=True))
    gas = inlet + (outlet - inlet) / _OUTLET_HYDROGEN * hydrogen
    bed = p.film_factor * 0.813 / p.inner_diameter * math.exp(-6 * p.pellet_diameter / p.inner_diameter)
    return bed * (p.pellet_diameter * mass_flux) ** 0.9 * gas


def wall_capacities(p: Parameters, layers: int) -> NDArray[np.float64]:
    """The heat capacity of each layer of all tubes, from the inside out, kJ/K.

    The first and the last layer are half as thick as the others, and have the temperatures of the two surfaces.
    """
    nodes = np.linspace(p.inner_diameter, p.outer_diameter, layers)
    faces = np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
    return p.metal_density * p.metal_heat_capacity * p.tubes * p.length * math.pi / 4 * np.diff(faces**2)


def wall_conductances(p: Parameters, layers: int) -> NDArray[np.float64]:
    """The conductance of all tubes from each layer to the next, kW/K."""
    nodes = np.linspace(p.inner_diameter, p.outer_diameter, layers)
    return 2 * math.pi * p.metal_conductivity * p.tubes * p.length / np.diff(np.log(nodes))


def gas_radiation(p: Parameters, flue: cs.Expression, skin: cs.Expression) -> cs.Expression:
    """Hottel's well-stirred firebox: the flux on the tubes' outer surface, kW/m2."""
    return p.exchange_ratio * STEFAN_BOLTZMANN * (flue**4 - skin**4)


def flame_profile(p: Parameters, cells: int) -> NDArray[np.float64]:
    """The share of the flames' own radiation that each cell gets: a parabola over the length of a flame."""
    along = np.minimum(np.linspace(0, p.length, cells + 1) / min(p.flame_length, p.length), 1)
    shares: NDArray[np.float64] = np.diff(along**2 * (3 - 2 * along))
    return shares
