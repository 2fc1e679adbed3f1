"""The PID controller."""

import math

from controlsim.control.block import Block
from controlsim.model import checks
from controlsim.model.errors import DataError, ModelError
from controlsim.model.model import Model
from controlsim.model.system import system_of
from controlsim.model.types import Range, Values
from controlsim.model.variables import COMPUTED


class PID(Block):
    """One loop in the ideal form: `u = gain * (e + integral(e) / integral_time - derivative_time * dy/dt)`.

    The error is `e = setpoint - y`, so the gain has the sign of the plant's gain. The derivative acts on the
    filtered measurement, not on the setpoint. The first step returns the input's starting value (a bumpless
    start), and the integral never runs on past a limit (anti-windup).

    Args:
        controlled: The measured variable.
        manipulated: The input to move.
        gain: In units of the input per unit of the controlled variable.
        integral_time: None for no integral action.
        derivative_time: Zero for no derivative action.
        derivative_filter: The derivative's filter time is `derivative_time / derivative_filter`.
        setpoint_weight: The share of a setpoint change that the proportional term acts on.
        bounds: The range of the output. In `simulate`, the actuator's range applies too.
        move_limit: The largest change in one step.
    """

    def __init__(
        self,
        controlled: str,
        manipulated: str,
        *,
        gain: float,
        integral_time: float | None = None,
        derivative_time: float = 0.0,
        derivative_filter: float = 10.0,
        setpoint_weight: float = 1.0,
        bounds: Range = (None, None),
        move_limit: float | None = None,
    ) -> None:
        self.controlled, self.manipulated = checks.names([controlled, manipulated], "PID")
        self.gain = checks.number(gain, "gain")
        no_integral = integral_time is None or integral_time == math.inf
        self.integral_time = None if no_integral else checks.positive(integral_time, "integral_time")
        self.derivative_time = checks.not_negative(derivative_time, "derivative_time")
        self.derivative_filter = checks.positive(derivative_filter, "derivative_filter")
        self.setpoint_weight = checks.not_negative(setpoint_weight, "setpoint_weight")
        self.move_limit = None if move_limit is None else checks.positive(move_limit, "move_limit")
        low, high = checks.interval(bounds, 1, "bounds")
        self.bounds = self._range = (float(low[0]), float(high[0]))
        self._intermittent = False  # whether the sensor skips samples
        self.reset()

    def reset(self, start: Values | None = None) -> None:
        self._output: float | None = None
        if start is not None and self.manipulated in start:
            self._output = checks.number(start[self.manipulated], f"start[{self.manipulated!r}]")
        self._time: float | None = None
        self._integral = self._derivative = self._reading = 0.0

    def step(self, t: float, measured: Values, setpoints: Values) -> dict[str, float]:
        """The new value of the input, by name."""
        if self._output is None:
            known = self.manipulated in measured
            self._output = _read(measured, self.manipulated, "measurement", t) if known else 0.0
        if self._intermittent and self.controlled not in measured:
            return {self.manipulated: self._output}
        reading = _read(measured, self.controlled, "measurement", t)
        setpoint = _read(setpoints, self.controlled, "setpoint", t)
        proportional = self.gain * (self.setpoint_weight * setpoint - reading)
        low, high = self._range
        if self._time is None:
            # Without integral action this offset would stay for ever, so it must not hold the first error.
            settled = self.gain * (self.setpoint_weight - 1) * setpoint
            self._integral = self._output - (proportional if self.integral_time else settled)
        elif t < self._time:
            raise DataError(f"Time went back from {self._time:g} to {t:g}. Call reset() before a new run.")
        elif (elapsed := t - self._time) > 0 and self.derivative_time:
            lag = self.derivative_time / self.derivative_filter
            change = self.gain * self.derivative_time * (reading - self._reading)
            self._derivative = (lag * self._derivative - change) / (lag + elapsed)
        if self.move_limit is not None:
            low, high = max(low, self._output - self.move_limit), min(high, self._output + self.move_limit)
        direct = proportional + self._derivative
        if self._time is not None and self.integral_time:
            grown = self._integral + self.gain * (setpoint - reading) * (t - self._time) / self.integral_time
            # The integral may take the output up to a limit, and may always come back.
            self._integral = min(
                max(grown, min(self._integral, low - direct)), max(self._integral, high - direct)
            )
        self._time, self._reading = t, reading
        self._output = min(max(self._integral + direct, low), high)
        return {self.manipulated: self._output}

    def __repr__(self) -> str:
        return (
            f"PID({self.controlled!r}, {self.manipulated!r}, gain={self.gain!r}, "
            f"integral_time={self.integral_time!r}, derivative_time={self.derivative_time!r})"
        )

    def _connect(self, plant: Model) -> None:
        system = system_of(plant)
        catalogue = system.catalogue
        place = catalogue.scalar(self.controlled, "PID", COMPUTED)
        sensors = [sensor for name, sensor in system.sensors.items() if place in catalogue.index(name)]
        if not sensors:
            raise ModelError(
                f"PID: {self.controlled!r} has no sensor. Declare one with sensor({self.controlled!r})."
            )
        self._intermittent = sensors[0].period is not None
        i = catalogue.scalar(self.manipulated, "PID", ["input"])
        self._range = (
            max(self.bounds[0], float(catalogue.lower[i])),
            min(self.bounds[1], float(catalogue.upper[i])),
        )
        checks.interval(self._range, 1, f"The PID's range, within that of {self.manipulated!r},")

    def _controlled(self) -> list[str]:
        return [self.controlled]


def _read(values: Values, name: str, what: str, t: float) -> float:
    """One finite number from `values`, where an element may stand within its vector."""
    whole, _, element = name.rpartition("[")
    if name in values:
        value = values[name]
    elif whole in values:
        value = values[whole][int(element[:-1])]
    else:
        raise DataError(f"PID has no {what} of {name!r} at t = {t:g}. {checks.suggestion(name, values)}")
    value = value(t) if callable(value) else value
    if type(value) is float and math.isfinite(value):
        return value
    return float(checks.vector(value, 1, f"At t = {t:g}, the {what} of {name!r}", error=DataError)[0])
