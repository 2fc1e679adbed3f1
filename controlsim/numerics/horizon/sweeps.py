"""Eliminate the states from the linearised horizon, leaving each row as an affine function of the moves.

Both sweeps give the same result. In their matrices, the last column belongs to a constant 1: it carries the
Newton correction beside the sensitivities to the moves.
"""

from typing import Any

import casadi as ca
import numpy as np

from controlsim.model.types import Array, Indices
from controlsim.numerics.buffers import Buffered
from controlsim.numerics.horizon.grid import Grid

_DENSE_UP_TO = 48  # unknowns in an element


class SingularError(Exception):
    """An element's equations cannot be solved for its unknowns."""


class Sweep:
    """What the two sweeps share.

    Attributes:
        residuals, rows: At the grid's unknowns, after `evaluate`.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        symbols, residuals, reports = grid.element
        self._slopes = ca.jacobian(ca.vertcat(residuals, reports), ca.vertcat(*symbols[:3]))
        self._triplets: list[Indices] = [
            np.array(part, np.intp) for part in self._slopes.sparsity().get_triplet()
        ]
        self.linear = not ca.depends_on(self._slopes, ca.vertcat(*symbols[:3]))
        self._values = Buffered(grid.values, [grid.unknowns, grid.data])
        self.evaluate = self._values.evaluate
        self.residuals, self.rows = self._values.results
        # Which move each entry of c is.
        self._wiring = (grid.source[:, :, None] == np.arange(grid.nu + 1)).astype(float)

    def condense(self) -> Array:
        """Linearise at the point last evaluated. Returns the change of each row with the step of the moves."""
        raise NotImplementedError

    def basis(self) -> Array:
        """The change of each element's `w` with the step of the moves."""
        raise NotImplementedError

    def expand(self, step: Array) -> Array:
        """The step of the states that goes with a step of the moves, with a 1 appended."""
        raise NotImplementedError

    def adjoint(self, pull: Array) -> Array:
        """The multipliers of each element's equations, for a Lagrangian with the derivative `pull` by the rows."""
        raise NotImplementedError

    def whole_basis(self) -> Array:
        """`basis` with the change of `c` below it."""
        return np.concatenate([self.basis(), self._wiring], axis=1)

    def _linearisation(self, entries: Any) -> Buffered:
        function = ca.Function("slopes", self.grid.element[0], [entries], {"cse": True})
        return Buffered(self.grid.over_horizon(function), [self.grid.unknowns, self.grid.data])


