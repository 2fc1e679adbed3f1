"""What the scenarios on the naphtha reformer share."""

from collections.abc import Mapping

import pandas as pd

import controlsim as cs
from controlsim.plants.naphtha_reformer import MEASURED, published

ESTIMATED = ["activity", "exchanger_coefficient", "cooler_coefficient", "compressor.efficiency"]
FEED = ["feed_temperature", "feed_naphthenes", "feed_aromatics"]


def reconciled(plant: cs.Model, activity_sigma: float = 0.3) -> cs.Expression:
    """Fit the plant to the readings, less the three that Lid found faulty.

    The rest say little about some of the activities, so each is also taken to be 1 within `activity_sigma`.
    """
    readings = {name: value for name, value in MEASURED.items() if name not in published.GROSS_ERRORS}
    return cs.reconcile(
        plant, measured=readings | {"activity": 1.0}, sigma={"activity": activity_sigma}, estimate=ESTIMATED
    )


def words(plant: cs.Model, name: str) -> str:
    """Such as `Heater duty 1 (MW)` for `duty[0]`."""
    base, _, place = name.removesuffix("]").partition("[")
    variable = plant.variables[base]
    title = variable.label[0].upper() + variable.label[1:] + (f" {int(place) + 1}" if place else "")
    return f"{title} ({variable.unit})" if variable.unit else title


def beside(plant: cs.Model, solution: cs.Solution, theirs: Mapping[str, float]) -> pd.DataFrame:
    """Each published value beside this model's."""
    rows = {words(plant, name): (solution[name], value) for name, value in theirs.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["here", "Lid (2007)"])
    table["difference"] = table["here"] - table["Lid (2007)"]
    return table.round(3).rename_axis("quantity")
