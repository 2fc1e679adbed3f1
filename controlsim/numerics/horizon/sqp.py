"""Biegler's reduced-space SQP: a sweep removes the states, and a small dense QP finds the moves."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controlsim.model.types import Array
from controlsim.numerics.horizon.curvature import Curvature, convexified
from controlsim.numerics.horizon.goal import FEASIBLE, Goal, Outcome
from controlsim.numerics.horizon.grid import Grid
from controlsim.numerics.horizon.qp import QP, Limited
from controlsim.numerics.horizon.sweeps import SingularError, sweep_for

MOST_ITERATIONS = 60
_SURELY_FINE = 1e-3  # a step this short needs no line search
_LEAST_RATE = 0.1  # of convergence that the stopping rule dares to assume
_SLOW = 0.4  # the rate at which Gauss-Newton gives way to the exact Hessian


class _Failure(Exception):
    pass


@dataclass
class _Progress:
    """What one solve has learnt so far."""

    exact: bool  # whether the Hessian is the exact one
    elastic: bool = False  # whether the hard limits have been softened
    pull: Array | None = None  # the Lagrangian's derivative by the rows, at the last QP's solution
    weight: float = 0.0  # of infeasibility in the merit function
    merits: list[tuple[float, float]] = field(default_factory=list)  # recent (cost, infeasibility)
    sizes: list[float] = field(default_factory=list)  # of the steps


class SQP:
    """Solves a goal on a grid, starting from the grid's unknowns and leaving the solution there.

    Args:
        tolerance: The distance from the solution, in scaled variables, at which to stop.
    """

    def __init__(self, grid: Grid, goal: Goal, tolerance: float) -> None:
        self._grid, self._goal, self._tolerance = grid, goal, tolerance
        self._sweep = sweep_for(grid)
        self._qp = QP(grid.nu)
        self._moves = grid.moves.ravel()
        self._step = np.zeros(grid.unknowns.size)

    def solve(self, single: bool = False) -> Outcome:
        """Iterate to convergence or, if `single`, once."""
        progress = _Progress(exact=self._goal.economic)
        np.minimum(np.maximum(self._moves, self._goal.lowest), self._goal.highest, out=self._moves)
        try:
            with np.errstate(all="ignore"):
                self._sweep.evaluate()
                rows = self._iterate(progress, single)
                if progress.elastic and not single:
                    rows = self._try_hard_limits_again(progress, rows)
        except _Failure as failure:
            self._qp.forget()
            return Outcome(False, len(progress.sizes), message=str(failure))
        return Outcome(True, len(progress.sizes), rows)

    def forget(self) -> None:
        self._qp.forget()

    def _iterate(self, progress: _Progress, single: bool = False) -> Array:
        """Returns the rows at the solution."""
        grid, sizes = self._grid, progress.sizes
        once = single or (self._sweep.linear and not self._goal.relative)
        for iteration in range(MOST_ITERATIONS):
            rows, damped = self._direction(progress)
            size = float(np.abs(self._step).max())
            if size > self._tolerance and np.abs(grid.unknowns).max() > 10:  # far from the scale given
                size = float(np.abs(self._step / np.maximum(1, np.abs(grid.unknowns))).max())
            if not size < np.inf:
                raise _Failure("a step was not finite")
            sizes.append(size)
            rate = max(size / sizes[-2], _LEAST_RATE) if iteration else 0.5
            close = size * rate < self._tolerance * (1 - rate) or size < 0.1 * self._tolerance
            if close or single or (once and not damped):
                grid.unknowns += self._step
                return rows
            full = self._search(progress, rows, size)
            if iteration >= 2 and (rate > _SLOW or not full) and (size < 0.05 or iteration >= 8):
                progress.exact = True
        raise _Failure(f"it did not converge in {MOST_ITERATIONS} iterations")

    def _try_hard_limits_again(self, progress: _Progress, rows: Array) -> Array:
        """A linearisation far from the solution may have been at fault, not the limits."""
        goal, least_violating = self._goal, self._grid.unknowns.copy()
        if np.abs(goal.excess(goal.quantities(rows, self._moves))[goal.hard]).max() > 1e3 * FEASIBLE:
            return rows
        again = _Progress(progress.exact, sizes=progress.sizes)
        try:
            self._sweep.evaluate()
            return self._iterate(again)
        except _Failure:
            self._grid.unknowns[:] = least_violating
            return rows

    def _direction(self, progress: _Progress) -> tuple[Array, bool]:
        """Set the step. Returns the rows that it predicts, and whether damping has shortened it."""
        goal, sweep, moves = self._goal, self._sweep, self._moves
        try:
            affine = sweep.condense()
        except SingularError:
            raise _Failure("the model's equations became singular") from None
        slopes, rows = affine[:, :-1], sweep.rows + affine[:, -1]
        hessian, gradient = goal.quadratic(slopes, rows, moves)
        if not abs(affine.sum()) < np.inf:
            raise _Failure("the model gave NaN or overflowed")
        quantities = goal.quantities(rows, moves)
        matrix = np.concatenate([slopes[goal.limited], goal.move_rows])
        if progress.exact and not sweep.linear:
            hessian, gradient = self._with_curvature(progress, hessian, gradient, rows, matrix)
        bounds = goal.lowest - moves, goal.highest - moves
        lower, upper = goal.lower - quantities, goal.upper - quantities
        # Damping makes the QP strictly convex. It shortens a step but does not move the solution.
        diagonal = hessian.ravel()[:: len(hessian) + 1]
        damping = 1e-11 * max(diagonal.max(), 1e3 * np.abs(gradient).max(), 1e-9)
        damped = bool(diagonal.min() < 1e7 * damping) or not goal.move_weight.all()
        diagonal += damping
        step = None
        if not progress.elastic:
            step = self._qp.solve(hessian, gradient, *bounds, Limited(matrix, lower, upper, goal.penalty))
        while step is None:
            if not progress.elastic:
                progress.elastic = True
                progress.merits.clear()
            step = self._qp.solve(
                hessian, gradient, *bounds, Limited(matrix, lower, upper, goal.elastic_penalty)
            )
            if step is None:
                if not damping < 1e6:
                    raise _Failure("a QP had no solution")
                damping, damped = max(100 * damping, 1e-9), True
                diagonal += damping
        self._step[: -moves.size] = sweep.expand(np.append(step, 1.0))
        self._step[-moves.size :] = step
        rows += slopes @ step
        progress.pull = None if sweep.linear else rows
        return rows, damped

    def _with_curvature(
        self, progress: _Progress, hessian: Array, gradient: Array, rows: Array, matrix: Array
    ) -> tuple[Array, Array]:
        qp, known = self._qp, self._qp.multipliers.size == len(matrix)
        multipliers = qp.multipliers if known else np.zeros(len(matrix))
        more, shift = self._curvature.reduced(
            self._goal.pull(rows if progress.pull is None else progress.pull, multipliers)
        )
        if not abs(more.sum()) < np.inf:
            return hessian, gradient
        active = np.concatenate([matrix[multipliers != 0], np.eye(len(hessian))[qp.bound_multipliers != 0]])
        return convexified(hessian + (more + more.T) / 2, active), gradient + shift

    def _search(self, progress: _Progress, rows: Array, size: float) -> bool:
        """Backtrack on the merit `cost + weight * infeasibility`. Says whether the full step was taken."""
        grid, sweep, step = self._grid, self._sweep, self._step
        if size < _SURELY_FINE and not progress.elastic:
            grid.unknowns += step
            sweep.evaluate()
            return True
        origin, largest = grid.unknowns.copy(), max(np.abs(sweep.residuals).max(), 1.0)
        cost, infeasibility = self._merit(progress)
        gain = cost - self._goal.cost(rows, self._moves + step[-grid.nu :], progress.elastic)[0]
        if infeasibility > 0:  # enough to make the step a descent (Nocedal and Wright, 2006, eq. 18.36)
            progress.weight = max(progress.weight, -2 * gain / infeasibility)
        gain += progress.weight * infeasibility
        # Comparing with the worst of the last few lets good steps through that a strict search would cut.
        progress.merits = [*progress.merits[-2:], (cost, infeasibility)]
        reference = max(c + progress.weight * i for c, i in progress.merits)
        length = 1.0
        while length > 1e-6:
            np.add(origin, length * step, out=grid.unknowns)
            sweep.evaluate()
            cost, infeasibility = self._merit(progress)
            allowed = reference - 1e-4 * length * gain + 1e-12 * abs(reference)
            if cost + progress.weight * infeasibility <= allowed and np.abs(sweep.residuals).max() <= largest:
                return length == 1.0
            length /= 2
        raise _Failure("the line search found no better point")

    def _merit(self, progress: _Progress) -> tuple[float, float]:
        cost, excess = self._goal.cost(self._sweep.rows, self._moves, progress.elastic)
        return cost, excess + float(np.abs(self._sweep.residuals).sum())

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._sweep)
