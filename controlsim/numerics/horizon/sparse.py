"""The sweep for large elements."""

import casadi as ca
import numpy as np

from controlsim.model.types import Array
from controlsim.numerics.horizon.elimination import ordering
from controlsim.numerics.horizon.grid import Grid
from controlsim.numerics.horizon.kept import KeptElements
from controlsim.numerics.horizon.sweep import Sweep, require_finite


class SparseSweep(Sweep):
    """A sparse LU of each element, applied to the columns of the moves that have begun.

    The state-to-state matrix, which is dense, is never formed. One ordering serves every factorisation.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        nw, nx, count = grid.nw, grid.nx, grid.elements
        self._row_order, column_order = ordering(self._element[:nw, :nw].sparsity())
        self._place = np.argsort(column_order)  # of each entry of w, once ordered
        equations, reports = self._element[self._row_order.tolist(), :], self._element[nw:, :]
        matrix, reports_by_w = equations[:, column_order.tolist()], reports[:, column_order.tolist()]
        self._read = np.unique(reports_by_w.sparsity().get_col()).astype(np.intp)  # what the reports hold
        # Each equation holds at most one starting state, with a constant factor.
        coupling = ca.evalf(equations[:, nw : nw + nx])
        rows, states = coupling.sparsity().get_triplet()
        self._from, self._coupling = np.zeros(nw, np.intp), np.zeros(nw)
        self._from[rows], self._coupling[rows] = self._place[grid.end][states], coupling.nonzeros()

        dense = equations[:, nw + nx : -1], reports_by_w[:, self._read.tolist()].T, reports[:, nw + nx : -1].T
        parts = [ca.vec(part.nz[:]) for part in (matrix, *map(ca.densify, dense))]
        values = ca.densify(ca.vertcat(equations[:, -1], reports[:, -1]))
        self._elements = KeptElements(grid, matrix.sparsity(), ca.vertcat(*parts), values)
        _, by_c, reports_by_read, reports_by_c = np.hsplit(
            self._elements.slopes, np.cumsum([part.numel() for part in parts[:-1]])
        )
        self._reports_by_w = reports_by_read.reshape(count, grid.ny, self._read.size)
        self._reports_by_c = reports_by_c.reshape(count, grid.ny, grid.nc)
        # What each element adds to which column of its right-hand side. Here the constant comes first.
        wiring = np.roll(self._wiring, 1, axis=2)
        sides = [[*by_c[k].reshape(grid.nc, nw), self._elements.values[k, :nw]] for k in range(count)]
        self._sides = [
            [(sides[k][j], column) for j, column in zip(*wiring[k].nonzero(), strict=True)]
            for k in range(count)
        ]
        # `basis` transposed, so that the columns in use are one block, laid out as SuperLU wants it
        self._change = np.zeros((count, grid.nu + 1, nw))
        self._used = (2 + np.maximum.accumulate(grid.source.max(axis=1))).tolist()
        self.table, self.places = np.zeros((count * grid.ny, grid.nu + 1)), np.arange(count * grid.ny)

    def forget(self) -> None:
        self._elements.forget()

    def condense(self, near: float) -> None:
        change, elements = self._change, self._elements
        elements.update(near)
        for k, used in enumerate(self._used):
            right = change[k - 1, :used].take(self._from, axis=1) if k else np.zeros((used, self.grid.nw))
            right *= self._coupling
            for side, column in self._sides[k]:
                right[column] += side
            change[k, :used] = elements.factors[k].solve(right.T).T
        rows = self._reports_by_w @ change.take(self._read, axis=2).transpose(0, 2, 1)
        rows[:, :, 0] += elements.values[:, self.grid.nw :]
        rows = np.roll(rows, -1, axis=2) + self._reports_by_c @ self._wiring[:, :-1]
        self.table[:] = rows.reshape(self.table.shape)
        require_finite(self.table.ravel())

    def basis(self) -> Array:
        return np.roll(self._change.take(self._place, axis=2), -1, axis=1).transpose(0, 2, 1)

    def expand(self, step: Array, out: Array) -> Array:
        states = (np.roll(step, 1) @ self._change).take(self._place, axis=1)
        np.concatenate([states.ravel(), step[:-1]], out=out)
        rows: Array = self.table.dot(step)
        return rows

    def adjoint(self, pull: Array) -> Array:
        grid = self.grid
        direct = np.zeros((grid.elements, grid.nw))
        direct[:, self._read] = (pull.reshape(grid.elements, 1, -1) @ self._reports_by_w)[:, 0]
        multipliers = np.zeros_like(direct)
        for k in reversed(range(grid.elements)):
            solved = self._elements.factors[k].solve(direct[k], "T")
            multipliers[k, self._row_order] = -solved
            direct[k - 1] += np.bincount(self._from, self._coupling * solved, grid.nw)
        return multipliers.ravel()
