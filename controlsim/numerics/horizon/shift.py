"""The guess that a solve starts from, made of the solutions before it."""

from scipy.linalg.blas import daxpy, ddot

from controlsim.model.types import Array
from controlsim.numerics.horizon.grid import Grid


class Shift:
    """Moves the last plan on by one sample, and adds the correction that the next solve is likely to make.

    The end of a plan belongs to the horizon, not to the clock, so a plain shift is wrong there in much the same
    way at every step. When the last two corrections are alike, the next is extrapolated from them.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.forget()

    def forget(self) -> None:
        self._plain: Array | None = None  # the last guess, before any correction
        self._correction: Array | None = None
        self._size = 0.0  # its square

    def apply(self) -> Array:
        """Turn the grid's solution into the next guess. Returns the move that the solution has for that sample."""
        grid, unknowns = self._grid, self._grid.unknowns
        correction, earlier = None if self._plain is None else unknowns - self._plain, self._correction
        self._plain, self._correction = unknowns.take(grid.shifted), correction
        unknowns[:] = self._plain
        if correction is not None:
            old, new = self._size, ddot(correction, correction)
            self._size, overlap = new, 0.0 if earlier is None else ddot(correction, earlier)
            if 0 < overlap < 1.5 * old and overlap**2 > 0.8 * old * new:
                daxpy(correction, unknowns, unknowns.size, min(overlap / old, 1.0))
        return self._plain[-grid.nu :][: grid.moved.size]
