"""The cost and the limits of a horizon, as arrays that can be rewritten between solves."""

from dataclasses import dataclass

import numpy as np

from controlsim.model.types import Array, Indices
from controlsim.numerics.horizon.grid import Grid

# When hard limits cannot be met, their squared excess costs this many times the largest ordinary weight.
ELASTIC_WEIGHT = 1e6
_HEAVIEST_SOFT = 1e3  # the most that a soft limit weighs meanwhile
FEASIBLE = 1e-6  # the scaled excess over a hard limit that still counts as meeting it


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. The solution itself is in the grid."""

    converged: bool
    iterations: int
    rows: Array | None = None  # at the solution
    message: str = ""


class Goal:
    """What to minimise over a grid, in its scaled units:

        sum(weight * (rows - target)**2) + price @ rows + sum(move_weight * change**2)
        + sum(penalty * excess**2 over the soft limits) + (rows[terminal] - target) @ terminal_cost @ (the same)

    `change` is each move less the one before it or, if `relative`, that as a share of the one before.

    The limited quantities are `rows[limited]` and then `move_rows @ moves`. Each lies from `lower` to `upper`,
    and is a hard limit where its `penalty` is infinite. The moves lie from `lowest` to `highest`.
    """

    def __init__(
        self, grid: Grid, costed: Indices, limited: Indices, terminal: Indices, relative: bool
    ) -> None:
        self.costed, self.limited, self.terminal, self.relative = costed, limited, terminal, relative
        self.weight, self.target, self.price = np.zeros((3, costed.size))
        self.terminal_cost, self.terminal_target = (
            np.zeros((terminal.size, terminal.size)),
            np.zeros(terminal.size),
        )
        self.previous = np.zeros(grid.moved.size)  # the inputs before the first move
        self.lowest, self.highest = np.zeros((2, grid.nu))
        self.economic = False
        self._differences = np.eye(grid.nu) - np.eye(grid.nu, k=-grid.moved.size)
        self.set_move_weights(np.zeros(grid.nu))
        self.set_limits(np.zeros((0, grid.nu)), *np.zeros((3, limited.size)))

    def set_move_weights(self, weight: Array) -> None:
        self.move_weight = weight
        self.convex = bool(weight.min() > 1e-9)  # whether the moves' own cost makes the Hessian positive
        self._move_slopes = self._differences.T * weight
        self._move_form = np.pad(self._move_slopes @ self._differences, (1, 0))

    def set_limits(self, move_rows: Array, lower: Array, upper: Array, penalty: Array) -> None:
        self.move_rows, self.lower, self.upper, self.penalty = move_rows, lower, upper, penalty
        self.hard = np.isinf(penalty)
        self.any_soft = not self.hard.all()
        # Softened hard limits must still outweigh the soft ones, whatever the units of those.
        heaviest = penalty[~self.hard].max(initial=_HEAVIEST_SOFT)
        self.elastic_penalty = penalty * (_HEAVIEST_SOFT / heaviest)
        self.elastic_penalty[: self.limited.size][self.hard[: self.limited.size]] = ELASTIC_WEIGHT

    def penalties(self) -> list[Array]:
        """The penalties to try in turn: as they are and, if there are hard limits, with those softened."""
        return (
            [self.penalty, self.elastic_penalty] if self.hard[: self.limited.size].any() else [self.penalty]
        )

    def quantities(self, rows: Array, moves: Array) -> Array:
        """The limited quantities."""
        return np.concatenate([rows[self.limited], self.move_rows @ moves])

    def excess(self, quantities: Array) -> Array:
        """How far each quantity lies above (positive) or below (negative) its limits."""
        return quantities - np.minimum(np.maximum(quantities, self.lower), self.upper)

    def cost(self, rows: Array, moves: Array, elastic: bool = False) -> tuple[float, float]:
        """The cost, and the summed excess over the limits that are hard."""
        values, change = rows[self.costed], self._changes(moves)[0]
        error = values - self.target
        cost = (self.weight * error) @ error + (self.move_weight * change) @ change
        if self.economic:
            cost += self.price @ values
        if self.terminal.size:
            error = rows[self.terminal] - self.terminal_target
            cost += error @ self.terminal_cost @ error
        if not self.lower.size:
            return float(cost), 0.0
        excess = self.excess(self.quantities(rows, moves))
        if not excess.any():
            return float(cost), 0.0
        penalty = self.elastic_penalty if elastic else self.penalty
        hard = np.isinf(penalty)
        return float(cost + penalty[~hard] @ excess[~hard] ** 2), float(np.abs(excess[hard]).sum())

    def quadratic(self, affine: Array, moves: Array) -> tuple[Array, Array]:
        """The Gauss-Newton Hessian and the gradient in the moves, where the rows are `affine @ [1, step]`."""
        errors = affine.take(self.costed, axis=0)
        errors[:, 0] -= self.target
        form = (errors.T * self.weight).dot(errors)  # the cost is this, between two [1, step]
        if self.terminal.size:
            final = affine[self.terminal]
            final[:, 0] -= self.terminal_target
            form += final.T @ self.terminal_cost @ final
        if self.relative:
            change, before = self._changes(moves)
            slopes = np.diag(1 / before) - np.diag(
                (moves / before**2)[self.previous.size :], -self.previous.size
            )
            changes = np.column_stack([change, slopes])
            form += (changes.T * self.move_weight) @ changes
        else:
            form += self._move_form
            form[0, 1:] += self._move_slopes.dot(self._changes(moves)[0])
        form *= 2
        if self.economic:
            form[0] += self.price @ errors
        return form[1:, 1:], form[0, 1:]

    def linear_limits(self, affine: Array, moves: Array) -> tuple[Array, Array]:
        """The slopes of the limited quantities by the moves, and their values if the moves stay."""
        limited = affine.take(self.limited, axis=0)
        if self.move_rows.size:
            return np.concatenate([limited[:, 1:], self.move_rows]), np.concatenate(
                [limited[:, 0], self.move_rows.dot(moves)]
            )
        return limited[:, 1:], limited[:, 0]

    def pull(self, rows: Array, multipliers: Array) -> Array:
        """The Lagrangian's derivative by each row, given the multipliers of the limited quantities."""
        pull = np.zeros(rows.size)
        pull[self.costed] = 2 * self.weight * (rows[self.costed] - self.target) + self.price
        np.add.at(pull, self.limited, multipliers[: self.limited.size])
        if self.terminal.size:
            pull[self.terminal] += 2 * self.terminal_cost @ (rows[self.terminal] - self.terminal_target)
        return pull

    def _changes(self, moves: Array) -> tuple[Array, Array]:
        before = np.concatenate([self.previous, moves[: -self.previous.size]])
        return (moves / before - 1 if self.relative else moves - before), before
