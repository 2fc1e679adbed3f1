"""The least-squares problem of a linear model over a window, with limits."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from controlsim.model.errors import SolveError
from controlsim.model.types import Array, Indices

_SLACK = 1e-9  # an excess over a limit, in scaled units, that counts as none


class Smoother:
    """The likeliest `s[0..K]`, where `s[j+1] = transitions[j] @ s[j] + offset + noise`, given readings of them.

    The conditions of the optimum are solved as one banded system, with the multipliers and the states of each node
    side by side. So the cost is linear in the window, a covariance may be singular, and an unstable plant does no
    harm, as it would if the states were eliminated. All should be scaled to like sizes.

    Args:
        transitions: K matrices.
        covariances: K + 1 matrices: that of the first node, and then those of the noise.
        informations: K + 1 matrices `H.T @ H`, where `H` holds the slopes of a node's readings over their sigmas.
    """

    def __init__(self, transitions: Array, covariances: Array, informations: Array) -> None:
        self._nodes, self._n = nodes, n = covariances.shape[:2]
        self._width = width = 2 * n - 1
        band = np.zeros(2 * n * nodes * (3 * width + 1))
        covariance, information, ones, below, above = _pattern(nodes, n)
        band[covariance], band[information], band[ones] = -covariances, informations, 1.0
        band[below] = band[above] = -transitions
        self._factors, self._pivots, failed = lapack.dgbtrf(
            band.reshape(-1, 3 * width + 1).T, width, width, overwrite_ab=True
        )
        if failed:
            raise SolveError("The equations of the window are singular.")

    def solve(self, offsets: Array, pulls: Array) -> Array:
        """The optimum. `offsets` starts with the mean of the first node, and `pulls` holds each `H.T @ readings`."""
        return self._solve(np.concatenate([offsets, pulls], axis=1)[:, :, None])[:, :, 0]

    def last_covariance(self) -> Array:
        """The covariance of the last node, as if there were no limits."""
        return self._responses(np.full(self._n, self._nodes - 1), np.eye(self._n))[-1, :, :]

    def limit(self, optimum: Array, slopes: Array, low: Array, high: Array) -> Array:
        """The optimum under `low[j] <= slopes[j] @ s[j] <= high[j]`, from that without.

        Only the limits that get broken are taken in, and their multipliers are found from the dual problem.
        """
        taken, limited = np.zeros((2, *low.shape), dtype=bool), optimum
        while True:
            values = (slopes @ limited[:, :, None])[:, :, 0]
            excess = np.array([low - values, values - high])
            if not (broken := (excess > _SLACK) & ~taken).any():
                break
            taken |= broken
            side, node, row = taken.nonzero()
            normals = slopes[node, row] * (1 - 2 * side)[:, None]
            needed = np.where(side, -high[node, row], low[node, row]) - (normals * optimum[node]).sum(axis=1)
            responses = self._responses(node, normals)
            limited = optimum + responses @ _multipliers(
                np.einsum("ai,aib->ab", normals, responses[node]), needed
            )
        if excess.max(initial=0.0) > 1e-2:
            raise SolveError("No estimate keeps the bounds. Give the model more process_noise.")
        return limited

    def _responses(self, nodes: Indices, pulls: Array) -> Array:
        """The change of the optimum for each of `pulls`, which act at `nodes`."""
        sides = np.zeros((self._nodes, 2 * self._n, nodes.size))
        sides[nodes, self._n :, np.arange(nodes.size)] = pulls
        return self._solve(sides)

    def _solve(self, sides: Array) -> Array:
        flat = sides.reshape(-1, sides.shape[2])
        solution: Array = lapack.dgbtrs(self._factors, self._width, self._width, flat, self._pivots)[0]
        return solution.reshape(sides.shape)[:, self._n :]


def _multipliers(covariance: Array, needed: Array) -> Array:
    """The minimum of `m @ covariance @ m / 2 - m @ needed` over `m >= 0`."""
    from scipy.optimize import nnls

    size = np.sqrt(np.maximum(covariance.diagonal(), 1e-12))
    # Limits may repeat one another, as those of a constant do, which makes the matrix singular.
    values, vectors = np.linalg.eigh(covariance / size / size[:, None])
    roots = np.sqrt(np.maximum(values, 0.0) + 1e-11)
    try:
        scaled: Array = nnls((vectors * roots).T, (needed / size) @ vectors / roots, maxiter=30 * size.size)[
            0
        ]
    except (RuntimeError, ValueError):
        raise SolveError("The bounds that are active could not be found.") from None
    return scaled / size


@lru_cache(maxsize=4)
def _pattern(nodes: int, n: int) -> tuple[Indices, ...]:
    """Where the blocks lie in LAPACK's banded storage, flattened by columns."""
    width, i = 2 * n - 1, np.arange(n)

    def place(row: Indices, column: Indices) -> Indices:
        return column * (3 * width + 1) + 2 * width + row - column

    first = 2 * n * np.arange(nodes)[:, None, None]
    rows, columns = first + i[:, None], first + i
    return (
        place(rows, columns),
        place(rows + n, columns + n),
        np.array([place(columns, columns + n), place(columns + n, columns)]),
        place(rows[1:], columns[:-1] + n),
        place(columns[:-1] + n, rows[1:]),
    )
