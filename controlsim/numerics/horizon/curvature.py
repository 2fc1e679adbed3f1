"""The second-order terms that Gauss-Newton leaves out, reduced to the moves."""

import casadi as ca
import numpy as np

from controlsim.model.types import Array
from controlsim.numerics.buffers import Buffered
from controlsim.numerics.horizon.sweeps import Sweep


class Curvature:
    """The Hessian of `multipliers @ residuals + pull @ rows`, along the sweep's basis."""

    def __init__(self, sweep: Sweep) -> None:
        from scipy.sparse import block_diag, csc_matrix

        self._sweep = sweep
        grid = sweep.grid
        symbols, residuals, reports = grid.element
        multipliers, pull = ca.SX.sym("multipliers", grid.nw), ca.SX.sym("pull", grid.ny)
        lagrangian = ca.dot(multipliers, residuals) + ca.dot(pull, reports)
        hessian = ca.hessian(lagrangian, ca.vertcat(symbols[0], symbols[2]))[0]
        function = grid.over_horizon(
            ca.Function("curvature", [*symbols, multipliers, pull], [hessian], {"cse": True})
        )
        self._hessian = Buffered(
            function, [grid.unknowns, grid.data, np.zeros(grid.states.size), np.zeros(sweep.rows.size)]
        )
        pattern = hessian.sparsity()
        block = csc_matrix((np.ones(pattern.nnz()), pattern.row(), pattern.colind()), pattern.shape)
        self._matrix = block_diag([block] * grid.elements, format="csc")
        self._matrix.data = self._hessian.results[0]

    def reduced(self, pull: Array) -> tuple[Array, Array]:
        """What to add to the Hessian and to the gradient of the moves."""
        self._hessian.arguments[2][:], self._hessian.arguments[3][:] = self._sweep.adjoint(pull).ravel(), pull
        self._hessian.evaluate()
        basis = self._sweep.whole_basis().reshape(-1, self._sweep.grid.nu + 1)
        reduced = basis.T @ (self._matrix @ basis)
        return reduced[:-1, :-1], reduced[:-1, -1]


def convexified(hessian: Array, active: Array) -> Array:
    """A positive definite matrix that equals `hessian` along the active limits, if it is positive there.

    Stiffness across the limits, whose normals are the rows of `active`, does not change a step that stays on
    them. Any negative curvature that is left is mirrored.
    """
    values, vectors = np.linalg.eigh(hessian)
    if values[0] >= 0:
        return hessian
    if active.size:
        normals = active / np.maximum(np.linalg.norm(active, axis=1, keepdims=True), 1e-300)
        for stiffness in -values[0] * np.array([3.0, 30.0, 300.0]):
            stiffened = hessian + stiffness * normals.T @ normals
            if np.linalg.eigvalsh(stiffened)[0] >= 0:
                return np.asarray(stiffened)
    return np.asarray((vectors * np.abs(values)) @ vectors.T)
