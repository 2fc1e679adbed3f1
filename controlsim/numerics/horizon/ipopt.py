"""The whole collocation problem, handed to IPOPT (Wächter and Biegler, 2006)."""

from typing import Any

import casadi as ca
import numpy as np

from controlsim.model.types import Array
from controlsim.numerics.horizon.goal import Goal, Outcome
from controlsim.numerics.horizon.grid import Grid

_OPTIONS = {
    "print_time": False,
    "error_on_fail": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.sb": "yes",
    "ipopt.print_level": 0,
    "ipopt.tol": 1e-9,
    "ipopt.max_iter": 300,
    "ipopt.bound_relax_factor": 0.0,
}
_WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-6,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
    "ipopt.max_iter": 80,
}


class Ipopt:
    """Solves the same problem as `SQP`, with the same interface."""

    def __init__(self, grid: Grid, goal: Goal) -> None:
        self._grid, self._goal = grid, goal
        self._solvers: dict[tuple[bytes, bytes, bool], Any] = {}
        self._multipliers: dict[str, Any] = {}

    def forget(self) -> None:
        self._multipliers = {}

    def solve(self) -> Outcome:
        """Try warm, then cold, then with the hard limits softened."""
        goal, guess, iterations = self._goal, self._grid.unknowns.copy(), 0
        attempts = [(goal.penalty, True)] if self._multipliers else []
        attempts.append((goal.penalty, False))
        if (goal.elastic_penalty != goal.penalty).any():
            attempts.append((goal.elastic_penalty, False))
        for penalty, warm in attempts:
            result, statistics = self._attempt(guess, penalty, warm)
            iterations += statistics["iter_count"]
            if statistics["success"]:
                self._grid.unknowns[:] = result["x"].full().ravel()[: guess.size]
                self._multipliers = (
                    {"lam_x0": result["lam_x"], "lam_g0": result["lam_g"]} if penalty is goal.penalty else {}
                )
                return Outcome(
                    True,
                    iterations,
                    self._grid.values(self._grid.unknowns, self._grid.data)[1].full().ravel("F"),
                )
        self.forget()
        return Outcome(False, iterations, message=statistics["return_status"].replace("_", " ").lower())

    def _attempt(self, guess: Array, penalty: Array, warm: bool) -> tuple[Any, Any]:
        grid, goal, soft = self._grid, self._goal, np.isfinite(penalty)
        key = soft.tobytes(), goal.move_rows.tobytes(), warm
        if key not in self._solvers:
            if len(self._solvers) >= 6:
                self._solvers.clear()
            self._solvers[key] = self._build(soft, warm)
        solver, slacks = self._solvers[key], np.zeros(soft.sum())
        if warm and self._multipliers["lam_g0"].numel() != solver.numel_in("lbg"):
            self.forget()
        free, equations = np.full(grid.states.size, np.inf), np.zeros(grid.states.size)
        numbers = [grid.data, goal.weight, goal.target, goal.price, goal.move_weight, goal.previous]
        numbers += [penalty[soft], goal.terminal_target, goal.terminal_cost.ravel()]
        result = solver(
            x0=np.concatenate([guess, slacks]),
            p=np.concatenate(numbers),
            lbx=np.concatenate([-free, goal.lowest, slacks - np.inf]),
            ubx=np.concatenate([free, goal.highest, slacks + np.inf]),
            lbg=np.concatenate([equations, goal.lower]),
            ubg=np.concatenate([equations, goal.upper]),
            **(self._multipliers if warm else {}),
        )
        return result, solver.stats()

    def _build(self, soft: Any, warm: bool) -> Any:
        grid, goal = self._grid, self._goal
        count, inputs, ends = int(soft.sum()), goal.previous.size, goal.terminal.size
        sizes = [grid.data.size, *[goal.costed.size] * 3, grid.nu, inputs, count, ends, ends**2]
        numbers, variables = (
            ca.MX.sym("numbers", sum(sizes)),
            ca.MX.sym("variables", grid.unknowns.size + count),
        )
        data, weight, target, price, move_weight, previous, penalty, end_target, end_cost = ca.vertsplit(
            numbers, np.cumsum([0, *sizes]).tolist()
        )
        unknowns, slacks = ca.vertsplit(variables, [0, grid.unknowns.size, variables.numel()])
        residuals, rows = map(ca.vec, grid.values(unknowns, data))
        moves = unknowns[-grid.nu :]
        before = ca.vertcat(previous, moves)[: grid.nu]
        change = moves / before - 1 if goal.relative else moves - before
        costed, end_error = rows[goal.costed.tolist(), 0], rows[goal.terminal.tolist(), 0] - end_target
        cost = ca.dot(weight, (costed - target) ** 2) + ca.dot(price, costed) + ca.dot(move_weight, change**2)
        cost += ca.dot(penalty, slacks**2) + ca.bilin(ca.reshape(end_cost, ends, ends), end_error, end_error)
        limited = ca.vertcat(rows[goal.limited.tolist(), 0], ca.sparsify(ca.DM(goal.move_rows)) @ moves)
        limited -= (
            ca.DM(ca.Sparsity.triplet(soft.size, count, soft.nonzero()[0].tolist(), list(range(count))), 1.0)
            @ slacks
        )
        # The largest weight is 1, so the gradient is small, and IPOPT's tolerances are absolute.
        problem = {
            "x": variables,
            "p": numbers,
            "f": 1e3 * cost,
            "g": ca.densify(ca.vertcat(residuals, limited)),
        }
        return ca.nlpsol("horizon", "ipopt", problem, _OPTIONS | (_WARM if warm else {}))
