"""The dense quadratic programme in the moves, solved by DAQP (Arnström, Bemporad and Axehill, 2022)."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from controlsim.model.types import Array
from controlsim.numerics.buffers import Buffered

_TOLERANCE = 1e-9
_BUCKET = 8  # problems are padded to a multiple of this, so that a few solver objects serve all


@dataclass(frozen=True)
class Limited:
    """`lower <= matrix @ step <= upper`. A finite `penalty` makes a row soft, at that cost per squared excess."""

    matrix: Array
    lower: Array
    upper: Array
    penalty: Array


class _Daqp:
    """A solver of one size, with its arrays shaped."""

    def __init__(self, size: int, rows: int) -> None:
        shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rows, size)}
        options = {
            "error_on_fail": False,
            "inputs_check": False,
            "daqp": {"primal_tol": _TOLERANCE, "iter_limit": 5000},
        }
        self.solver = Buffered(ca.conic("moves", "daqp", shapes, options))
        hessian, self.gradient, matrix, self.lower, self.upper, self.lowest, self.highest = (
            self.solver.arguments[:7]
        )
        self.hessian, self.matrix = hessian.reshape(size, size), matrix.reshape(size, rows).T
        self.step, _, self.multipliers, self.bound_multipliers = self.solver.results
        self.lowest[:], self.highest[:] = -np.inf, np.inf
        np.fill_diagonal(self.hessian, 1.0)


class QP:
    """Minimises `step @ hessian @ step / 2 + gradient @ step` from `lowest` to `highest`, and within limits.

    Most limits of a horizon are far from binding, so only those that bound last time or are violated go in.

    Attributes:
        multipliers, bound_multipliers: Of the last solution; positive at an upper limit.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._solvers: dict[tuple[int, int], _Daqp] = {}
        self.multipliers, self.bound_multipliers = np.zeros(0), np.zeros(size)
        self._working = np.zeros(0, bool)

    def forget(self) -> None:
        self._working = np.zeros(0, bool)

    def solve(
        self, hessian: Array, gradient: Array, lowest: Array, highest: Array, limited: Limited
    ) -> Array | None:
        """The step, or None if there is none."""
        if self._working.size != limited.lower.size:
            self._working = np.zeros(limited.lower.size, bool)
        working = self._working
        while (step := self._solve_with(hessian, gradient, lowest, highest, limited)) is not None:
            if not working.size:
                break
            values = limited.matrix @ step
            slack = np.minimum(values - limited.lower, limited.upper - values)
            violated = slack < -_TOLERANCE
            if not (violated > working).any():
                working[:] = self.multipliers != 0
                break
            working |= violated
        return step

    def _solve_with(
        self, hessian: Array, gradient: Array, lowest: Array, highest: Array, limited: Limited
    ) -> Array | None:
        n, chosen = self._size, self._working.nonzero()[0]
        soft = np.isfinite(limited.penalty[chosen]).nonzero()[0] if chosen.size else chosen
        key = n - (-soft.size // _BUCKET) * _BUCKET, -(-chosen.size // _BUCKET) * _BUCKET
        qp = self._solvers.get(key) or self._make(key)
        qp.hessian[:n, :n], qp.gradient[:n], qp.lowest[:n], qp.highest[:n] = (
            hessian,
            gradient,
            lowest,
            highest,
        )
        self.multipliers = np.zeros(self._working.size)
        if m := chosen.size:
            qp.matrix[:m, :n], qp.lower[:m], qp.upper[:m] = (
                limited.matrix[chosen],
                limited.lower[chosen],
                limited.upper[chosen],
            )
            qp.matrix[m:, :n], qp.lower[m:], qp.upper[m:] = 1.0, -np.inf, np.inf
            if soft.size:  # a slack for each soft row, scaled to unit curvature
                qp.matrix[:, n:] = 0.0
                qp.matrix[soft, n + np.arange(soft.size)] = (2 * limited.penalty[chosen[soft]]) ** -0.5
            if not np.abs(qp.matrix[:m]).max(axis=1).min() > 1e-12:  # a hard limit that no move can reach
                return None
        qp.solver.evaluate()
        if not qp.solver.succeeded():
            return None
        self.multipliers[chosen], self.bound_multipliers = qp.multipliers[:m], qp.bound_multipliers[:n]
        return qp.step[:n].copy()

    def _make(self, key: tuple[int, int]) -> _Daqp:
        if len(self._solvers) >= 32:
            del self._solvers[next(iter(self._solvers))]
        self._solvers[key] = _Daqp(*key)
        return self._solvers[key]
