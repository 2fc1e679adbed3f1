"""The extended Kalman filter."""

from dataclasses import dataclass

import numpy as np

from controlsim.control.estimator import Estimator
from controlsim.control.timeline import Node
from controlsim.model import checks
from controlsim.model.errors import SolveError
from controlsim.model.model import Model
from controlsim.model.types import Array, Values
from controlsim.numerics.kalman import Belief


@dataclass(frozen=True)
class _Linear:
    """A function of the free places, linearised at `origin`. It holds while the known data match `key`."""

    key: object
    origin: Array
    value: Array
    slopes: Array

    def __call__(self, free: Array) -> Array:
        return self.value + self.slopes @ (free - self.origin)


@dataclass
class _Work:
    """The filter at a node. It is kept so that a late reading costs linear algebra, but no new integration."""

    prior: Belief
    point: _Linear | None = None
    span: _Linear | None = None


class EKF(Estimator):
    """The extended Kalman filter: estimates states, disturbances and parameters from the model's sensors.

    Give it to `MPC(feedback=...)` or `simulate(controller=...)`, call `step` yourself, or `run` it over a record.
    On a linear model it is the Kalman filter. An estimate that leaves the model's bounds is put back on them.

    Args:
        model: The plant as the filter knows it. Its sensors give the noise, delay and period of the readings.
        process_noise: By state, the standard deviation of the error that one sample adds. Others have none.
        estimate: The disturbances and parameters to estimate, each with the standard deviation of its drift
            in one sample. Zero is for an unknown constant.
        start: The first guess. By default it is the simulation's `start`, or else the nominal values.
        start_sigma: The standard deviations of the first guess. By default they are 1 % of a state's scale and
            10 % of the scale of what `estimate` names.
        tolerance: The integrator's relative tolerance. A linear model is discretised exactly.

    Example:
        >>> import controlsim as cs
        >>> m = cs.Model("tank")
        >>> h, leak = m.state("h", 1.0), m.disturbance("leak", 0.0)
        >>> m.derivative(h, 0.1 - 0.1 * cs.sqrt(h) - leak)
        >>> m.sensor("h", sigma=0.01)
        >>> ekf = cs.EKF(m, process_noise={"h": 0.001}, estimate={"leak": 0.005})
        >>> run = cs.simulate(m, duration=60, dt=2, controller=ekf, values={"leak": 0.02})
        >>> print(run.estimated["leak"][-1].round(4))
        0.02
    """

    def __init__(
        self,
        model: Model,
        *,
        process_noise: Values | None = None,
        estimate: Values | None = None,
        start: Values | None = None,
        start_sigma: Values | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        self._tolerance = checks.positive(tolerance, "tolerance")
        super().__init__(model, process_noise, estimate, start, start_sigma)

    def _update(self, changed: int) -> tuple[Array, Array, int]:
        timeline, nodes = self._timeline, self._timeline.nodes
        belief = nodes[changed].work.prior if changed else self._first
        for i in range(changed, len(nodes)):
            node = nodes[i]
            node.work = node.work or _Work(belief)
            node.work.prior = belief
            belief = self._correct(node, belief)
            if node is not nodes[-1]:
                belief = self._predict(node, nodes[i + 1], belief)
        del nodes[: timeline.before(nodes[-1].time - timeline.reach)]
        self._first = nodes[0].work.prior
        return *self._report(nodes[-1], belief), 0

    def _correct(self, node: Node, belief: Belief) -> Belief:
        layout, work, seen = self._layout, node.work, self._timeline.seen(node)
        if node.places:
            free = layout.inside(belief.mean)[layout.columns(node)]
            try:
                if work.point is None or work.point.key != seen.tobytes():
                    work.point = self._linearise(node, seen, free)
                sigma = self._timeline.sigma[node.places]
                misses = (node.readings - work.point(belief.mean[layout.columns(node)])[node.places]) / sigma
                slopes = layout.widen(work.point.slopes[node.places], node) / sigma[:, None]
                self._require_finite(node, misses + slopes.sum(axis=1))
                belief = belief.corrected(slopes, misses)
            except SolveError as error:
                self._trouble = f"{error} The readings were passed over."
        return Belief(layout.inside(belief.mean), belief.root)

    def _predict(self, node: Node, following: Node, belief: Belief) -> Belief:
        layout, work = self._layout, node.work
        free, key = belief.mean[layout.columns(node)], (following.time, node.given.tobytes())
        if work.span is None or work.span.key != key:
            try:
                work.span = _Linear(key, free, *self._integrate(node, following.time - node.time, free))
            except SolveError as error:
                self._trouble = f"{error} The states were held over the sample."
                work.span = _Linear(key, free, free[: layout.nx], np.eye(layout.nx, free.size))
        ends_sample = following.held is not None
        mean, slopes = layout.step(
            belief.mean, work.span(free), layout.widen(work.span.slopes, node), ends_sample
        )
        return belief.moved(mean, slopes, layout.noise if ends_sample else None)

    def _integrate(self, node: Node, duration: float, free: Array) -> tuple[Array, Array]:
        """The states at the end of a span, and their slopes from the mean of the Jacobians at its two ends."""
        linear, states = self._slopes, self._system.x
        point = self._complete(node, node.given, free)
        rates, slopes, _ = linear.at(node.time, point)
        if linear.affine:
            change, slopes = linear.flow(rates, slopes, duration)
            return point[states] + change, slopes
        self._integrator.advance(node.time, duration, point)
        self._point = point
        slopes = (slopes + linear.at(node.time + duration, point)[1]) / 2
        return point[states], linear.flow(0 * rates, slopes, duration)[1]

    def _linearise(self, node: Node, given: Array, free: Array) -> _Linear:
        point = self._complete(node, given, free)
        return _Linear(given.tobytes(), free, point, self._slopes.at(node.time, point)[2])
