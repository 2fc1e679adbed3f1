"""The model beside the measurements, and the fit of the firebox to plant A."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import controlsim as cs
from controlsim.plants.steam_reformer.measured import HOUR, PLANTS, SKIN_POSITIONS, UNCERTAINTIES
from controlsim.plants.steam_reformer.model import steam_reformer
from controlsim.plants.steam_reformer.parameters import Parameters

FITTED = {"exchange_ratio": 0.75, "flame_share": 0.1, "loss_share": 0.02}  # with their first guesses


def cell_centres(cells: int) -> NDArray[np.float64]:
    """The distance of each cell from the top, m."""
    return (np.arange(cells) + 0.5) * Parameters.length / cells


def readings(point: Mapping[str, Any]) -> dict[str, float]:
    """What the plant's instruments would read at a steady state, in the units of `MeasuredPlant.readings`."""
    centres = cell_centres(len(point["skin"]))
    return {
        **{name: point[name] for name in ("outlet_temperature", "outlet_pressure", "flue_temperature")},
        "outlet_flow": HOUR * point["flow"][-1],
        **{gas: 100 * point[f"y_{gas}"][-1] for gas in ("H2", "CH4", "H2O", "CO", "CO2")},
        **{name: float(np.interp(depth, centres, point["skin"])) for name, depth in SKIN_POSITIONS.items()},
    }


def fit_firebox(*, cells: int = 10, kinetics: str = "xu-froment") -> Parameters:
    """The three firebox parameters that best match plant A's readings, each weighted by its uncertainty."""
    from scipy.optimize import least_squares

    def trial(values: NDArray[np.float64]) -> Parameters:
        changes: dict[str, Any] = dict(zip(FITTED, values.tolist(), strict=True))
        return replace(Parameters(), **changes)

    def misses(values: NDArray[np.float64]) -> list[float]:
        found = readings(
            cs.steady_state(steam_reformer(cells=cells, kinetics=kinetics, parameters=trial(values)))
        )
        return [(found[name] - PLANTS["A"].readings[name]) / sigma for name, sigma in UNCERTAINTIES.items()]

    fit = least_squares(
        misses, list(FITTED.values()), x_scale=list(FITTED.values()), diff_step=1e-5, ftol=1e-6
    )
    if not fit.success:
        raise cs.SolveError(f"The firebox cannot be fitted to plant A with {cells} cells: {fit.message}")
    return trial(fit.x)
