"""The model's linear behaviour about a point, for the stability check and the terminal cost."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from controlsim.model.system import System
from controlsim.model.types import Array, Indices


@dataclass(frozen=True)
class Local:
    """`x' = rates + a @ dx + b @ du`, and `values + c @ dx + d @ du` for some places; `x` and `u` are scaled."""

    rates: Array
    a: Array
    b: Array
    values: Array
    c: Array
    d: Array

    def held_response(self, dt: float) -> tuple[Array, Array]:
        """`exp(a dt)`, and its integral: what a constant added to `x'` does to `x` in `dt`."""
        from scipy.linalg import expm

        n = len(self.a)
        whole = expm(dt * np.block([[self.a, np.eye(n)], [np.zeros((n, 2 * n))]]))
        return whole[:n, :n], whole[:n, n:]


class Linearizer:
    """Gives the `Local` model from the places `inputs` to the places `outputs`."""

    def __init__(self, system: System, inputs: Indices, input_scale: Array, outputs: Indices) -> None:
        self._system = system
        t, x, z, v = symbols = system.symbols()
        rates, equations = system.dae(*symbols)
        scaled = rates / system.scale[system.x], equations / system.equation_scale
        rows = ca.vertcat(*scaled, system.point(*symbols)[outputs.tolist(), 0])
        slopes = ca.jacobian(rows, ca.vertcat(z, x, v[(inputs - system.v.start).tolist(), 0]))
        self._scale = np.concatenate([system.scale[system.z], system.scale[system.x], input_scale])
        self._function = ca.Function("local", [t, x, z, v], [rows, slopes])

    def about(self, t: float, point: Array) -> Local | None:
        """None if the model has no finite slopes at `point`, whose algebraic variables must fit the rest."""
        nx, nz = self._system.nx, self._system.nz
        values, slopes = self._function(t, *self._system.split(point))
        values, slopes = values.full().ravel(), slopes.sparse().toarray() * self._scale
        if not np.isfinite(slopes).all():
            return None
        try:
            slopes = slopes[:, nz:] - slopes[:, :nz] @ np.linalg.solve(
                slopes[nx : nx + nz, :nz], slopes[nx : nx + nz, nz:]
            )
        except np.linalg.LinAlgError:
            return None
        top, bottom = slopes[:nx], slopes[nx + nz :]
        return Local(values[:nx], top[:, :nx], top[:, nx:], values[nx + nz :], bottom[:, :nx], bottom[:, nx:])
