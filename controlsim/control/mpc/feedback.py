"""Where each prediction starts, and how the readings correct it."""

from functools import cached_property
from typing import Any

import numpy as np

from controlsim.control.block import Block
from controlsim.control.mpc.history import History
from controlsim.control.mpc.local import Linearizer, Local
from controlsim.control.mpc.readings import Reader
from controlsim.model import checks
from controlsim.model.errors import DataError, ModelError, warn
from controlsim.model.system import System
from controlsim.model.types import Array, Indices, Values
from controlsim.numerics.integrator import Integrator

SCHEMES = ("bias", "state", "state+bias")
_DRIFT_GAIN = 0.5  # the share of a prediction error that one step corrects
_MOVED_FAR = 0.02  # scaled, before a small model's stability is looked at again
_SMALL = 30  # states


class Feedback:
    """The controller's picture of the plant.

    Args:
        watched: The places that the cost and the limits hold; `tracked` are those with setpoints.

    Attributes:
        point: The plant just before this step's move.
        bias: What to add to each of the model's quantities.
        drift: What to add to the model's rates of change.
        predicted: The states and algebraic variables that the last plan expects one sample on, if there is one.
    """

    def __init__(self, system: System, scheme: Any, bias_time: float, dt: float, moved: Indices) -> None:
        self._system, self._dt, self._moved = system, dt, moved
        self.estimator: Block | None = (
            scheme if isinstance(scheme, Block) and scheme.role == "estimate" else None
        )
        if self.estimator is None and not isinstance(scheme, str):
            raise ModelError(
                f"feedback must be one of {checks.listing(SCHEMES)}, or an estimator, not {scheme!r}."
            )
        self._chosen = "estimator" if self.estimator else checks.choice(scheme, SCHEMES, "feedback")
        bias_time = checks.not_negative(bias_time, "bias_time")
        if bias_time and self._chosen in ("state", "estimator"):
            raise ModelError(
                "bias_time filters the model-error correction, which this feedback does not have."
            )
        self._bias_gain = -np.expm1(-dt / bias_time) if bias_time else 1.0
        catalogue = system.catalogue
        self._sensed = catalogue.indices(system.sensors)
        self._slow = catalogue.indices(name for name, sensor in system.sensors.items() if sensor.period)
        self._lateness = np.zeros(catalogue.size)
        for name, sensor in system.sensors.items():
            self._lateness[catalogue.index(name)] = sensor.delay
        self._prompt = np.setdiff1d(self._sensed[self._lateness[self._sensed] == 0], self._slow)
        self._states = np.arange(system.nx)
        if (
            self._chosen.startswith("state")
            and (late := np.intersect1d(self._states, np.setdiff1d(self._sensed, self._prompt))).size
        ):
            raise ModelError(
                f"feedback={scheme!r} cannot use the late or slow sensor of {catalogue.elements[late[0]]!r}. "
                "Use an estimator."
            )
        self.delayed, self.sources, self.delays = (
            np.array([delay[i] for delay in system.delays], kind)
            for i, kind in enumerate((np.intp, np.intp, float))
        )
        self._watched = self._tracked = self._states[:0]
        self.reset({})

    def watch(self, watched: Indices, tracked: Indices) -> None:
        system = self._system
        computed = (watched < system.v.start) | (watched >= system.y.start)
        self._watched, self._tracked = (
            np.unique(watched[computed]),
            np.intersect1d(tracked, watched[computed]),
        )
        self.__dict__.pop("_linearizer", None)
        self._plan_readings()

    def reset(self, start: Values) -> None:
        system = self._system
        self.scheme = self._chosen
        self.point, self.bias, self.drift = (
            system.start(start),
            np.zeros(system.catalogue.size),
            np.zeros(system.nx),
        )
        self.time: float | None = None
        self.predicted: Array | None = None
        self.history = History(self.sources, self.delays.max(initial=0.0))
        self._inspected_at, self._inspected_bias = np.full(system.nx, np.inf), 0.0
        self._drift_gain, self._warned = np.zeros((system.nx, system.nx)), False
        self._plan_readings()

    def update(self, t: float, measured: Values, forecast: tuple[Indices, Array] | None) -> None:
        """Bring the picture up to `t`. `forecast` holds the present values of previewed disturbances."""
        first = self.time is None
        readings = self._reader.read(t, measured, self._advice)
        if self.time is not None and t < self.time and (self.scheme != "state" or self.delays.size):
            raise DataError(f"Time went back from {self.time:g} to {t:g}. Call reset() before a new run.")
        point = self.point.copy()
        if self.scheme != "estimator":
            self._advance(t, point)
        expected = point[self._system.x].copy()
        if forecast is not None:
            point[forecast[0]] = forecast[1]
        taken = self._taken_first if first else self._taken
        point[taken] = np.where(np.isnan(readings[taken]), point[taken], readings[taken])
        if self.estimator is not None:
            self._estimate(t, measured, point)
        if self.delays.size:
            if first:
                self.history.note(t - self._dt, point)
            point[self.delayed] = self.history.held(t - self.delays + 1e-9 * self._dt)
        if first:
            self.integrator.start(t, point)
        if self.scheme in ("bias", "state+bias"):
            self._correct(t, point, readings, expected)
        self.point, self.time = point, t

    def apply(self, t: float, move: Array, predicted: Array | None) -> None:
        """Take note of the move that goes to the plant."""
        self.point[self._moved], self.predicted = move, predicted
        if self.delays.size:
            self.history.note(t, self.point)

    @cached_property
    def integrator(self) -> Integrator:
        return Integrator(self._system)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "integrator"}

    def _plan_readings(self) -> None:
        system, catalogue = self._system, self._system.catalogue
        given = self._sensed[(self._sensed >= system.v.start) & (self._sensed < system.y.start)]
        inputs = catalogue.indices(catalogue.names("input"))
        states = self._states if self.scheme.startswith("state") else self._states[:0]
        self._biased = np.intersect1d(self._watched, self._sensed) if "bias" in self.scheme else states[:0]
        self._model_past = History(self._biased, self._lateness[self._biased].max(initial=0.0))
        self._is_late = bool(self._lateness[self._biased].any())
        self._taken = np.union1d(np.setdiff1d(np.union1d(given, inputs), self._moved), states)
        self._taken_first = np.union1d(
            np.union1d(self._taken, inputs), np.intersect1d(self._states, self._prompt)
        )
        needed = np.union1d(
            np.intersect1d(self._biased, self._tracked),
            np.setdiff1d(given, inputs) if system.declares_sensors else states,
        )
        required, lossy = np.union1d(np.setdiff1d(needed, self._slow), states), self._slow
        if self.estimator is not None:  # which knows what to do without a reading
            required, lossy = states, np.arange(catalogue.size)
        wanted = np.union1d(self._taken_first, self._biased)
        self._reader = Reader(catalogue, "measurement", wanted, required, lossy)
        self._advice = (
            f"feedback={self.scheme!r} needs every state; without them, use an estimator such as cs.EKF."
            if states.size
            else ""
        )

    def _advance(self, t: float, point: Array) -> None:
        """Run the model on from the last step."""
        if self.time is None or t <= self.time:
            return
        if self.predicted is not None and abs(t - self.time - self._dt) < 1e-6 * self._dt:
            point[: self.predicted.size] = self.predicted
        elif self.scheme == "bias":
            arrivals = (self.history.times[:, None] + self.delays).ravel()
            edges = np.unique([self.time, *arrivals[(arrivals > self.time) & (arrivals < t)], t])
            for begin, length in zip(edges, np.diff(edges), strict=False):
                point[self.delayed] = self.history.held(begin + length / 2 - self.delays)
                self.integrator.complete(begin, point)
                self.integrator.advance(begin, length, point)
        else:
            self.predicted = None

    def _estimate(self, t: float, measured: Values, point: Array) -> None:
        assert self.estimator is not None
        catalogue = self._system.catalogue
        inputs = {name: catalogue.value(point, name) for name in catalogue.names("input")}
        estimate = self.estimator.step(t, {**measured, **inputs}, {})
        for name in catalogue.names("state", "algebraic", "disturbance", "parameter"):
            if name in estimate:
                point[catalogue.place(name)] = estimate[name]
            elif catalogue[name].kind == "state":
                raise ModelError(
                    f"The estimator gives no value for the MPC's state {name!r}. Build both on one model."
                )

    def _correct(self, t: float, point: Array, readings: Array, expected: Array) -> None:
        """Hold the difference between the readings and the model, to add it to every prediction."""
        system, biased = self._system, self._biased
        if self.time is None:
            self._warn_of_open_loops()
        elif system.nz and (self.scheme != "bias" or (point[system.v] != self.point[system.v]).any()):
            self.integrator.complete(t, point)
        else:
            self.integrator.evaluate(t, point)
        modelled = point[biased]
        if self._is_late:
            self._model_past.note(t, point)
            modelled = self._model_past.joined(t - self._lateness[biased])
        error = readings[biased] - modelled - self.bias[biased]
        error[np.isnan(error)] = 0.0
        self.bias[biased] += error * (1.0 if self.time is None else self._bias_gain)
        if self._wants_inspection(point) and (local := self._linearizer.about(t, point)) is not None:
            if self.scheme == "bias" and self._must_leave_bias(t, local, readings):
                self.scheme, self.bias[:], self.predicted = "state+bias", 0.0, None
                self._plan_readings()
                point[system.x] = readings[system.x]
                self.integrator.complete(t, point)
            if self.scheme == "state+bias":
                scale = system.scale[system.x]
                self._drift_gain = np.linalg.pinv(local.held_response(self._dt)[1]) * scale[:, None] / scale
        if self.scheme == "state+bias" and self.predicted is not None and t != self.time:
            self.drift += _DRIFT_GAIN * self._bias_gain * self._drift_gain @ (point[system.x] - expected)

    def _wants_inspection(self, point: Array) -> bool:
        """Eigenvalues are dear, so they are taken at the start, as the bias doubles, and as a small model moves."""
        system = self._system
        if self._warned and self.scheme == "bias":
            return False
        bias = np.abs(self.bias / system.scale).max()
        moved = (
            system.nx <= _SMALL
            and np.abs((point[system.x] - self._inspected_at) / system.scale[system.x]).max(initial=0)
            > _MOVED_FAR
        )
        if self.time is not None and not moved and bias <= max(2 * self._inspected_bias, _MOVED_FAR):
            return False
        self._inspected_at, self._inspected_bias = point[system.x].copy(), max(bias, self._inspected_bias)
        return bool(system.nx)

    def _must_leave_bias(self, t: float, local: Local, readings: Array) -> bool:
        """The model runs in open loop beside the plant, and stays near it only if both are stable."""
        growth = _fastest_growth(local, self._system.scale[self._watched]) * self._dt
        if growth < -1e-7:
            return False
        kind = "unstable" if growth > 1e-7 else "integrating"
        cause = f"The model {self._system.name!r} is {kind} at t = {t:g}, so feedback='bias' would drift off."
        if not np.isnan(readings[self._system.x]).any():
            warn(
                f"{cause} The MPC goes on with feedback='state+bias'. Choose that, or an estimator, to silence this."
            )
            return True
        remedy = "Give an estimator, such as feedback=cs.EKF(model, ...), or measure every state."
        if kind == "unstable" and self.time is None:
            raise ModelError(f"{cause} {remedy}")
        warn(f"{cause} {remedy}")
        self._warned = True
        return False

    def _warn_of_open_loops(self) -> None:
        if self.scheme == "bias" and (blind := np.setdiff1d(self._tracked, self._sensed)).size:
            names = checks.listing(self._system.catalogue.elements[i] for i in blind)
            warn(
                f"{names} has no sensor, so under feedback='bias' the MPC controls the model's value of it, with no "
                "correction. Declare a sensor, or use feedback='state' or an estimator."
            )

    @cached_property
    def _linearizer(self) -> Linearizer:
        return Linearizer(self._system, self._moved[:0], np.empty(0), self._watched)


def _fastest_growth(local: Local, scale: Array) -> float:
    """The largest real part among the modes that show in the watched variables."""
    values, vectors = np.linalg.eig(local.a)
    shown = np.abs(local.c @ vectors / scale[:, None]).max(axis=0, initial=0.0) > 1e-9
    return float(values.real[shown].max(initial=-np.inf))
