"""Tuning an MPC on the steam reformer, against PI control"""

# marimo writes the cells as functions without types.
# mypy: allow-untyped-defs, no-check-untyped-defs

import marimo

__generated_with = "0.26.1"
app = marimo.App(
    width="medium",
    app_title="Tuning an MPC on the steam reformer, against PI control",
)

with app.setup(hide_code=True):
    # Imports

    import marimo as mo
    import matplotlib.pyplot as plt

    import controlsim as cs

    cs.use_style()


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # Lab 3. Tuning an MPC

    **Goal.** Learn what the horizons, the move weight and a limit do to a model predictive controller, compare it
    with two PI loops, and look inside it at the plans that it makes and throws away.

    ## 1. The plant

    A steam reformer makes hydrogen from methane and steam, in catalyst tubes that hang in a furnace. You move the
    **fuel** and the **steam** to hold the **outlet temperature** and the **hydrogen flow**. Too hot a tube skin
    shortens the tubes' life, and too little steam lays down carbon.

    The test raises the temperature's setpoint by 8 K, and ten minutes later that of the hydrogen by 0.05 kmol/s.
    Its **score** adds up both integrated absolute errors, each over its step: lower is better. There is no noise
    and the MPC's model is exact, so this is MPC at its best. `controlsim run reformer-mpc-vs-pi` is less kind to
    it.
    """)


@app.cell
def _():
    reformer = cs.plants.steam_reformer(cells=5)
    rest = cs.steady_state(reformer)
    STEPS = {"outlet_temperature": 8.0, "hydrogen": 0.05}

    def step_test(controller):
        times = {"outlet_temperature": 120, "hydrogen": 720}  # s
        setpoints = {name: rest[name] + cs.steps({0: 0, times[name]: step}) for name, step in STEPS.items()}
        return cs.simulate(
            reformer, duration=1320, dt=30, controller=controller, setpoints=setpoints, tolerance=1e-6
        )

    def score(run):
        return sum(run.iae(name) / step for name, step in STEPS.items())

    return STEPS, reformer, score, step_test


@app.cell(hide_code=True)
def _(STEPS, reformer):
    # Results

    gains = cs.linearize(reformer, inputs=["fuel", "steam"], outputs=list(STEPS)).gains
    mo.md(f"""
    Each input moves both outputs. At rest, 1 kmol/s more of it gives:

    | | Fuel | Steam |
    |---|---|---|
    | Outlet temperature (K) | {gains.iloc[0, 0]:.4g} | {gains.iloc[0, 1]:.4g} |
    | Hydrogen (kmol/s) | {gains.iloc[1, 0]:.4g} | {gains.iloc[1, 1]:.4g} |
    """)
    return (gains,)


@app.cell(hide_code=True)
def _(gains):
    # The check. Opening it spoils the exercise.

    exercise_1 = cs.Exercise(
        cs.relative_gains(gains).iloc[0, 0],
        tolerance=0.02,
        hint="In the table of gains, the first index is the row. Mind the sign of the negative gain.",
        lesson="At 1 the loops would ignore each other. Near one half, neither pairing keeps them apart.",
    )
    mo.md(r"""
    ### Exercise 1

    The *relative gain* of a pair is its gain with the other loop open, over its gain with the other loop closed.
    What is it for fuel and outlet temperature? With two loops,

    $$\lambda_{11} = \frac{1}{1 - \dfrac{g_{12}\,g_{21}}{g_{11}\,g_{22}}}$$
    """)
    return (exercise_1,)


@app.cell
def _(exercise_1):
    exercise_1.check(None)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## 2. The two controllers

    Every 30 s the MPC predicts $h_p$ samples ahead, and chooses $h_c$ moves of each input to minimise

    $$\sum_{j=1}^{h_p} \sum_{\text{outputs}} \left(\frac{y_j - r}{\text{step}}\right)^2 +
    w \sum_{i=0}^{h_c - 1} \sum_{\text{inputs}} \Delta u_i^2$$

    within the limits. It applies the first move only, and then starts again. The PI loops begin with settings that
    were searched for the lowest score on this very test, in the better pairing.
    """)


