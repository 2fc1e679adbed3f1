"""The dense quadratic programme in the moves, solved from a guess of the limits that bind.

BLAS and LAPACK get their options by position, which is twice as quick as by name.
"""

import numpy as np
from scipy.linalg.blas import dgemv, dtrsm, dtrsv
from scipy.linalg.lapack import dposv, dpotrf

from controlsim.model.types import Array, Indices
from controlsim.numerics.horizon.daqp import TOLERANCE, Daqp, Quadratic

_MOST_GUESSES = 5  # which together cost about as much as DAQP
_MOST_WRONG = 6  # limits, or one for each six moves; a guess that is further out seldom leads to the solution


def cholesky(form: Array) -> Array | None:
    """The upper triangle `R` for which `|R @ [step, 1]|**2 / 2` is the cost, but for a constant.

    None if the Hessian is not positive definite.
    """
    form[-1, -1] = 1e300
    factor, failed = dpotrf(form, 0, 0)
    factor[-1, -1] = 1.0
    return None if failed else factor


class QP:
    """The limits that bind are mostly those that bound last time, and then the solution is a few triangular solves.

    A wrong guess is corrected by the primal-dual active-set rule (Hintermüller, Ito and Kunisch, 2002). That rule
    may cycle, so after a few guesses DAQP takes over.
    """

    def __init__(self, size: int) -> None:
        self.cold, self._most_wrong = Daqp(size), max(_MOST_WRONG, size // _MOST_WRONG)
        self._origin = np.eye(1, size + 1, size).ravel()  # [0, 1]
        self._edges = self._forces = np.zeros(
            0
        )  # for each limit, its value if it binds; the active multipliers
        self._active: Indices = np.zeros(0, np.intp)

    @property
    def multipliers(self) -> Array:
        """Of the last solution, for each limit; positive at an upper one."""
        multipliers = np.zeros(self._edges.size)
        multipliers[self._active] = self._forces
        return multipliers

    def forget(self) -> None:
        self._active, self._forces = self._active[:0], self._forces[:0]

    def start(self, lower: Array, upper: Array, sources: Indices) -> None:
        """Take new limits, and guess that each binds as its source did."""
        if self._active.size and self._edges.size == lower.size:
            self._adopt(self.multipliers.take(sources), lower, upper)
        else:
            self._edges = lower
            self.forget()

    def solve(self, problem: Quadratic, softness: Array | None, factor: Array | None = None) -> Array | None:
        """`[step, 1]`, or None if there is no solution.

        Args:
            softness: For each limit, zero if it is hard. If not, it costs `excess**2 / (2 * softness)`.
            factor: The form's `cholesky`, if it is at hand.
        """
        _, limits, lower, upper = problem
        active, edges, forces = self._active, self._edges, self._forces[:0]
        factor = cholesky(problem.form) if factor is None else factor
        for _ in range(0 if factor is None else _MOST_GUESSES):
            scaled = self._origin
            if active.size:  # hold these limits as equations
                normals = dtrsm(1.0, factor, limits.take(active, 0), 1)
                free = normals[:, -1]  # their values if no limit bound
                excess = free - edges.take(active)
                free.fill(0.0)
                gram = normals.dot(normals.T)
                if softness is not None:
                    gram.flat[:: active.size + 1] += softness.take(active)
                _, forces, singular = dposv(gram, excess, 1, 0, 1)
                if singular:
                    break
                scaled = dgemv(-1.0, normals, forces, 1.0, scaled, 0, 1, 0, 1, 1)
            step: Array = dtrsv(factor, scaled)
            pushed = values = limits.dot(step)
            if active.size:  # push each to about where it would go if it were let go
                if softness is not None:
                    values[active] -= softness.take(active) * forces
                pushed = values.copy()
                pushed[active] += forces * gram.diagonal()
            edges = np.minimum(np.maximum(pushed, lower), upper)
            gaps = values - edges
            if (error := gaps.dot(gaps)) < TOLERANCE**2:
                self._active, self._edges, self._forces = active, edges, forces[: active.size]
                return step
            active = (pushed != edges).nonzero()[0]
            if not error < np.inf or np.count_nonzero(abs(gaps) > TOLERANCE) > self._most_wrong:
                break
        if (found := self.cold.solve(problem, softness, self._active)) is None:
            return None
        self._adopt(found[1], lower, upper)
        return found[0]

    def _adopt(self, multipliers: Array, lower: Array, upper: Array) -> None:
        self._active = multipliers.nonzero()[0]
        self._forces, self._edges = multipliers.take(self._active), np.where(multipliers > 0, upper, lower)
