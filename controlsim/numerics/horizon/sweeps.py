"""Eliminate the states from the linearised horizon, leaving each row as an affine function of the moves.

Both sweeps give the same result. Their matrices act on `[1, step of the moves]`, so the first column carries the
Newton correction beside the sensitivities to the moves.
"""

from typing import Any

import casadi as ca
import numpy as np

from controlsim.model.types import Array, Expression, Indices
from controlsim.numerics.buffers import Buffered
from controlsim.numerics.horizon.grid import Grid

_DENSE_UP_TO = 64  # unknowns in an element


class SingularError(Exception):
    """An element's equations cannot be solved for its unknowns."""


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

    def condense(self) -> Array:
        """Linearise at the grid's unknowns. Returns the matrix that gives the rows after a step."""
        raise NotImplementedError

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

    def _linearisation(self, entries: Expression) -> Buffered:
        function = ca.Function("slopes", self.grid.element[0], [entries], {"cse": True})
        return Buffered(self.grid.over_horizon(function), [self.grid.unknowns, self.grid.data])


class DenseSweep(Sweep):
    """For small elements: all are solved in one batched LAPACK call, and only a product is left to the loop."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        nw, nx, count = grid.nw, grid.nx, grid.elements
        self._jacobian = self._linearisation(self._element)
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

    def condense(self) -> Array:
        self._flat[self._scatter] = _finite_slopes(self._jacobian)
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
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import splu

        super().__init__(grid)
        nw, nx, count = grid.nw, grid.nx, grid.elements
        self._row_order, column_order = _ordering(self._element[:nw, :nw].sparsity())
        self._place = np.argsort(column_order)  # of each entry of w, once ordered
        equations, reports = self._element[self._row_order.tolist(), :], self._element[nw:, :]
        matrix, reports_by_w = equations[:, column_order.tolist()], reports[:, column_order.tolist()]
        self._read = np.unique(reports_by_w.sparsity().get_col()).astype(
            np.intp
        )  # the entries that are reported
        # Each equation holds at most one starting state, with a constant factor.
        coupling = ca.evalf(equations[:, nw : nw + nx])
        rows, states = coupling.sparsity().get_triplet()
        self._from, self._coupling = np.zeros(nw, np.intp), np.zeros(nw)
        self._from[rows], self._coupling[rows] = self._place[grid.end][states], coupling.nonzeros()

        dense = equations[:, nw + nx :], reports_by_w[:, self._read.tolist()].T, reports[:, nw + nx :].T
        parts = [matrix, *map(ca.densify, dense)]
        self._jacobian = self._linearisation(ca.vertcat(*(ca.vec(part.nz[:]) for part in parts)))
        self._entries, right, by_w, by_rest = np.hsplit(
            self._jacobian.results[0].reshape(count, -1), np.cumsum([part.nnz() for part in parts[:-1]])
        )
        self._right = right.reshape(count, grid.nc + 1, nw)
        self._reports_by_w = by_w.reshape(count, grid.ny, self._read.size)
        self._reports_by_rest = by_rest.reshape(count, grid.ny, grid.nc + 1)
        pattern = matrix.sparsity()
        self._matrix = csc_matrix((np.ones(pattern.nnz()), pattern.row(), pattern.colind()), (nw, nw))
        # `basis` transposed, so that the columns in use are one block, laid out as SuperLU wants it
        self._change = np.zeros((count, grid.nu + 1, nw))
        self._used = (2 + np.maximum.accumulate(grid.source.max(axis=1))).tolist()
        self._acts = [list(zip(*wiring.nonzero(), strict=True)) for wiring in self._wiring]
        self._splu = splu
        self._factors: list[Any] = [None] * count

    def condense(self) -> Array:
        change = self._change
        _finite_slopes(self._jacobian)
        for k, used in enumerate(self._used):
            self._matrix.data = self._entries[k]
            try:
                self._factors[k] = factor = self._splu(
                    self._matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1
                )
            except RuntimeError:
                raise SingularError from None
            right = change[k - 1, :used].take(self._from, axis=1) if k else np.zeros((used, self.grid.nw))
            right *= self._coupling
            for j, column in self._acts[k]:
                right[column] += self._right[k, j]
            change[k, :used] = factor.solve(right.T).T
        rows: Array = self._reports_by_w @ change.take(self._read, axis=2).transpose(0, 2, 1)
        rows += self._reports_by_rest @ self._wiring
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
            solved = self._factors[k].solve(direct[k], "T")
            multipliers[k, self._row_order] = -solved
            direct[k - 1] += np.bincount(self._from, self._coupling * solved, grid.nw)
        return multipliers.ravel()


def sweep_for(grid: Grid) -> Sweep:
    return DenseSweep(grid) if grid.nw <= _DENSE_UP_TO else SparseSweep(grid)


def _finite_slopes(jacobian: Buffered) -> Array:
    """An infinite slope would factor without complaint, and make the moves seem to have no effect."""
    jacobian.evaluate()
    slopes = jacobian.results[0]
    if not slopes.dot(slopes) < np.inf:
        raise SingularError
    return slopes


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
