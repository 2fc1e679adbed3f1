"""Say why a steady-state optimisation has no solution."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from controlsim.model import checks
from controlsim.model.errors import SolveError
from controlsim.model.system import System
from controlsim.model.types import Array, Expression, Indices
from controlsim.model.variables import Catalogue
from controlsim.numerics.programme import Outcome, Programme

_MISS = 1e-6  # in scaled variables; less than this is the solver's tolerance
_MOST_NAMED = 12


def require_room(catalogue: Catalogue, point: Array, low: Array, high: Array, unknown: Indices) -> None:
    """Refuse a limit that a variable's own bounds or its given value rule out."""
    least, most = point.copy(), point.copy()
    least[unknown], most[unknown] = catalogue.lower[unknown], catalogue.upper[unknown]
    for i in np.flatnonzero((low > most) | (high < least)):
        name = catalogue.elements[i]
        cause = (
            f"its bounds are ({least[i]:g}, {most[i]:g})" if i in unknown else f"it is given as {point[i]:g}"
        )
        limit = _words(name, low[i], high[i], -1 if low[i] > most[i] else 1)
        raise SolveError(f"The problem is infeasible: {limit} cannot hold, because {cause}.")


def elastic(variables: Expression, given: Expression, equations: Expression) -> Programme:
    """The steady state nearest to a copy of itself that keeps the limits."""
    copies, weights = (ca.SX.sym(name, variables.numel()) for name in ("copies", "weights"))
    cost = ca.sumsqr(weights * (variables - copies))
    return Programme(ca.vertcat(variables, copies), ca.vertcat(given, weights), cost, equations)


@dataclass(frozen=True)
class Search:
    """The search for a feasible point, in the variables of a `SteadyProblem`."""

    system: System
    places: Indices
    scale: Array
    rows: list[str]
    elastic: Programme

    def feasible(
        self,
        guess: Array,
        given: Array,
        bounds: tuple[Array, Array],
        limits: tuple[Array, Array],
        failure: Outcome,
    ) -> Array:
        """A point within the bounds and the limits. If none is found, the error names those in conflict."""
        (low, high), size = limits, guess.size
        limited = np.isfinite(low) | np.isfinite(high)
        lower, upper = (
            np.r_[bounds[0], np.where(limited, low, 0)],
            np.r_[bounds[1], np.where(limited, high, 0)],
        )
        # The weight makes a small miss large beside the solver's tolerance.
        nearest = self.elastic.solve(np.r_[guess, guess], np.r_[given, 100.0 * limited], lower, upper)
        if not nearest.solved:
            raise SolveError(self.explain(failure))
        values = nearest.values[:size]
        miss = np.maximum(low - values, values - high)
        if miss.max() < _MISS:
            return values
        force = np.nan_to_num(np.abs(nearest.slopes)) * (nearest.side != 0)
        pressed = force > 1e-5 * force.max()
        parts = [
            self._limit(i, low, high, -1 if values[i] < low[i] else 1)
            + f" (nearest: {values[i] * self.scale[i]:.6g})"
            for i in np.argsort(-miss)
            if miss[i] > 0 and pressed[size + i]
        ]
        parts += [
            f"the bound {self._limit(i, *bounds, nearest.side[i])}" for i in np.flatnonzero(pressed[:size])
        ]
        rest = f" and {len(parts) - _MOST_NAMED} more" if len(parts) > _MOST_NAMED else ""
        raise SolveError(
            f"The problem is infeasible: no steady state of {self.system.name!r} was found that keeps "
            f"{', '.join(parts[:_MOST_NAMED])}{rest}{' together' * (len(parts) > 1)}. "
            "Relax one of these, or free another variable."
        )

    def explain(self, failure: Outcome) -> str:
        """Why a search failed, when no limit is to blame."""
        name, elements = self.system.name, self.system.catalogue.elements
        size = np.nan_to_num(np.abs(failure.values))
        if failure.status == "Diverging_Iterates" or size.max() > 1e9:
            away = checks.listing(elements[i] for i in self.places[size > 1e-3 * size.max()])
            return f"The optimum of {name!r} is unbounded: {away} can grow for ever. Give bounds or limits."
        if failure.status == "Not_Enough_Degrees_Of_Freedom":
            return (
                f"The model {name!r} has {failure.residuals.size} equations for {(failure.side == 0).sum()} "
                "unknowns. Fix fewer values, free more variables, or take out an equation that the others imply."
            )
        residuals = np.nan_to_num(np.abs(failure.residuals), nan=np.inf)
        if residuals.max(initial=0) < _MISS:
            status = failure.status.replace("_", " ").lower()
            return (
                f"The search for the optimum of {name!r} did not settle ({status}). Look for a kink, a root at "
                "zero or a missing bound, or give start=."
            )
        pressed = checks.listing(elements[i] for i in self.places[failure.side != 0])
        return (
            f"No steady state of {name!r} was found: {self.rows[residuals.argmax()]} is furthest from holding"
            f"{f', with {pressed} at a bound' if pressed else ''}. Check the values, or give start=."
        )

    def _limit(self, i: int | np.intp, low: Array, high: Array, side: float) -> str:
        name = self.system.catalogue.elements[self.places[i]]
        return _words(name, low[i] * self.scale[i], high[i] * self.scale[i], side)


def _words(name: str, low: float, high: float, side: float) -> str:
    if low == high:
        return f"{name!r} = {low:g}"
    return f"{name!r} >= {low:g}" if side < 0 else f"{name!r} <= {high:g}"
