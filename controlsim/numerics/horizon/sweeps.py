"""Eliminate the states from the linearised horizon, leaving each row as an affine function of the moves.

Both sweeps give the same result. Their matrices act on `[1, step of the moves]`, so the first column carries the
Newton correction beside the sensitivities to the moves.
"""

from typing import Any

import casadi as ca
import numpy as np

from controlsim.model.types import Array, Indices
from controlsim.numerics.buffers import Buffered
from controlsim.numerics.horizon.grid import Grid
from controlsim.numerics.horizon.kept import KeptElements, SingularError, require_finite

_DENSE_UP_TO = 64  # unknowns in an element


class Sweep:
    """What the two sweeps share.

    Attributes:
        linear: Whether the equations and the rows are linear in the unknowns.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        symbols, residuals, reports = grid.element
        values, unknowns = ca.vertcat(residuals, reports), ca.vertcat(*symbols[:3])
        slopes = ca.jacobian(values, unknowns)
        self.linear = not ca.depends_on(slopes, unknowns) and not grid.system.has_jumps
        # The linearised element, on [w, x0, c, 1]: [[A, -B, -C, -residuals], [the reports' slopes, the reports]]
        self._element = ca.horzcat(slopes, values)
        self._element[: grid.nw, grid.nw :] *= -1
        # Which move each entry of c is, and then the constant.
        sources = np.column_stack([np.where(grid.source < 0, -2, grid.source), np.full(grid.elements, -1)])
        self._wiring = (sources[:, :, None] == np.arange(-1, grid.nu)).astype(float)

    def condense(self, near: float) -> Array:
        """Linearise at the grid's unknowns. Returns the matrix that gives the rows after a step.

        Slopes that were taken within the scaled distance `near` may serve again.
        """
        raise NotImplementedError

    def forget(self) -> None:
        """Drop any slopes that are kept."""

    def basis(self) -> Array:
        """For each element, the matrix that gives the step of its `w`."""
        raise NotImplementedError

    def expand(self, step: Array) -> Array:
        """The step of all the states."""
        raise NotImplementedError

    def adjoint(self, pull: Array) -> Array:
        """The multipliers of each element's equations, for a Lagrangian with the derivative `pull` by the rows."""
        raise NotImplementedError

    def whole_basis(self) -> Array:
        """`basis` with the step of `c` below it."""
        return np.concatenate([self.basis(), self._wiring[:, :-1]], axis=1)


