"""What drives the plant between samples: signals and dead times, cut into smooth pieces for the integrator."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from controlsim.model import checks
from controlsim.model.errors import DataError
from controlsim.model.system import System
from controlsim.model.types import Array, Indices, Values
from controlsim.model.variables import GIVEN
from controlsim.numerics.integrator import SIGNAL_DEGREE
from controlsim.simulation.signals import Signal, as_signal

_TOLERANCE = 1e-8  # of a polynomial against its signal, in scaled units
_MOST_PIECES = 20_000  # in one sample
_NODES = (1 - np.cos(np.pi * (np.arange(SIGNAL_DEGREE + 1) + 0.5) / (SIGNAL_DEGREE + 1))) / 2  # Chebyshev
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_PROBES = np.linspace(0, 1, 18)
_PROBE_POWERS = np.vander(_PROBES, SIGNAL_DEGREE + 1, increasing=True)


class _Delayed(Signal):
    """One entry of the point, `delay` later. It follows a signal, or else the moves that it is told of."""

    def __init__(
        self, delay: float, first: float, source: tuple[Signal, int] | None, rounding: float
    ) -> None:
        self._delay, self._source, self._rounding = delay, source, rounding
        self._times, self._values = [-np.inf], [first]
        self.piecewise_constant = source is None or source[0].piecewise_constant

    def note(self, t: float, value: float) -> None:
        if self._source is None and value != self._values[-1]:
            self._times.append(t + self._delay)
            self._values.append(value)

    def __call__(self, t: float) -> float:
        if self._source is None or t + self._rounding < self._delay:
            return self._values[bisect_right(self._times, t + self._rounding) - 1]
        signal, element = self._source
        value = np.ravel(signal(t - self._delay + signal.piecewise_constant * self._rounding))
        return float(value[element % value.size])

    def breaks(self, start: float, stop: float) -> Array:
        if self._source is None:
            return np.array(self._times[bisect_right(self._times, start) : bisect_right(self._times, stop)])
        return np.append(
            self._delay, self._delay + self._source[0].breaks(start - self._delay, stop - self._delay)
        )


class Forcing:
    """The given variables of a simulation that change by themselves.

    Building it writes the constants of `values`, and each signal's first value, into `point`.

    Attributes:
        signals: The user's signals by name, constants included.
        varying: The places of the variables that change within a piece.
        driven: The places of the variables that follow a function of time.
    """

    def __init__(self, system: System, values: Values, point: Array, dt: float) -> None:
        catalogue = system.catalogue
        self._scale, self._rounding = system.scale, 1e-10 * dt
        self._inputs = catalogue.span("input")
        self.signals: dict[str, Signal] = {}
        self._drives: list[tuple[str, Indices, Signal]] = []
        for name, value in values.items():
            what = f"values[{name!r}]"
            if not callable(value) and not hasattr(value, "dropna"):
                as_signal(value, what)
                catalogue.assign(point, {name: value}, "values", (*GIVEN, "state", "algebraic"))
                continue
            index = catalogue.index(name, "A signal in values", GIVEN)
            self.signals[name] = signal = as_signal(value, what)
            self._drives.append((what, index, signal))
        self.driven = catalogue.indices(self.signals)
        sources = {int(i): (signal, j) for _, index, signal in self._drives for j, i in enumerate(index)}
        before = point.copy()  # a signal that starts off the starting value is a step at time zero
        self.apply(0.0, point)
        self._delays = [
            (source, _Delayed(delay, before[source], sources.get(source), self._rounding))
            for _, source, delay in system.delays
        ]
        for (place, source, _), (_, delayed) in zip(system.delays, self._delays, strict=True):
            self._drives.append((catalogue.elements[place], np.array([place]), delayed))
            point[place] = before[source]
        self._smooth = [drive for drive in self._drives if not drive[2].piecewise_constant]
        self.varying = np.concatenate([np.empty(0, np.intp), *(index for _, index, _ in self._smooth)])

    def apply(self, t: float, point: Array, inputs: bool | None = None) -> bool:
        """Write the values from `t` on into `point`, and say whether any has changed.

        `inputs` picks the inputs alone, or all but them: at a sample, they move after the readings are taken.
        """
        changed = False
        for what, index, signal in self._drives:
            if inputs is not None and inputs != (self._inputs.start <= index[0] < self._inputs.stop):
                continue
            value = _value(what, index, signal, t + signal.piecewise_constant * self._rounding)
            if (point[index] != value).any():
                point[index], changed = value, True
        return changed

    def note_moves(self, t: float, point: Array) -> None:
        """Send the inputs held from `t` on into their dead times."""
        for source, delayed in self._delays:
            delayed.note(t, point[source])

    def pieces(
        self, start: float, stop: float, cuts: Sequence[float] = ()
    ) -> Iterator[tuple[float, float, Array | None]]:
        """Spans that cover `start` to `stop` and end at each of `cuts`, with the polynomials of `varying`."""
        breaks = sorted(
            {*cuts, *(t for *_, signal in self._drives for t in signal.breaks(start, stop).tolist())}
        )
        edges = [start]
        for t in breaks:
            if edges[-1] + 10 * self._rounding < t < stop - 10 * self._rounding:
                edges.append(t)
        pending = list(zip(edges, [*edges[1:], stop], strict=True))[::-1]
        most = len(pending) + _MOST_PIECES
        for _ in range(most):
            first, last = pending.pop()
            polynomials, error = self._fit(first, last) if self._smooth else (None, 0.0)
            if polynomials is None or error <= _TOLERANCE:
                yield first, last, polynomials
            elif last - first > 100 * self._rounding:
                pending += [((first + last) / 2, last), (first, (first + last) / 2)]
            else:  # a jump that a plain function did not announce, now cornered
                polynomials[:, 0], polynomials[:, 1:] = self._sample(np.array([first]))[0], 0.0
                yield first, last, polynomials
            if not pending:
                return
        names = ", ".join(what for what, *_ in self._smooth)
        raise DataError(
            f"One of {names} is too rough to follow after t = {start:g}. A function of time must give the same "
            "value each time that it is called: for random values use cs.prbs or cs.table."
        )

    def _fit(self, first: float, last: float) -> tuple[Array, float]:
        polynomials = _FIT @ self._sample(first + (last - first) * _NODES)
        inset = min(2 * self._rounding, (last - first) / 4)  # keeps clear of a jump at either end
        probes = self._sample(np.clip(first + (last - first) * _PROBES, first + inset, last - inset))
        error = np.abs(_PROBE_POWERS @ polynomials - probes) / (self._scale[self.varying] + np.abs(probes))
        return polynomials.T.copy(), float(error.max())

    def _sample(self, times: Array) -> Array:
        return np.array(
            [np.concatenate([_value(*drive, t) for drive in self._smooth]) for t in times.tolist()]
        )


def _value(what: str, index: Indices, signal: Signal, t: float) -> Array:
    value = signal(t)
    if isinstance(value, float) and value - value == 0:  # finite, by the quickest test
        return np.full(index.size, value)
    return checks.vector(value, index.size, f"At t = {t:g}, {what}", error=DataError)
