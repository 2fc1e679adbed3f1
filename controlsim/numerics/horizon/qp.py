"""The dense quadratic programme in the moves, solved by DAQP (Arnström, Bemporad and Axehill, 2022)."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from controlsim.model.types import Array
from controlsim.numerics.buffers import Buffered

_TOLERANCE = 1e-9
_BUCKET = 8  # problems are padded to a multiple of this, so that a few solver objects serve all
_FEW_ROWS = 64  # cost less to put in together than to pick among


class Quadratic(NamedTuple):
    """Minimise `step @ hessian @ step / 2 + gradient @ step`, with `step` from `lowest` to `highest` and
    `matrix @ step` from `lower` to `upper`."""

    hessian: Array
    gradient: Array
    lowest: Array
    highest: Array
    matrix: Array
    lower: Array
    upper: Array


class _Daqp:
    """A solver of one size, with its arrays shaped."""

    def __init__(self, size: int, rows: int) -> None:
        shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rows, size)}
        options = {"error_on_fail": True, "inputs_check": False, "record_time": False}
        daqp = {"primal_tol": _TOLERANCE, "iter_limit": 5000, "zero_tol": 1e-18}
        self.solver = Buffered(ca.conic("moves", "daqp", shapes, options | {"daqp": daqp}))
        hessian, gradient, matrix, lower, upper, lowest, highest = self.solver.arguments[:7]
        matrix = matrix.reshape(size, rows).T
        self.data = Quadratic(hessian.reshape(size, size), gradient, lowest, highest, matrix, lower, upper)
        lowest[:], highest[:] = -np.inf, np.inf
        np.fill_diagonal(self.data.hessian, 1.0)


class QP:
    """Most limits of a horizon are far from binding, so only those that bound last time or are violated go in.

    Attributes:
        multipliers, bound_multipliers: Of the last solution; positive at an upper limit.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._solvers: dict[tuple[int, int], _Daqp] = {}
        self.forget(0)

    def prepare(self, rows: int) -> None:
        """Make the solvers for a problem with no limit binding and, if it has few `rows`, with all of them."""
        for count in {0, rows if rows <= _FEW_ROWS else 0}:
            self._make((self._size, _padded(count)))

    def forget(self, rows: int) -> None:
        self.multipliers, self.bound_multipliers = np.zeros(rows), np.zeros(self._size)

    def solve(self, problem: Quadratic, penalty: Array | None) -> Array | None:
        """The step, or None if there is none. A finite `penalty` makes a row soft, at that cost per squared excess."""
        rows = problem.lower.size
        if self.multipliers.size != rows:
            self.forget(rows)
        chosen = self.multipliers.nonzero()[0]
        while True:
            if chosen.size and rows <= _FEW_ROWS and penalty is None:
                return self._solve_with(problem, slice(None), rows, None)
            step = self._solve_with(problem, chosen, chosen.size, penalty)
            if step is None or not rows:
                return step
            values = problem.matrix.dot(step)
            excess = np.maximum(problem.lower - values, values - problem.upper)
            excess[chosen] = 0.0
            if not (violated := (excess > _TOLERANCE).nonzero()[0]).size:
                return step
            chosen = np.concatenate([chosen, violated])

    def _solve_with(self, problem: Quadratic, chosen: Any, m: int, penalty: Array | None) -> Array | None:
        n = self._size
        soft = () if penalty is None else np.isfinite(penalty[chosen]).nonzero()[0]
        key = n + _padded(len(soft)), _padded(m)
        qp = self._solvers.get(key) or self._make(key)
        hessian, gradient, lowest, highest, matrix, lower, upper = qp.data
        hessian[:n, :n], gradient[:n], lowest[:n], highest[:n] = problem[:4]
        if m:
            matrix[:m, :n], lower[:m], upper[:m] = (
                problem.matrix[chosen],
                problem.lower[chosen],
                problem.upper[chosen],
            )
            if m < key[1]:
                matrix[m:, :n], lower[m:], upper[m:] = 1.0, -np.inf, np.inf
            if penalty is not None and len(soft):  # a slack for each soft row, scaled to unit curvature
                matrix[:, n:] = 0.0
                matrix[soft, n + np.arange(len(soft))] = (2 * penalty[chosen][soft]) ** -0.5
        try:  # asking for the solver's statistics would cost a tenth of a small solve
            qp.solver.evaluate()
        except RuntimeError:
            return None
        step, _, multipliers, bound_multipliers = qp.solver.results
        if m:  # DAQP passes over a row of zeros, which is a limit that no move can reach
            values = matrix.dot(step)
            if not np.maximum(lower - values, values - upper).max() < 1e3 * _TOLERANCE:
                return None
        self.multipliers.fill(0.0)
        self.multipliers[chosen], self.bound_multipliers[:] = multipliers[:m], bound_multipliers[:n]
        return step[:n]

    def _make(self, key: tuple[int, int]) -> _Daqp:
        if len(self._solvers) >= 32:
            del self._solvers[next(iter(self._solvers))]
        self._solvers[key] = _Daqp(*key)
        return self._solvers[key]


def _padded(count: int) -> int:
    return -(-count // _BUCKET) * _BUCKET
