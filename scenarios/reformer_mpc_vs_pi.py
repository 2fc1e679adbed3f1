"""MPC against PI control of the steam reformer

Fuel and steam must hold the outlet temperature and the hydrogen flow, and each moves both. The test has a step in
each setpoint, two steps in the feed and one in its temperature. The sensors are noisy, and the plant has older
catalyst, dirtier tubes and leaner fuel than the MPC's model.
"""

import pandas as pd

import controlsim as cs
from controlsim.scenarios import _reformer_pi as pi
from controlsim.scenarios import _reformer_test as test

KNOWLEDGE = """
Both controllers act every 30 s, on the same noisy readings of outlet temperature and hydrogen, and neither sees a
setpoint change coming.

The MPC also has the plant's equations, though with the wrong parameters. It reads the feed, the inlet temperature,
the hottest skin temperature and the steam-to-carbon ratio, and keeps the last two within their limits. The feed steps
fall on samples, so it sees each at once. It does not know the plant's states.

The PI loops have no model, no feedforward and no limits. Their advantage is that both pairings were tuned on
this very test, noise and mismatch included, for the lowest score. The figure shows the better pairing. The score
is the sum of the two IAEs, each divided by its setpoint step.
"""


def run(
    *,
    prediction_horizon: int = 20,
    control_horizon: int = 5,
    move_weight: float = 10.0,
    solver: str = "auto",
    noise: bool = True,
    seed: int = 0,
    cells: int = 10,
    retune: bool = False,
) -> cs.Report:
    model = cs.plants.steam_reformer(cells=cells)
    mpc = test.mpc(
        model,
        prediction_horizon=prediction_horizon,
        control_horizon=control_horizon,
        move_weight=move_weight,
        solver=solver,
    )
    settings = {pairing: pi.tune(model, pairing) for pairing in pi.PAIRINGS} if retune else pi.TUNED
    paired = {
        pairing: test.closed_loop(model, pi.loops(pairing, **settings[pairing]), noise=noise, seed=seed)
        for pairing in pi.PAIRINGS
    }
    runs = {
        "MPC": test.closed_loop(model, mpc, noise=noise, seed=seed),
        "PI": min(paired.values(), key=test.score),
    }
    comparison = cs.compare(runs)

    report = cs.Report()
    report.add_figure("Closed loop", comparison.plot(time_unit="min"))
    report.add_text(KNOWLEDGE, heading="What each controller knows")
    report.add_table(
        "Measures",
        comparison.to_frame().T,
        caption="Of the true outputs, with times in seconds. Overshoot (%) and settling time run on through the "
        "disturbances that follow a setpoint step.",
    )
    pairings = pd.DataFrame(settings).T.assign(score=[test.score(run) for run in paired.values()])
    report.add_table(
        "PI pairings", pairings, caption="Gains and integral times of the temperature and hydrogen loops."
    )
    report.add_runs(runs)
    for name in test.STEPS:
        report.add_results({f"{label} iae {name}": run.iae(name) for label, run in runs.items()})
    measures = runs["MPC"].metrics()
    report.add_results(
        {f"MPC {name}": measures[name] for name in ("mean_solve_time", "fallback_steps", "failed_steps")}
    )
    return report