@app.cell
def _(STEPS, reformer, step_test):
    def run_mpc(prediction_horizon, control_horizon, move_weight, hottest=1175):
        mpc = cs.MPC(
            reformer,
            dt=30,
            prediction_horizon=prediction_horizon,
            control_horizon=min(control_horizon, prediction_horizon),
            track={name: 1 / step**2 for name, step in STEPS.items()},
            move_weights={"fuel": move_weight, "steam": move_weight},
            limits={"skin_temperature": (None, hottest), "steam_to_carbon": (2.7, None)},
        )
        plans = []

        def keep_plan(t, measured, setpoints):
            plans.append(mpc.prediction)
            return {}

        return step_test([mpc, keep_plan]), plans

    return (run_mpc,)


@app.cell
def _(step_test):
    def run_pi(factor):
        """The best hydrogen loop is nearly all integral, since steam acts on hydrogen within a sample."""
        return step_test(
            [
                cs.PID("outlet_temperature", "fuel", gain=0.0415 * factor, integral_time=233),
                cs.PID("hydrogen", "steam", gain=0.0135 * factor, integral_time=0.154),
            ]
        )

    return (run_pi,)


@app.cell(hide_code=True)
def _(run_mpc, tuning):
    # Helpers

    mpc_run, plans = run_mpc(**tuning.value)
    return mpc_run, plans


@app.cell(hide_code=True)
def _(pi_factor, run_pi):
    # Helpers

    pi_run = run_pi(pi_factor.value)
    return (pi_run,)


@app.cell(hide_code=True)
def _():
    # Helpers

    TITLES = {
        "outlet_temperature": "Outlet temperature (K)",
        "hydrogen": "Hydrogen (kmol/s)",
        "skin_temperature": "Hottest tube skin (K)",
        "fuel": "Fuel (kmol/s)",
        "steam": "Steam (kmol/s)",
        "steam_to_carbon": "Steam to carbon",
    }

    def draw(axes, run, name, style="-", rows=slice(None), **look):
        steps = "steps-post" if name in ("fuel", "steam", "steam_to_carbon") else "default"
        axes.plot(run.time[rows] / 60, run[name][rows], style, drawstyle=steps, **look)

    def frame(axes, run, name):
        """The title, the setpoint and the limit."""
        if name in run.setpoints:
            axes.step(run.time / 60, run.setpoints[name], "k--", where="post", lw=1, label="setpoint")
        if name in run.limits:
            (low, high), (bottom, top) = run.limits[name], axes.get_ylim()
            band = (min(bottom, low - 0.05), low) if low else (high, max(top, high + 2))
            axes.axhspan(*band, color="0.5", alpha=0.22, lw=0)
            axes.set_ylim(min(bottom, band[0]), max(top, band[1]))
        axes.set_title(TITLES[name])

    return TITLES, draw, frame


@app.cell(hide_code=True)
def _():
    # Controls

    tuning = mo.ui.dictionary(
        {
            "prediction_horizon": mo.ui.slider(
                2, 30, 1, 15, label="Prediction horizon", show_value=True, debounce=True
            ),
            "control_horizon": mo.ui.slider(
                1, 8, 1, 3, label="Control horizon", show_value=True, debounce=True
            ),
            "move_weight": mo.ui.slider(
                steps=[0.1, 1, 3, 10, 30, 100, 300, 1000],
                value=10,
                label="Move weight",
                show_value=True,
                debounce=True,
            ),
            "hottest": mo.ui.slider(
                1162, 1175, 1, 1175, label="Skin limit (K)", show_value=True, debounce=True
            ),
        }
    )
    pi_factor = mo.ui.slider(
        0.2, 2.0, 0.1, 1.0, label="Factor on the PI gains", show_value=True, debounce=True
    )
    mo.hstack([*tuning.values(), pi_factor], justify="start", wrap=True, gap=1.5)
    return pi_factor, tuning


