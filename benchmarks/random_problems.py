"""Seeded random MPC problems, to check the fast solver against IPOPT."""

import warnings
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import controlsim as cs

KINDS = ("stable", "unstable", "integrating", "stiff", "dae")


@dataclass(frozen=True)
class Case:
    kind: str
    model: cs.Model
    options: dict[str, Any]
    measured: dict[str, Any]
    setpoints: dict[str, Any]

    def solve(self, solver: str) -> tuple[Any, float]:
        """The record of one cold step, and its cost."""
        mpc = cs.MPC(self.model, feedback="state", solver=solver, **self.options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cs.ControlSimWarning)
            mpc.step(0.0, self.measured, self.setpoints)
        return mpc.last_step, np.inf if mpc.last_step.status == "failed" else mpc.cost


def random_model(rng: np.random.Generator, kind: str) -> cs.Model:
    """Linear modes of the given kind, with saturating, cubic and bilinear terms on top."""
    n, inputs = int(rng.integers(2, 7)), int(rng.integers(1, 4))
    poles = -rng.uniform(0.2, 2.0, n)
    poles[0] = {"unstable": rng.uniform(0.1, 0.8), "integrating": 0.0}.get(kind, poles[0])
    shape = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    m = cs.Model(kind)
    x, u = m.state("x", np.zeros(n)), m.input("u", np.zeros(inputs), bounds=(-2, 2))
    rates = shape @ np.diag(poles) @ np.linalg.inv(shape) @ x + rng.normal(size=(n, inputs)) @ u
    rates += 0.2 * rng.normal(size=n) * x * u[0]
    if kind != "integrating":
        rates += 0.3 * rng.normal(size=(n, n)) / n @ cs.tanh(x) - rng.uniform(0, 0.1, n) * x**3
    if kind == "stiff":
        rates[-1] = 10 ** rng.uniform(2, 5) * (cs.tanh(x[0]) + 0.5 * u[0] - x[-1])
    if kind == "dae":
        z = m.algebraic("z", [0.0, 0.0])
        m.equation(z + 0.3 * z**3, rng.normal(size=(2, n)) @ x / n + ca.vertcat(0.3 * u[0], 0.3 * z[0]))
        rates += 0.5 * rng.normal(size=(n, 2)) @ z
    m.derivative(x, rates)
    mixed = rng.normal(size=(2, n)) @ x / np.sqrt(n)
    m.output("y", mixed + 0.05 * mixed**2 + (0.3 * m["z"] if kind == "dae" else 0), scale=1)
    return m


def random_case(seed: int) -> Case:
    """A third start far off, and the limits run from idle through active to impossible."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    model, horizon = random_model(rng, kind), int(rng.integers(5, 21))
    start = rng.normal(size=model.variables["x"].size) * rng.choice([0.3, 1.0, 3.0])
    options: dict[str, Any] = {
        "dt": rng.uniform(0.1, 0.5),
        "prediction_horizon": horizon,
        "control_horizon": int(rng.integers(1, horizon + 1)),
        "track": {"y": 10 ** rng.uniform(-1, 1, 2)},
        "move_weights": {"u": 10 ** rng.uniform(-2, 1)},
    }
    if rng.random() < 0.7:
        side = abs(start[0]) + rng.choice([-0.5, 0.1, 0.3, 1.0])
        options["limits"] = {"x[0]": (-max(side, 0.1), max(side, 0.1))}
    if rng.random() < 0.4:
        options["move_limits"] = {"u": rng.uniform(0.2, 1.0)}
    if rng.random() < 0.3:
        options["soft_limits"], options["soft_weights"] = (
            {"y[1]": (-0.5, 0.5)},
            {"y[1]": 10 ** rng.uniform(0, 3)},
        )
    return Case(kind, model, options, {"x": start}, {"y": 1.5 * rng.normal(size=2)})
