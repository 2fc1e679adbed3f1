"""Three ways to optimise a flowsheet with a recycle

After Biegler (1987). As a black box, the recycle is converged for every point that the optimiser asks about: a
feasible path. With the recycle torn, the optimiser converges it while it optimises: an infeasible path. Equation
oriented, it sees every equation and exact derivatives, and those give the optimum's sensitivity too.
"""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import minimize

import controlsim as cs
from controlsim import flowsheet as fs
from controlsim.scenarios._flash_loop import flash_loop

DECISIONS = ["pressure", "returned"]
FLOW, PROFIT = 0.05, 100.0  # kmol/s and $/h: the scales that the optimiser works in


def modular(torn: cs.Model, *, converge: bool, tolerance: float) -> tuple[cs.Solution, int, list[float]]:
    """SQP around a simulator that offers only passes. Returns the optimum, the iterations, and each pass's gap."""
    gaps: list[float] = []

    @cache
    def one_pass(*unknowns: float) -> tuple[cs.Solution, cs.Expression]:
        flows = FLOW * np.array(unknowns[2:])
        tear = {"tear.F": flows.sum(), "tear.x": flows / flows.sum()}
        point = cs.steady_state(torn, values={**dict(zip(DECISIONS, unknowns, strict=False)), **tear})
        gap = (point["recycle.F"] * point["recycle.x"] - flows) / FLOW
        gaps.append(np.abs(gap).max())
        return point, gap

    tear = torn.variables["tear.F"].nominal * torn.variables["tear.x"].nominal / FLOW

    def converged(*decisions: float) -> tuple[cs.Solution, cs.Expression]:
        nonlocal tear  # each simulation starts from the one before
        while np.abs((result := one_pass(*decisions, *tear))[1]).max() > 0.01 * tolerance:
            tear = tear + result[1]
        return result

    start = [torn.variables[name].nominal[0] for name in DECISIONS]
    bounds = [(torn.variables[name].lower[0], torn.variables[name].upper[0]) for name in DECISIONS]
    simulate = converged if converge else one_pass
    found = minimize(
        lambda u: -simulate(*u)[0]["profit"] / PROFIT,
        start if converge else [*start, *tear],
        method="SLSQP",
        bounds=bounds if converge else bounds + [(1e-3, None)] * len(tear),
        constraints=[] if converge else {"type": "eq", "fun": lambda u: simulate(*u)[1]},
        options={"ftol": tolerance, "eps": 1e-4},
    )
    if not found.success:
        raise cs.SolveError(f"SQP failed on the flash loop: {found.message}.")
    return simulate(*found.x)[0], found.nit, gaps


def run(*, tolerance: float = 1e-6, new_heat_price: float = 0.033) -> cs.Report:
    plant, torn, rows, paths = flash_loop(), flash_loop(torn=True), {}, {}
    if not 1e-9 <= tolerance <= 1e-2:
        raise cs.ModelError("tolerance must lie between 1e-9 and 0.01.")
    for name, converge in {"Black box": True, "Torn recycle": False}.items():
        point, iterations, paths[name] = modular(torn, converge=converge, tolerance=tolerance)
        rows[name] = [*(point[key] for key in (*DECISIONS, "profit")), iterations, len(paths[name])]
    best = cs.optimize(plant, maximize="profit")
    rows["Equation oriented"] = [*(best[key] for key in (*DECISIONS, "profit")), best.iterations, 0]
    work = pd.DataFrame(rows, index=[*DECISIONS, "profit", "iterations", "passes"]).T.rename_axis("method")

    # The equations are linear in `wilson`, so the step from 0 to 1 is one Newton step towards the other model.
    changes = {"heat_price": new_heat_price, "wilson": 1.0}
    shown = ["returned", "gas.F", "drum.vapour.T", "heater.duty", "profit"]
    slopes, moved = (
        best.sensitivity(list(changes)),
        pd.DataFrame({"optimum": {key: best[key] for key in shown}}),
    )
    for name, value in changes.items():
        again = cs.optimize(plant, maximize="profit", values={name: value})
        moved[f"{name}: predicted"] = moved["optimum"] + slopes.loc[shown, name] * (value - best[name])
        moved[f"{name}: solved again"] = [again[key] for key in shown]

    report = cs.Report()
    report.add_figure("work", passes(paths, best.iterations))
    report.add_figure("sensitivity", tangents(plant, best, slopes))
    report.add_figure("diagram", fs.draw(plant, best))
    report.add_table("work", work, caption="A pass solves every unit once, itself by several Newton steps.")
    report.add_table(
        "sensitivity", moved.rename_axis("variable"), caption="Dearer heat, and Wilson's K-values."
    )
    report.add_results({f"profit, {name.lower()}": work.loc[name, "profit"] for name in rows})
    report.add_results({f"passes, {name.lower()}": len(path) for name, path in paths.items()})
    report.add_results({"iterations, equation oriented": best.iterations})
    report.add_results({f"profit, {column}": moved.loc["profit", column] for column in moved.columns[1:]})
    return report


def passes(paths: dict[str, list[float]], iterations: int) -> Figure:
    figure, axes = plt.subplots(figsize=(8.5, 4.2))
    for name, gaps in paths.items():
        axes.semilogy(
            np.arange(len(gaps)) + 1, gaps, ".-", linewidth=0.8, label=f"{name}: {len(gaps)} passes"
        )
    axes.axvline(iterations, color="C2", label=f"Equation oriented: {iterations} Newton steps in all")
    axes.set(xlabel="Passes through the flowsheet", ylabel="Mismatch in the recycle's flows (relative)")
    axes.set_title("The black box converges the recycle again and again; the others do it once")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def tangents(plant: cs.Model, best: cs.Solution, slopes: pd.DataFrame) -> Figure:
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.8))
    for axes, name, values, words in [
        (panels[0], "heat_price", np.linspace(0.02, 0.045, 7), "Price of heat ($/kWh)"),
        (panels[1], "wilson", np.linspace(0, 1, 7), "From Raoult's law (0) to Wilson's K-values (1)"),
    ]:
        again = [
            cs.optimize(plant, maximize="profit", values={name: v}, start=best)["returned"] for v in values
        ]
        axes.plot(values, best["returned"] + slopes.loc["returned", name] * (values - best[name]), color="C2")
        axes.plot(values, again, "ko", markersize=4)
        axes.set(xlabel=words, ylabel="Best share of the liquid sent back")
    panels[0].legend(["Predicted from one optimum", "Solved again"])
    return figure