@app.cell(hide_code=True, expand_output=True)
def _(TITLES, draw, frame, mpc_run, pi_run, score):
    # Results

    _figure, _grid = plt.subplots(2, 3, figsize=(10, 5), sharex=True)
    for _axes, _name in zip(_grid.flat, TITLES, strict=True):
        draw(_axes, pi_run, _name, color="C1", label="PI")
        draw(_axes, mpc_run, _name, color="C0", label="MPC")
        frame(_axes, mpc_run, _name)
    _grid[1, 1].set_xlabel("Time (min)")
    _figure.legend(*_grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    _runs = {"MPC": mpc_run, "PI": pi_run}
    _stats = [mo.stat(f"{score(run):.0f} s", f"Score, {name}") for name, run in _runs.items()]
    _stats += [
        mo.stat(f"{run.travel('fuel'):.2f} kmol/s", f"Fuel travel, {name}") for name, run in _runs.items()
    ]
    mo.vstack([mo.hstack(_stats), _figure])


@app.cell(hide_code=True)
def _(run_mpc, score):
    # The check. Opening it spoils the exercise.

    def _judge(answer):
        run, _ = run_mpc(**answer)
        remark = f"The score is {score(run):.0f} s, and the travel {run.travel('fuel'):.2f} kmol/s."
        return score(run) < 150 and run.travel("fuel") < 0.45, remark

    exercise_2 = cs.Exercise(
        _judge,
        hint="Trade speed for calm with the move weight. A single move is calm too, but far too slow.",
        lesson="The weight sets the compromise. The horizons need only be long enough to show the MPC what "
        "its moves do.",
    )
    mo.md(r"""
    ### Exercise 2

    Operators dislike a busy burner. Tune the MPC for a score below 150 s, with a fuel travel (the sum of the sizes
    of its moves) below 0.45 kmol/s. Answer in the form
    `{"prediction_horizon": 15, "control_horizon": 3, "move_weight": 10}`.
    """)
    return (exercise_2,)


@app.cell
def _(exercise_2):
    exercise_2.check(None)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## 3. The receding horizon

    Slide through the test. The dots are what the MPC expected at that moment, and the pale line is what went on to
    happen. Stop at 1.5 and at 2 minutes: it does not see the setpoint coming. Then set the control horizon to 1,
    and ask why the plan and the outcome differ even though the model is exact.
    """)


@app.cell(hide_code=True)
def _():
    # Controls

    now = mo.ui.slider(0, 22, 0.5, 2, label="Time (min)", show_value=True, debounce=True, full_width=True)
    mo.hstack([now], widths=[1])
    return (now,)


@app.cell(hide_code=True)
def _(STEPS, draw, frame, mpc_run, now, plans, tuning):
    # Results

    _k = round(2 * now.value)
    _figure, _grid = plt.subplots(2, 2, figsize=(10, 4.8), sharex=True)
    for _axes, _name in zip(_grid.flat, [*STEPS, "fuel", "steam"], strict=True):
        _axes.axvspan(now.value, plans[_k].time[-1] / 60, color="C2", alpha=0.08, lw=0, label="horizon")
        draw(_axes, mpc_run, _name, color="C0", alpha=0.25, label="still to come")
        draw(_axes, mpc_run, _name, rows=slice(_k + 1), color="C0", lw=2.2, label="so far")
        draw(_axes, plans[_k], _name, ".-", color="C2", lw=1, label="plan")
        frame(_axes, mpc_run, _name)
        _axes.set(
            xlim=(0, 22 + tuning.value["prediction_horizon"] / 2),
            xlabel="" if _name in STEPS else "Time (min)",
        )
    _figure.legend(*_grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    mo.as_html(_figure)


@app.cell(hide_code=True)
def _(run_mpc):
    # The check. Opening it spoils the exercise.

    def _judge(answer):
        run, _ = run_mpc(15, 3, 10, hottest=1163)
        short = run.setpoints["outlet_temperature"][-1] - run.final["outlet_temperature"]
        return abs(answer - short) < 0.05 * short, ""

    exercise_3 = cs.Exercise(
        _judge,
        hint="Check the four sliders, and subtract the last temperature from the last setpoint.",
        lesson="A limit comes before any setpoint, and the weights share out the loss. The PI loops run "
        "straight through it.",
    )
    mo.md(r"""
    ### Exercise 3

    Set the horizons to 15 and 3, the weight to 10 and the skin limit to 1163 K. The MPC now has to give something
    up. How many kelvin below its setpoint does the outlet temperature end? The run on show is `mpc_run`: try
    `mpc_run.final["outlet_temperature"]`, and `mpc_run.setpoints`.
    """)
    return (exercise_3,)


@app.cell
def _(exercise_3):
    exercise_3.check(None)


if __name__ == "__main__":
    app.run()