class DenseSweep(Sweep):
    """For small elements: all are solved in one batched LAPACK call, and only a product is left to the loop."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        nw, nx, count = grid.nw, grid.nx, grid.elements
        function = ca.Function("slopes", grid.element[0], [self._element], {"cse": True})
        self._jacobian = Buffered(grid.over_horizon(function), [grid.unknowns, grid.data])
        blocks = np.zeros((count, *self._element.shape))
        rows, columns = map(np.array, self._element.sparsity().get_triplet())
        self._flat = blocks.ravel()
        self._scatter = np.ravel_multi_index((np.arange(count)[:, None], rows, columns), blocks.shape).ravel()
        self._matrices, self._right = blocks[:, :nw, :nw], blocks[:, :nw, nw:]
        self._reports_by_w, self._reports_by_rest = blocks[:, nw:, :nw], blocks[:, nw:, nw:]
        self._solved: Any = None  # for each element, from [x0, c, 1] to the step of w
        self._transitions = np.zeros((count, nx, nx + grid.nc + 1))
        self._inputs = np.concatenate([np.zeros((count, nx, grid.nu + 1)), self._wiring], axis=1)
        self._links = [
            (self._transitions[k].dot, self._inputs[k], self._inputs[k + 1, :nx]) for k in range(count - 1)
        ]

    def condense(self, near: float) -> Array:
        self._jacobian.evaluate()
        self._flat[self._scatter] = entries = self._jacobian.results[0]
        require_finite(entries)
        try:
            self._solved = solved = np.linalg.solve(self._matrices, self._right)
        except np.linalg.LinAlgError:
            raise SingularError from None
        self._transitions[:] = solved[:, self.grid.end]
        for carry, before, after in self._links:
            carry(before, after)
        reports = self._reports_by_w @ solved
        reports += self._reports_by_rest
        rows: Array = (reports @ self._inputs).reshape(-1, self.grid.nu + 1)
        return rows

    def basis(self) -> Array:
        return np.asarray(self._solved @ self._inputs)

    def expand(self, step: Array) -> Array:
        inputs = self._inputs.reshape(-1, step.size).dot(step)
        return np.ravel(self._solved @ inputs.reshape(self.grid.elements, -1, 1))

    def adjoint(self, pull: Array) -> Array:
        grid = self.grid
        direct = (pull.reshape(grid.elements, 1, -1) @ self._reports_by_w)[:, 0]
        for k in range(grid.elements - 1, 0, -1):
            direct[k - 1, grid.end] += direct[k].dot(self._solved[k, :, : grid.nx])
        return -np.ravel(np.linalg.solve(self._matrices.transpose(0, 2, 1), direct[:, :, None]))


class SparseSweep(Sweep):
    """For large elements: a sparse LU of each, applied to the columns of the moves that have begun.

    The state-to-state matrix, which is dense, is never formed. One ordering serves every factorisation.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        nw, nx, count = grid.nw, grid.nx, grid.elements
        self._row_order, column_order = _ordering(self._element[:nw, :nw].sparsity())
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
        # What each element adds to which column of its right-hand side
        sides = [[*by_c[k].reshape(grid.nc, nw), self._elements.values[k, :nw]] for k in range(count)]
        self._sides = [
            [(sides[k][j], column) for j, column in zip(*self._wiring[k].nonzero(), strict=True)]
            for k in range(count)
        ]
        # `basis` transposed, so that the columns in use are one block, laid out as SuperLU wants it
        self._change = np.zeros((count, grid.nu + 1, nw))
        self._used = (2 + np.maximum.accumulate(grid.source.max(axis=1))).tolist()

    def forget(self) -> None:
        self._elements.forget()

    def condense(self, near: float) -> Array:
        change, elements = self._change, self._elements
        elements.update(near)
        for k, used in enumerate(self._used):
            right = change[k - 1, :used].take(self._from, axis=1) if k else np.zeros((used, self.grid.nw))
            right *= self._coupling
            for side, column in self._sides[k]:
                right[column] += side
            change[k, :used] = elements.factors[k].solve(right.T).T
        rows: Array = self._reports_by_w @ change.take(self._read, axis=2).transpose(0, 2, 1)
        rows += self._reports_by_c @ self._wiring[:, :-1]
        rows[:, :, 0] += elements.values[:, self.grid.nw :]
        return rows.reshape(-1, self.grid.nu + 1)

    def basis(self) -> Array:
        return self._change.take(self._place, axis=2).transpose(0, 2, 1)

    def expand(self, step: Array) -> Array:
        return np.ravel((step @ self._change).take(self._place, axis=1))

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


def sweep_for(grid: Grid) -> Sweep:
    return DenseSweep(grid) if grid.nw <= _DENSE_UP_TO else SparseSweep(grid)


def _ordering(pattern: ca.Sparsity) -> tuple[Indices, Indices]:
    """Orders of the rows and the columns that put nonzeros on the diagonal and keep the LU's fill small."""
    from scipy.sparse import csc_matrix
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    size = pattern.size1()
    rows, columns = map(np.array, pattern.get_triplet())
    # A state's own equation is its natural pivot.
    costs = csc_matrix((np.where(rows == columns, 1.0, 2.0), (rows, columns)), (size, size))
    pivots = np.argsort(min_weight_full_bipartite_matching(costs)[1])
    matched = ca.DM(pattern, 1.0)[pivots.tolist(), :].sparsity()
    order = np.array((matched + matched.T).amd())
    return pivots[order], order
