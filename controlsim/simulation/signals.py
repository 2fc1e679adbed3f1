"""Values that change with time, for setpoints, disturbances and open-loop inputs."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from controlsim.model import checks
from controlsim.model.errors import ModelError
from controlsim.model.types import Array, Value

_NEVER = np.empty(0)


class Signal:
    """A function of time that knows where it jumps or bends. Signals add, and multiply by numbers.

    Make one with `steps`, `ramps`, `sine`, `prbs` or `table`. Wherever a signal is taken, so is a number or a
    plain function of time.
    """

    piecewise_constant = False
    __array_ufunc__ = None  # so that a NumPy number times a signal is a signal

    def __call__(self, t: float) -> Value:
        """The value at `t`; at a jump, the value after it."""
        raise NotImplementedError

    def breaks(self, start: float, stop: float) -> Array:
        """The times from `start` to `stop` at which the signal jumps or bends."""
        return _NEVER

    def __add__(self, other: Any) -> "Signal":
        return _Combined(np.add, self, as_signal(other, "A term of a signal"))

    def __mul__(self, other: Any) -> "Signal":
        return _Combined(np.multiply, self, as_signal(other, "A factor of a signal"))

    def __neg__(self) -> "Signal":
        return self * -1.0

    def __sub__(self, other: Any) -> "Signal":
        return self + -as_signal(other, "A term of a signal")

    def __rsub__(self, other: Any) -> "Signal":
        return as_signal(other, "A term of a signal") + -self

    __radd__ = __add__
    __rmul__ = __mul__


class _Table(Signal):
    def __init__(self, times: Any, values: Any, hold: bool, what: str) -> None:
        self._times = checks.vector(times, None, f"A time of {what}")
        try:
            self._values = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"The values of {what} must be numbers, or lists of one length.") from None
        if self._values.ndim not in (1, 2) or len(self._values) != self._times.size:
            raise ModelError(
                f"{what} has {self._times.size} times, but values of shape {self._values.shape}."
            )
        if not (finite := np.isfinite(self._values).reshape(self._times.size, -1).all(axis=1)).all():
            raise ModelError(f"{what} has no finite value at t = {self._times[finite.argmin()]:g}.")
        if (backwards := np.diff(self._times) <= 0).any():
            raise ModelError(
                f"The times of {what} must rise, but do not after {self._times[backwards.argmax()]:g}."
            )
        self.piecewise_constant = hold

    def __call__(self, t: float) -> Value:
        times, values = self._times, self._values
        # 3 * 0.1 must count as having reached a step at 0.3, and so must 0.7 - 0.4.
        i = int(times.searchsorted(t + 1e-13 * abs(t), side="right")) - 1
        value = values[max(i, 0)]
        if not self.piecewise_constant and 0 <= i < times.size - 1:
            value = value + (values[i + 1] - value) * (t - times[i]) / (times[i + 1] - times[i])
        return value.copy() if value.ndim else float(value)

    def breaks(self, start: float, stop: float) -> Array:
        return self._times[self._times.searchsorted(start) : self._times.searchsorted(stop, side="right")]


class _Sine(Signal):
    def __init__(self, mean: float, amplitude: float, period: float, start: float) -> None:
        self._mean, self._amplitude, self._period, self._start = mean, amplitude, period, start

    def __call__(self, t: float) -> Value:
        return self._mean + self._amplitude * math.sin(2 * math.pi * max(t - self._start, 0.0) / self._period)

    def breaks(self, start: float, stop: float) -> Array:
        # Half periods too, so that a fast wave cannot hide between the points at which it is sampled.
        first, last = (2 * (t - self._start) / self._period for t in (start, stop))
        return _ticks(self._start, self._period / 2, first, last)


class _Binary(Signal):
    piecewise_constant = True

    def __init__(self, levels: Array, interval: float) -> None:
        self._levels, self._interval = levels, interval

    def __call__(self, t: float) -> Value:
        return float(self._levels[max(math.floor(t / self._interval + 1e-10), 0) % self._levels.size])

    def breaks(self, start: float, stop: float) -> Array:
        return _ticks(0.0, self._interval, start / self._interval, stop / self._interval)


class _Function(Signal):
    def __init__(self, function: Callable[[float], Value]) -> None:
        self._function = function
        if hasattr(function, "breaks"):  # a signal in all but name, such as a plan's
            self.piecewise_constant = bool(getattr(function, "piecewise_constant", False))

    def breaks(self, start: float, stop: float) -> Array:
        known = getattr(self._function, "breaks", None)
        return _NEVER if known is None else np.asarray(known(start, stop), dtype=float)

    def __call__(self, t: float) -> Value:
        return self._function(t)


class _Combined(Signal):
    def __init__(self, operation: Callable[[Value, Value], Value], left: Signal, right: Signal) -> None:
        self._operation, self._left, self._right = operation, left, right
        self.piecewise_constant = left.piecewise_constant and right.piecewise_constant

    def __call__(self, t: float) -> Value:
        return self._operation(self._left(t), self._right(t))

    def breaks(self, start: float, stop: float) -> Array:
        return np.union1d(self._left.breaks(start, stop), self._right.breaks(start, stop))


def _ticks(origin: float, interval: float, first: float, last: float) -> Array:
    checks.within_size(last - first, 100_000, "A signal's number of changes in one sample", "Slow it down.")
    return origin + interval * np.arange(max(math.ceil(first), 0), math.floor(last) + 1, dtype=float)


def _from_points(points: Mapping[float, Value], hold: bool, what: str) -> Signal:
    if not isinstance(points, Mapping) or not points:
        raise ModelError(f"{what} takes values by time, such as {{0: 1.0, 100: 2.0}}, not {points!r}.")
    times = sorted(points, key=lambda time: checks.number(time, f"A time of {what}"))
    return _Table(times, [points[time] for time in times], hold, what)


def steps(points: Mapping[float, Value]) -> Signal:
    """Jump to each value at its time: `steps({0: 1.0, 100: 2.0})`. The first value also holds before its time."""
    return _from_points(points, True, "steps")


def ramps(points: Mapping[float, Value]) -> Signal:
    """Join the points by straight lines, and hold the end values beyond them."""
    return _from_points(points, False, "ramps")


def table(times: Any, values: Any, *, hold: bool = False) -> Signal:
    """Follow recorded values: joined by straight lines or, with `hold=True`, held until the next."""
    return _Table(times, values, bool(hold), "the table")


def sine(*, mean: float = 0.0, amplitude: float, period: float, start: float = 0.0) -> Signal:
    """A sine wave that rises from its mean at `start`, and rests there before."""
    mean, amplitude = checks.number(mean, "mean"), checks.number(amplitude, "amplitude")
    return _Sine(mean, amplitude, checks.positive(period, "period"), checks.number(start, "start"))


def prbs(*, mean: float = 0.0, amplitude: float, interval: float, order: int = 9, seed: int = 0) -> Signal:
    """A pseudo-random binary signal of maximum length, at `mean` plus or minus `amplitude`.

    It may switch after each `interval`, and repeats after `2**order - 1` of them. `seed` picks where it starts.
    """
    from scipy.signal import max_len_seq

    bits = max_len_seq(checks.count(order, "order", least=2, most=20))[0]
    bits = np.roll(bits, np.random.default_rng(checks.count(seed, "seed", least=0)).integers(bits.size))
    levels = checks.number(mean, "mean") + checks.number(amplitude, "amplitude") * (2.0 * bits - 1)
    return _Binary(levels, checks.positive(interval, "interval"))


def as_signal(value: Any, what: str) -> Signal:
    """A signal from a signal, a function of time, a pandas Series indexed by time, or a constant."""
    if isinstance(value, Signal):
        return value
    if callable(value):
        return _Function(value)
    if isinstance(value, Mapping):
        raise ModelError(f"{what} is a mapping. Wrap it in cs.steps(...) or cs.ramps(...).")
    if hasattr(value, "dropna") and hasattr(value, "index"):
        present = value.dropna()
        times = present.index
        if times.dtype.kind == "M":
            raise ModelError(
                f"{what} is indexed by dates. Index it by the time since the start, in the model's unit."
            )
        return _Table(times, present, False, what)
    constant = checks.vector(value, None, what)
    return _Table([0.0], [constant if np.ndim(value) else constant[0]], True, what)
