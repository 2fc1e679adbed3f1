"""The flash process with feed preheating of Lid and Skogestad (2008).

The feed is warmed by the liquid product, heated, and flashed. The authors print their results but not all of
their data, so "inferred" below means worked back from those results. The vapour pressures are used far outside
their range: this is a numerical benchmark, not a real drum.
"""

from dataclasses import dataclass

import controlsim as cs
from controlsim import flowsheet as fs
from controlsim.plants._heat_capacity import ideal_gas_cp

# The Antoine constants are NIST's, and the liquid heat capacities inferred. The latent heats are NIST's less
# 200 kJ/kmol, the one constant that is fitted to the published results.
PROPANE = fs.Component(
    "propane",
    molar_mass=44.096,
    liquid_cp=119.6,
    vapour_cp=ideal_gas_cp(3.847, 5.131, 6.011, -7.893, 3.079),
    latent_heat=16050,
    antoine=(4.53678, 1149.36, 24.906),
)
BUTANE = fs.Component(
    "butane",
    molar_mass=58.122,
    liquid_cp=132.42,
    vapour_cp=ideal_gas_cp(5.547, 5.536, 8.057, -10.571, 4.134),
    latent_heat=22200,
    antoine=(3.85002, 909.65, -36.146),
)
PENTANE = fs.Component(
    "pentane",
    molar_mass=72.149,
    liquid_cp=168.6,
    vapour_cp=ideal_gas_cp(7.554, -0.368, 11.846, -14.939, 5.753),
    latent_heat=26300,
    antoine=(3.9892, 1070.617, -40.454),
)

# The published problems. The simulation has a feed of its own, which is inferred.
SIMULATION = {"x1": (0.35, 0.30, 0.35), "F1": 0.25, "T1": 280.0, "T3": 480.0, "P4": 31.5, "U": 0.015}
LIMITS = {"F1": (None, 0.3), "P4": (28, 40), "Q": (None, 5500), "T3": (None, 485), "x6[0]": (None, 0.2)}
SIGMA = {
    "F1": 0.025, "T1": 0.25, "T2": 0.25, "T3": 0.25, "F4": 0.025,
    "P4": 0.5, "T5": 0.25, "x6[0]": 0.005, "F6": 0.025, "T6": 0.25,
}  # fmt: skip
MEASURED = {
    "F1": 0.20, "T1": 289.92, "T2": 308.06, "T3": 474.53, "F4": 0.11,
    "P4": 31.45, "T5": 418.29, "x6[0]": 0.15, "F6": 0.10, "T6": 383.90,
}  # fmt: skip
# The published starting point. The streams 5 and 6 share their flow and composition, 4 and 5 their temperature.
# A start sets disturbances too, so optimise from it with values={"T1": 289.97}.
START = {
    "F1": 0.2, "T1": 280.0, "T2": 320.0, "T3": 370.0, "F4": 0.1, "P4": 30.0, "T4": 400.0, "T5": 400.0,
    "x5[0]": 0.2, "F5": 0.2, "T6": 380.0, "U": 0.01, "heater.duty": 2000.0,
}  # fmt: skip


@dataclass(frozen=True)
class Parameters:
    """The nominal point is the published reconciled one."""

    composition: tuple[float, float, float] = (0.30, 0.30, 0.40)  # mole fractions; inferred
    area: float = 500.0  # m2; inferred
    heat_transfer: float = 0.010332  # kW/(m2 K); published as 0.010, further digits inferred
    feed_price: float = 100.0  # $/kmol; published, as are the other prices
    vapour_price: float = 50.0  # $/kmol
    liquid_price: float = 200.0  # $/kmol
    heat_price: float = 0.001  # $/kJ


def flash_process(*, parameters: Parameters = Parameters()) -> cs.Model:
    """Propane, butane and pentane through an exchanger, a heater and a flash drum.

    The inputs are `F1`, `T3` and `P4`, the disturbance is `T1`, and the parameters are `x1` and `U`. `Q` is the
    heater's duty and `J` the cost to minimise.
    """
    p = parameters
    sheet = fs.Flowsheet("flash process", [PROPANE, BUTANE, PENTANE])
    F1 = sheet.input("F1", 0.2033, bounds=(0.01, 1), label="feed flow")
    T3 = sheet.input("T3", 474.51, bounds=(250, 700), label="heater outlet temperature")
    P4 = sheet.input("P4", 30.22, bounds=(5, 60), label="drum pressure")
    T1 = sheet.disturbance("T1", 289.97, bounds=(150, 450), label="feed temperature")
    U = sheet.parameter(
        "U", p.heat_transfer, unit="kW/(m2 K)", bounds=(0, None), label="heat-transfer coefficient"
    )

    feed = sheet.feed(1, flow=F1, temperature=T1, pressure=P4, composition=p.composition)
    liquid = sheet.recycle(5)
    product, warm = fs.exchanger("exchanger", hot=liquid, cold=feed, ua=U * p.area, outlets=(6, 2))
    hot = fs.heater("heater", warm, temperature=T3, outlet=3)
    vapour, _ = fs.flash("drum", hot, outlets=(4, liquid))

    Q = sheet.output("Q", sheet["heater.duty"], unit="kW", label="heater duty")
    sales = p.vapour_price * vapour.F + p.liquid_price * product.F
    sheet.output("J", p.feed_price * feed.F + p.heat_price * Q - sales, unit="$/s", scale=10, label="cost")
    for name, sigma in SIGMA.items():
        sheet.sensor(name, sigma)
    return sheet.build()