class DenseSweep(Sweep):
    """For small elements: all are solved in one batched LAPACK call, and only a product is left to the loop."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        nw, nx, count = grid.nw, grid.nx, grid.elements
        self._jacobian = self._linearisation(self._slopes)
        # [[A, B, C, residuals], [reports by w, x0 and c, 0]] for each element
        self._blocks = np.zeros((count, nw + grid.ny, nw + nx + grid.nc + 1))
        rows, columns = self._triplets
        self._scatter = np.ravel_multi_index(
            (np.arange(count)[:, None], rows, columns), self._blocks.shape
        ).ravel()
        # The change of [x0, c, 1]; one spare element takes the final states.
        self._inputs = np.zeros((count + 1, nx + grid.nc + 1, grid.nu + 1))
        self._inputs[:-1, nx:-1], self._inputs[:, -1, -1] = self._wiring, 1.0
        self._solved = np.zeros((count, nw, nx + grid.nc + 1))
        self._links = [
            (self._solved[k, grid.end], self._inputs[k], self._inputs[k + 1, :nx]) for k in range(count - 1)
        ]

    def condense(self) -> Array:
        nw, blocks = self.grid.nw, self._blocks
        self._jacobian.evaluate()
        blocks.ravel()[self._scatter] = self._jacobian.results[0]
        blocks[:, :nw, -1] = self.residuals.reshape(-1, nw)
        try:
            np.negative(np.linalg.solve(blocks[:, :nw, :nw], blocks[:, :nw, nw:]), out=self._solved)
        except np.linalg.LinAlgError:
            raise SingularError from None
        for transition, before, after in self._links:
            transition.dot(before, after)
        reports = blocks[:, nw:, :nw] @ self._solved + blocks[:, nw:, nw:]
        slopes: Array = (reports @ self._inputs[:-1]).reshape(-1, self.grid.nu + 1)
        return slopes

    def basis(self) -> Array:
        return self._solved @ self._inputs[:-1]

    def expand(self, step: Array) -> Array:
        return (self._solved @ (self._inputs[:-1] @ step)[:, :, None]).ravel()

    def adjoint(self, pull: Array) -> Array:
        grid, nw, blocks = self.grid, self.grid.nw, self._blocks
        direct = (pull.reshape(grid.elements, 1, -1) @ blocks[:, nw:, :nw])[:, 0]
        for k in range(grid.elements - 1, 0, -1):
            direct[k - 1, grid.end] += direct[k] @ self._solved[k, :, : grid.nx]
        multipliers: Array = -np.linalg.solve(blocks[:, :nw, :nw].transpose(0, 2, 1), direct[:, :, None])[
            :, :, 0
        ]
        return multipliers


class SparseSweep(Sweep):
    """For large elements: a sparse LU of each, applied to the columns of the moves that have begun.

    The state-to-state matrix, which is dense, is never formed.
    """

    def __init__(self, grid: Grid) -> None:
        from scipy.sparse import csc_matrix

        super().__init__(grid)
        nw, nx, count = grid.nw, grid.nx, grid.elements
        self._row_order, self._column_order = _ordering(self._slopes[:nw, :nw].sparsity())
        self._place = np.argsort(self._column_order)  # of each entry of w, once ordered
        ordered = self._slopes[[*self._row_order.tolist(), *range(nw, nw + grid.ny)], :]
        matrix = ordered[:nw, self._column_order.tolist()]
        reports = ordered[nw:, self._column_order.tolist()]
        self._read = np.unique(reports.sparsity().get_col()).astype(
            np.intp
        )  # the entries of w that are reported
        # Each equation holds at most one starting state, with a constant factor.
        coupling = ca.evalf(ordered[:nw, nw : nw + nx]).full()
        self._from = self._place[grid.end][np.abs(coupling).argmax(axis=1)] if nx else np.zeros(nw, np.intp)
        self._coupling = -coupling.sum(axis=1)
        parts = [matrix, ca.densify(-ordered[:nw, nw + nx :]), ca.densify(reports[:, self._read.tolist()].T)]
        parts.append(ca.densify(ordered[nw:, nw + nx :].T))
        self._jacobian = self._linearisation(ca.vertcat(*(part.nz[:].reshape((-1, 1)) for part in parts)))
        self._entries, by_moves, reports_by_w, reports_by_c = np.hsplit(
            self._jacobian.results[0].reshape(count, -1), np.cumsum([part.nnz() for part in parts[:-1]])
        )
        self._by_moves = by_moves.reshape(count, grid.nc, nw)
        self._reports_by_w = reports_by_w.reshape(count, grid.ny, self._read.size)
        self._reports_by_c = reports_by_c.reshape(count, grid.ny, grid.nc)
        pattern = matrix.sparsity()
        self._matrix = csc_matrix((np.ones(pattern.nnz()), pattern.row(), pattern.colind()), (nw, nw))
        # Row 0 of an element is its Newton correction and row 1 + j its change with move j, so that the rows in
        # use are one block, laid out as SuperLU wants it.
        self._change = np.zeros((count, grid.nu + 1, nw))
        self._used = (2 + np.maximum.accumulate(grid.source.max(axis=1))).tolist()
        self._acts = [
            [(j, move + 1) for j, move in enumerate(row) if move >= 0] for row in grid.source.tolist()
        ]
        self._factors: list[Any] = [None] * count

    def condense(self) -> Array:
        from scipy.sparse.linalg import splu

        grid, change = self.grid, self._change
        self._jacobian.evaluate()
        residuals = self.residuals.reshape(-1, grid.nw)[:, self._row_order]
        for k, used in enumerate(self._used):
            self._matrix.data = self._entries[k]
            try:
                self._factors[k] = factor = splu(self._matrix, "NATURAL", 0.01, 1, 1)
            except RuntimeError:
                raise SingularError from None
            right = (
                change[k - 1, :used].take(self._from, axis=1) * self._coupling
                if k
                else np.zeros((used, grid.nw))
            )
            right[0] -= residuals[k]
            for j, row in self._acts[k]:
                right[row] += self._by_moves[k, j]
            change[k, :used] = factor.solve(right.T).T
        slopes = np.roll(self._reports_by_w @ change[:, :, self._read].transpose(0, 2, 1), -1, axis=2)
        whole: Array = (slopes + self._reports_by_c @ self._wiring).reshape(-1, grid.nu + 1)
        return whole

    def basis(self) -> Array:
        return np.roll(self._change[:, :, self._place].transpose(0, 2, 1), -1, axis=2)

    def expand(self, step: Array) -> Array:
        return (np.roll(step, 1) @ self._change)[:, self._place].ravel()

    def adjoint(self, pull: Array) -> Array:
        grid = self.grid
        direct = np.zeros((grid.elements, grid.nw))
        direct[:, self._read] = (pull.reshape(grid.elements, 1, -1) @ self._reports_by_w)[:, 0]
        multipliers = np.zeros_like(direct)
        for k in reversed(range(grid.elements)):
            solved = self._factors[k].solve(direct[k], "T")
            multipliers[k, self._row_order] = -solved
            direct[k - 1] += np.bincount(self._from, self._coupling * solved, grid.nw)
        return multipliers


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
