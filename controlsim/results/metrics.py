"""Measures of control performance, on plain arrays."""

from collections.abc import Iterator

import numpy as np

from controlsim.model.types import Array


def error(values: Array, setpoint: Array) -> Array:
    """The distance from the setpoint; zero while there is none."""
    return np.where(np.isnan(setpoint), 0.0, values - setpoint)


def steps(values: Array, setpoint: Array) -> Iterator[tuple[slice, float]]:
    """The rows that answer each step of the setpoint, and the step's size. A ramp has no steps."""
    changes = np.flatnonzero(np.diff(setpoint) != 0) + 1
    for first, stop in zip([0, *changes], [*changes, len(setpoint)], strict=True):
        after_ramp = first - 1 in changes
        size = setpoint[first] - (setpoint[first - 1] if first else values[0])
        # A first setpoint that matches the start but for rounding is no step.
        least = 1e-3 * np.ptp(values) if first == 0 else 0.0
        if stop - first > 1 and not after_ramp and abs(size) > least:
            yield slice(first, stop), float(size)


def overshoot(values: Array, setpoint: Array) -> float:
    """The largest excursion past a new setpoint, in percent of its step."""
    peaks = [((values[rows] - setpoint[rows]) / size).max() for rows, size in steps(values, setpoint)]
    return 100 * max(0.0, float(max(peaks))) if peaks else np.nan


def settling_time(time: Array, values: Array, setpoint: Array, band: float) -> float:
    """The longest time from a step until the error stays within `band` times the step."""
    times = []
    for rows, size in steps(values, setpoint):
        t, excess = time[rows], np.abs(values[rows] - setpoint[rows]) - band * abs(size)
        if excess[-1] > 0:
            return np.inf
        outside = np.flatnonzero(excess > 0)
        if outside.size:
            k = outside[-1]
            times.append(t[k] - t[0] + (t[k + 1] - t[k]) * excess[k] / (excess[k] - excess[k + 1]))
        else:
            times.append(0.0)
    return float(max(times, default=np.nan))


def time_above_zero(time: Array, excess: Array) -> float:
    """How long `excess`, joined by straight lines, is positive."""
    high, low = np.maximum(excess[:-1], excess[1:]), np.minimum(excess[:-1], excess[1:])
    crossing = np.maximum(high, 0) / np.where(high > low, high - low, 1.0)
    return float(np.diff(time) @ np.where(low > 0, 1.0, crossing))
