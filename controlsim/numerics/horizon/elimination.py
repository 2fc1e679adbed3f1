"""Gaussian elimination in a fixed order: choosing the order, and writing the steps out as expressions."""

import casadi as ca
import numpy as np

from controlsim.model.types import Expression, Indices


def ordering(pattern: ca.Sparsity) -> tuple[Indices, Indices]:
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


def eliminated(matrix: Expression, right: Expression) -> tuple[Expression, Expression]:
    """The solution of `matrix @ x = right`, and each pivot and its inverse.

    No rows are exchanged, so the solution is only to be trusted where none of those is large.
    """
    size = matrix.size1()
    row_order, column_order = ordering(matrix.sparsity())
    rows = ca.vertsplit(ca.horzcat(matrix[:, column_order.tolist()], right)[row_order.tolist(), :])
    watched = []
    for k in range(size):  # each row sheds its first column in turn
        pivot = rows[k][0]
        rows[k] = rows[k][1:] * (inverse := 1 / pivot)
        watched += [pivot, inverse]
        for i in range(k + 1, size):
            entry, rest = rows[i][0], rows[i][1:]
            rows[i] = rest - entry * rows[k] if entry.nnz() else rest
    solution = rows[-1]
    for k in reversed(range(size - 1)):
        later = size - 1 - k
        solution = ca.vertcat(rows[k][:, later:] - rows[k][:, :later] @ solution, solution)
    return solution[np.argsort(column_order).tolist(), :], ca.vcat(watched)
