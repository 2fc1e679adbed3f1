"""A flash loop with recycle, after the one that Biegler (1987) sketches. Its numbers are chosen.

Part of the drum's liquid is heated and sent back, and that heat boils propane off. A low pressure separates better
and takes less heat, but the vapour must then be compressed further.
"""

import controlsim as cs
from controlsim import flowsheet as fs
from controlsim.plants.flash_process import BUTANE, PENTANE, PROPANE

# Critical temperature (K), critical pressure (bar) and acentric factor, from the chemicals package.
CRITICAL = [(369.89, 42.512, 0.1521), (425.125, 37.96, 0.201), (469.7, 33.675, 0.251)]
VAPOUR_PRICES = {"propane": 4.0, "butane": -1.0, "pentane": -4.0}  # $/kmol, over their worth in the liquid
HEAT_PRICE, POWER_PRICE = 0.03, 0.15  # $/kWh


def wilson(liquid: fs.Stream) -> list[cs.Expression]:
    """Wilson's K-values from critical constants: a second model of the same equilibrium."""
    return [Pc / liquid.P * cs.exp(5.373 * (1 + omega) * (1 - Tc / liquid.T)) for Tc, Pc, omega in CRITICAL]


def flash_loop(*, torn: bool = False) -> cs.Model:
    """If `torn`, the recycle enters as the feed `tear` and leaves as `recycle`, so that one solve is one pass."""
    sheet = fs.Flowsheet("flash loop", [PROPANE, BUTANE, PENTANE])
    pressure = sheet.input("pressure", 3.0, unit="bar", bounds=(1.5, 4), label="drum pressure")
    returned = sheet.input("returned", 0.6, bounds=(0.2, 0.8), label="share of the liquid sent back")
    heat_price = sheet.parameter("heat_price", HEAT_PRICE, unit="$/kWh")
    blend = sheet.parameter("wilson", 0.0, label="0 for Raoult's law, 1 for Wilson's K-values")

    def k_values(liquid: fs.Stream) -> list[cs.Expression]:
        return [(1 - blend) * liquid.K[i] + blend * other for i, other in enumerate(wilson(liquid))]

    feed = sheet.feed("feed", flow=0.1, temperature=295, pressure=20, composition=(0.35, 0.3, 0.35))
    declare = sheet.feed if torn else sheet.recycle
    back = declare("tear" if torn else "recycle", flow=0.1, temperature=350, composition=(0.2, 0.3, 0.5))
    mixed = fs.mixer("mixer", [feed, back])
    vapour, liquid = fs.flash("drum", mixed, pressure=pressure, k_values=k_values)
    gas = fs.compressor("compressor", vapour, pressure=16, outlet="gas")
    liquid, _ = fs.splitter("splitter", liquid, fractions=returned, outlets=(None, "bottoms"))
    fs.heater("heater", liquid, temperature=350, outlet="recycle" if torn else back)

    sales = 3600 * gas.F * sum(price * gas[name] for name, price in VAPOUR_PRICES.items())
    costs = heat_price * sheet["heater.duty"] + POWER_PRICE * sheet["compressor.work"]
    sheet.output("profit", sales - costs, unit="$/h")
    return sheet.build()
