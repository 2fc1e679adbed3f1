"""The incinerator's MPC step on each solver, its steady-state optimum, and its simulation, in CPU time.

The MPC is that of the scenario `incinerator-mpc-vs-pi`: 12 inputs, 5 moves each, 24 samples, and an EKF whose time
is included. Every solver is given the same readings, which start as a wet load arrives.
"""

import sys
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np

import controlsim as cs
from controlsim.plants.incinerator import LIMITS
from controlsim.scenarios import incinerator_mpc_vs_pi as scenario

SLOWEST_STEP = 0.3  # s


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = process_time()
    result = call(*arguments)
    return process_time() - began, result


def replay(model: cs.Model, run: cs.Run, solver: str, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The CPU time and the waste feed of each step but the first, which sets the solver up."""
    mpc, rows = scenario.predictive(model, solver), []
    inputs = {name: v.nominal for name, v in model.variables.items() if v.kind == "input"}
    for k in range(steps + 1):
        readings = {name: run.measured[name][k] for name in model.sensors}
        seconds, moves = timed(mpc.step, float(run.time[k]), readings | inputs, scenario.SETPOINTS)
        if mpc.last_step.status != "ok":
            sys.exit(f"{solver} failed at step {k}: {mpc.last_step.message}")
        rows.append((seconds, moves["waste"]))
        inputs = {name: run[name][k] for name in inputs}
    return tuple(np.array(rows[1:]).T)


def main() -> None:
    build, plant = timed(cs.plants.incinerator)
    cold, best = timed(lambda: cs.optimize(plant, maximize="profit", limits=LIMITS))
    wetter = {"moisture": 29.0}
    warm, _ = timed(lambda: cs.optimize(plant, maximize="profit", limits=LIMITS, values=wetter, start=best))
    day, _ = timed(lambda: cs.simulate(plant, duration=1440, dt=1, values=wetter))
    print(f"Building the plant {build:.2f} s; a day in steps of a minute {day:.2f} s")
    print(f"The optimum {1000 * cold:.0f} ms with set-up; again for a wetter waste {1000 * warm:.0f} ms\n")

    model = scenario.operating_plant()
    values = {"moisture": cs.ramps({0: 28.5, 5: 35.5})}
    loop = {"controller": scenario.predictive(model), "setpoints": scenario.SETPOINTS}
    run = cs.simulate(model, duration=40, dt=1, values=values, noise=True, **loop)
    results = {
        solver: replay(model, run, solver, steps)
        for solver, steps in {"sqp": 40, "rti": 40, "ipopt": 8}.items()
    }
    print(f"{'solver':8}{'mean, ms':>10}{'worst, ms':>11}{'against SQP':>13}{'feed differs by, kg/h':>23}")
    for solver, (seconds, feed) in results.items():
        ours, our_feed = (column[: seconds.size] for column in results["sqp"])
        print(
            f"{solver:8}{1000 * seconds.mean():10.0f}{1000 * seconds.max():11.0f}"
            f"{seconds.mean() / ours.mean():13.1f}{np.abs(feed - our_feed).max():23.2f}"
        )
    if results["sqp"][0].max() > SLOWEST_STEP:
        sys.exit(f"A step of the SQP took more than {SLOWEST_STEP} s.")


if __name__ == "__main__":
    main()
