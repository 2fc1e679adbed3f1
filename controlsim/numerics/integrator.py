"""Integration of a model by SUNDIALS: CVODES for an ODE and IDAS for a DAE."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from controlsim.model import diagnosis
from controlsim.model.errors import SolveError
from controlsim.model.system import System
from controlsim.model.types import Array
from controlsim.numerics.buffers import Buffered
from controlsim.numerics.newton import Newton

SIGNAL_DEGREE = 5  # of the polynomial that a given variable may follow over one call
_BLOWN_UP = 1e15  # times a variable's scale


class Integrator:
    """Moves a point through time, in place.

    Args:
        system: A model that passes `require_index_one`.
        varying: The places in a point of the given variables that may change within a call.
        tolerance: The relative error allowed in a step; also the absolute error, in scaled variables.
    """

    def __init__(self, system: System, varying: Sequence[int] = (), tolerance: float = 1e-8) -> None:
        diagnosis.require_index_one(system)
        self._system = system
        self._varying = np.array(varying, dtype=np.intp)
        self._tolerance = tolerance
        self._outputs = Buffered(system.outputs)
        self._x_scale, self._z_scale, _ = system.split(system.scale)

    def start(self, t: float, point: Array) -> None:
        """Like `complete`, with the checks that a first point needs."""
        try:
            self.complete(t, point)
        except SolveError:
            diagnosis.require_finite(self._system, t, point)
            diagnosis.require_regular(self._system, t, point)
            raise
        diagnosis.require_finite(self._system, t, point)
        diagnosis.require_regular(self._system, t, point)

    def complete(self, t: float, point: Array) -> None:
        """Solve for the algebraic variables and the outputs that belong to the rest of `point`."""
        system = self._system
        if system.nz:
            given = np.concatenate([[t], point[system.x], point[system.v]])
            lower, upper = system.catalogue.lower[system.z], system.catalogue.upper[system.z]
            root = self._algebraics.solve(point[system.z], given, lower, upper)
            if not root.converged:  # the answer may lie past the bounds, or far from the last one
                root = self._algebraics.solve(point[system.z], given)
            if not root.converged:
                root = self._algebraics.solve(system.catalogue.nominal[system.z], given, lower, upper)
            if not root.converged:
                cause = (
                    diagnosis.non_finite(system, t, point)
                    or f"{system.rows[system.nx + root.worst]} does not hold"
                )
                raise SolveError(f"The algebraic variables have no solution near {self._when(t)}: {cause}.")
            point[system.z] = root.values
        self.evaluate(t, point)

    def evaluate(self, t: float, point: Array) -> None:
        """Compute the outputs alone."""
        if self._system.ny:
            point[self._system.y] = self._outputs(t, *self._system.split(point))[0]

    def advance(self, t: float, duration: float, point: Array, polynomials: Array | None = None) -> None:
        """Move a completed `point` from `t` to `t + duration`. A failure leaves it as it was.

        Each row of `polynomials` gives a varying variable in rising powers of the fraction of `duration`.
        """
        system = self._system
        if self._varying.size and polynomials is None:
            polynomials = np.zeros((self._varying.size, SIGNAL_DEGREE + 1))
            polynomials[:, 0] = point[self._varying]
        end = point.copy()
        if polynomials is not None:
            end[self._varying] = polynomials.sum(axis=1)
        if system.nx:
            if not self._integrate(t, duration, point, polynomials, end):
                raise SolveError(self._explain(t, duration, point, polynomials))
            self.evaluate(t + duration, end)
        else:
            self.complete(t + duration, end)
        point[:] = end

    def _integrate(
        self, t: float, duration: float, point: Array, polynomials: Array | None, end: Array
    ) -> bool:
        system, solver = self._system, self._sundials
        x, z, given = solver.arguments[:3]
        x[:], z[:] = point[system.x] / self._x_scale, point[system.z] / self._z_scale
        given[:2], given[2 : 2 + system.nv] = (t, duration), point[system.v]
        if polynomials is not None:
            given[2 + system.nv :] = polynomials.ravel()
        try:
            solver.evaluate()
        except RuntimeError:
            return False
        x, z = solver.results[:2]
        end[system.x], end[system.z] = x * self._x_scale, z * self._z_scale
        return not solver.failed() and bool(np.abs(x).max() < _BLOWN_UP)

    def _explain(self, t: float, duration: float, point: Array, polynomials: Array | None) -> str:
        """Find by bisection how far the integration gets, and name what runs away there."""
        system, last, end = self._system, point.copy(), point.copy()
        reached, failed = 0.0, 1.0
        for _ in range(12):
            part = (reached + failed) / 2
            shortened = None if polynomials is None else polynomials * part ** np.arange(SIGNAL_DEGREE + 1)
            if self._integrate(t, part * duration, point, shortened, end):
                reached, last = part, end.copy()
            else:
                failed = part
        now = t + reached * duration
        rates = system.dae(now, *system.split(last))[0].full().ravel()
        beyond = last.copy()
        beyond[system.x] += 4 * (failed - reached) * duration * np.nan_to_num(rates)
        fastest = int(np.nan_to_num(np.abs(rates) / self._x_scale, nan=np.inf).argmax())
        cause = (
            diagnosis.non_finite(system, now, last)
            or diagnosis.non_finite(system, now, beyond)
            or f"{system.catalogue.elements[fastest]!r} is {last[fastest]:.4g} and changes at {rates[fastest]:.3g} "
            f"per {system.catalogue.time_unit or 'unit of time'}"
        )
        return f"The model {system.name!r} blows up or loses its solution near {self._when(now)}: {cause}."

    def _when(self, t: float) -> str:
        return f"t = {t:.6g} {self._system.catalogue.time_unit}".rstrip()

    @cached_property
    def _algebraics(self) -> Newton:
        t, x, z, v = self._system.symbols()
        return Newton(z, ca.vertcat(t, x, v), self._system.dae(t, x, z, v)[1], self._z_scale)

    @cached_property
    def _sundials(self) -> Buffered:
        """One integrator for every call: time runs from 0 to 1, and the variables are scaled."""
        system = self._system
        fraction, x, z, v = system.symbols()
        start, duration = ca.SX.sym("start"), ca.SX.sym("duration")
        polynomials = ca.SX.sym("polynomials", SIGNAL_DEGREE + 1, self._varying.size)
        given = ca.SX(v)
        for j, place in enumerate(self._varying - system.v.start):
            given[int(place)] = ca.polyval(polynomials[::-1, j], fraction)
        rates, residuals = system.dae(
            start + duration * fraction, x * self._x_scale, z * self._z_scale, given
        )
        problem = {
            "t": fraction,
            "x": x,
            "p": ca.vertcat(start, duration, v, ca.vec(polynomials)),
            "ode": duration * rates / self._x_scale,
        }
        options = {
            "reltol": self._tolerance,
            "abstol": self._tolerance * 0.1,
            "max_num_steps": 50_000,
            "linear_solver": "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if system.nz:
            problem |= {"z": z, "alg": residuals / system.equation_scale}
        return Buffered(ca.integrator("plant", "idas" if system.nz else "cvodes", problem, 0.0, 1.0, options))
