"""Where the fitted numbers come from: Manca's initial point, and five chosen design values."""

import casadi as ca

import controlsim as cs
from controlsim.plants.incinerator.limits import PUBLISHED_INITIAL

_TOTAL_AIR = "total_primary_air"
_DESIGN = {
    "steam_temperature": 400.0,
    "economiser_temperature": 230.0,
    "boiler_gas_temperature[2]": 220.0,
    "raw_nox": 400.0,
    "coverage": 0.5,
}

# Each unknown beside the value that says most about it. They are all solved for together.
FITTED = {
    "heating_value": "steam",
    "secondary_air": "oxygen",
    "particle_size": "unburnt",
    "pore_size": "pressure_drop[0]",
    **{f"primary_air[{i}]": f"pressure_drop[{i}]" for i in (1, 2, 3)},
    "primary_air[0]": _TOTAL_AIR,
    "exchanger_conductance": "denox_temperature",
    "hcl_transfer_units": "stack_hcl",
    "so2_transfer_units": "stack_so2",
    "catalyst_activity": "stack_nox",
    "superheater_conductance": "steam_temperature",
    "radiant_area": "economiser_temperature",
    "economiser_conductance": "boiler_gas_temperature[2]",
    "nitrogen_yield": "raw_nox",
    "ammonia": "coverage",
}


def calibrate(model: cs.Model) -> cs.Model:
    """A copy of an incinerator that is at rest at Manca's initial point.

    Use it after changing a chosen parameter, as in `calibrate(incinerator(grate=Grate(width=3.0)))`.
    The primary air keeps the model's total, and is split anew.
    """
    fitting = model.with_values({})
    fitting.output(_TOTAL_AIR, ca.sum1(fitting["primary_air"]), unit="Nm3/h")
    total = {_TOTAL_AIR: float(model.variables["primary_air"].nominal.sum())}
    point = cs.steady_state(fitting, values={**PUBLISHED_INITIAL, **_DESIGN, **total}, free=list(FITTED))
    computed = {name for name, variable in fitting.variables.items() if variable.kind == "output"}
    unset = {"moisture", "chlorine", "sulphur"}
    return model.with_values({name: point[name] for name in point if name not in computed | unset})
