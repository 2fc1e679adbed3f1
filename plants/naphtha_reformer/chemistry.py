"""The five lumps, the four reactions of Smith (1959), and the octane number."""

import controlsim as cs
from controlsim import flowsheet as fs
from controlsim.plants._heat_capacity import ideal_gas_cp

ATMOSPHERE = 1.01325  # bar

# Heat capacities are from Poling et al. (2001), latent heats from NIST, enthalpies of formation from the CRC
# tables, and Antoine constants from the first two.
HYDROGEN = fs.Component(
    "hydrogen",
    molar_mass=2.016,
    liquid_cp=28.8,  # the little that dissolves keeps the enthalpy of the gas
    vapour_cp=ideal_gas_cp(2.883, 3.681, -0.772, 0.692, -0.213),
    latent_heat=0,
    antoine=(3.54314, 99.395, 7.726),
    formation_enthalpy=0,
)
# Half propane and half butane, which conserves mass when a C7 cracks in two. It is as volatile as the gas of
# Lid (2007): propane's curve, raised to the mean of ethane, propane and butane at 294 K.
GAS = fs.Component(
    "gas",
    molar_mass=51.11,
    liquid_cp=131.4,
    vapour_cp=ideal_gas_cp(4.697, 5.334, 7.034, -9.232, 3.607),
    latent_heat=19300,
    antoine=(4.801, 1149.36, 24.906),
    formation_enthalpy=-115200,
)
PARAFFINS = fs.Component(  # n-heptane
    "paraffins",
    molar_mass=100.204,
    liquid_cp=225.0,
    vapour_cp=ideal_gas_cp(9.634, 4.156, 15.494, -20.066, 7.770),
    latent_heat=36000,
    antoine=(4.02023, 1263.909, -56.718),
    formation_enthalpy=-187600,
)
# It boils as cycloheptane, as in Lid (2007), but has the heat capacities and the enthalpy of formation of
# methylcyclohexane, which agree with the slope of Smith's equilibrium constant.
NAPHTHENES = fs.Component(
    "naphthenes",
    molar_mass=98.188,
    liquid_cp=184.5,
    vapour_cp=ideal_gas_cp(3.148, 18.438, 13.624, -18.793, 7.364),
    latent_heat=38500,
    antoine=(3.9771, 1330.402, -56.946),
    formation_enthalpy=-154700,
)
AROMATICS = fs.Component(  # toluene
    "aromatics",
    molar_mass=92.14,
    liquid_cp=157.3,
    vapour_cp=ideal_gas_cp(3.866, 3.558, 13.356, -18.659, 7.690),
    latent_heat=37000,
    antoine=(4.05043, 1327.62, -55.525),
    formation_enthalpy=50500,
)
LUMPS = (HYDROGEN, GAS, PARAFFINS, NAPHTHENES, AROMATICS)
WATER = fs.Component("water", molar_mass=18.015, liquid_cp=75.3)


def smith(a: float, b: float, stream: fs.Stream) -> cs.Expression:
    """A constant in Smith's form, with the temperature in degrees Rankine."""
    return cs.exp(a - b / (1.8 * stream.T))


def partial_pressures(stream: fs.Stream) -> list[cs.Expression]:
    """Of hydrogen, paraffins, naphthenes and aromatics, in atm."""
    return [stream[c.name] * stream.P / ATMOSPHERE for c in (HYDROGEN, PARAFFINS, NAPHTHENES, AROMATICS)]


def dehydrogenation(stream: fs.Stream) -> cs.Expression:
    """N = A + 3 H2, in kmol/h for each kg of catalyst, as are the other rates."""
    H, _, N, A = partial_pressures(stream)
    return smith(23.21, 34750, stream) * (N - A * H**3 / smith(46.15, 46045, stream))


def ring_opening(stream: fs.Stream) -> cs.Expression:
    """N + H2 = P. It runs backwards once the naphthenes are used up, and so turns paraffins into aromatics."""
    H, P, N, _ = partial_pressures(stream)
    return smith(35.98, 59600, stream) * (N * H - P / smith(-7.12, -8000, stream))


def cracking(stream: fs.Stream, lump: str) -> cs.Expression:
    """N + 2 H2 -> 2 G, or P + H2 -> 2 G."""
    return smith(42.97, 62300, stream) * stream[lump]


def reactions(factors: cs.Expression, heat: cs.Expression) -> list[fs.Reaction]:
    """The four reactions, in kmol/s for each kg of catalyst.

    Args:
        factors: What multiplies Smith's rates of dehydrogenation, of ring opening and of cracking.
        heat: Of dehydrogenation at 298.15 K, in kJ/kmol. The other heats follow from the enthalpies of formation.
    """
    k = factors / 3600
    return [
        fs.Reaction(
            {"naphthenes": -1, "aromatics": 1, "hydrogen": 3}, lambda s: k[0] * dehydrogenation(s), heat=heat
        ),
        fs.Reaction({"naphthenes": -1, "hydrogen": -1, "paraffins": 1}, lambda s: k[1] * ring_opening(s)),
        fs.Reaction({"naphthenes": -1, "hydrogen": -2, "gas": 2}, lambda s: k[2] * cracking(s, "naphthenes")),
        fs.Reaction({"paraffins": -1, "hydrogen": -1, "gas": 2}, lambda s: k[2] * cracking(s, "paraffins")),
    ]


def octane_number(liquid: fs.Stream, paraffin_octane: cs.Expression) -> cs.Expression:
    """The research octane number, blended by moles once the dissolved gases are stripped off."""
    numbers = {"paraffins": paraffin_octane, "naphthenes": 74.8, "aromatics": 120.1}
    return sum(ron * liquid[lump] for lump, ron in numbers.items()) / sum(liquid[lump] for lump in numbers)
