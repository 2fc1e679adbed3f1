"""The MPC's problem: its terms laid on a grid, and filled in anew for each step."""

import numpy as np

from controlsim.control.mpc.settings import Band, Settings, Terms
from controlsim.model.errors import DataError
from controlsim.model.system import System
from controlsim.model.types import Array, Indices, Mask
from controlsim.numerics.horizon.goal import FEASIBLE, Goal
from controlsim.numerics.horizon.grid import Grid


def layout(terms: Terms) -> list[list[int]]:
    """What a grid is built for. Terms with the same layout differ only in numbers."""
    groups = terms.tracked, terms.economic, terms.soft.places, terms.zone.places, terms.terminal.places
    return [places.tolist() for places in (*groups, terms.hard.places)]


class Formulation:
    """Keeps a grid and a goal in step with the terms.

    Attributes:
        unit: The user's cost is the goal's times this.
    """

    def __init__(self, system: System, settings: Settings, terms: Terms) -> None:
        self._system, self._settings, self.terms = system, settings, terms
        final_states = (
            np.append(np.arange(system.nx), terms.moved) if settings.terminal_cost else terms.moved[:0]
        )
        groups = [np.array(places, np.intp) for places in layout(terms)[:-1]] + [final_states]
        ends = np.concatenate(groups)
        self.grid = grid = Grid(
            system,
            settings.collocation,
            terms.dt,
            terms.samples,
            terms.moved,
            terms.starts,
            ends,
            terms.hard.places,
        )
        rows = np.arange(grid.elements * grid.ny).reshape(grid.elements, grid.ny)
        at_samples = rows[grid.per_sample - 1 :: grid.per_sample, : ends.size]
        tracked, economic, soft, zone, terminal, final = np.hsplit(
            at_samples, np.cumsum([g.size for g in groups[:-1]])
        )
        # Under relative=True the two sides of a soft limit have different divisors, so each is a row of its own.
        self._sides = 2 if settings.relative else 1
        self._limited = [rows[:, ends.size :], terminal[-1:], soft, zone]
        limited = np.concatenate(
            [part.ravel() for part in self._limited[:2] + self._limited[2:] * self._sides]
        )
        self.goal = Goal(grid, np.hstack([tracked, economic]).ravel(), limited, final[-1], settings.relative)
        self._weight, self._target, self._price = (
            array.reshape(terms.samples, -1)
            for array in (self.goal.weight, self.goal.target, self.goal.price)
        )
        self._track_scale = system.scale[terms.tracked]
        self._range = system.catalogue.lower[terms.moved], system.catalogue.upper[terms.moved]
        self.retune(terms)

    def retune(self, terms: Terms) -> None:
        """Take new weights and limits of the same layout."""
        self.terms, self._stale = terms, True
        self._has_move_limits = bool(np.isfinite([terms.down, terms.up]).any())

    def pose(
        self, t: float, point: Array, bias: Array, drift: Array, setpoints: Array, reference: Array
    ) -> None:
        """Fill in the goal for a step.

        Args:
            point, bias, drift: The plant just before the move, and the corrections of the model.
            setpoints, reference: For each sample of the horizon, the setpoints and the path towards them.
        """
        grid, goal, settings = self.grid, self.goal, self._settings
        previous = point[self.terms.moved]
        np.divide(point[: grid.nx], grid.node_scale[: grid.nx], out=grid.start)
        grid.bias[:], grid.drift[:] = bias[grid.reported], drift
        np.add(grid.begins, t, out=grid.clock[:, 0])
        if self._stale or settings.relative or settings.end_time is not None:
            left = np.inf if settings.end_time is None else settings.end_time - t
            # Past the end the elements have no length, so the final rows are those at the end.
            grid.clock[:, 1] = np.clip(left - grid.begins, 0.0, grid.lengths)
            if settings.end_time is not None:
                np.minimum(grid.clock[:, 0], settings.end_time, out=grid.clock[:, 0])
            running = grid.clock[:, 1] > 1e-9 * grid.dt
            if settings.relative:
                self._check_divisors(t, previous, setpoints)
            self._set_weights(setpoints, running[:: grid.per_sample])
            self._set_limits(previous, running)
            self._stale = False
        self._target[:, : self._track_scale.size] = reference / self._track_scale
        np.divide(previous, grid.move_scale, out=goal.previous)
        self._bound_moves(previous)

    def within_reach(self, move: Array) -> Array:
        """A first move in engineering units. Whatever a solver has left, it is one that the actuator can make."""
        goal, count = self.goal, move.size
        move = np.fmin(np.fmax(move, goal.lowest[:count]), goal.highest[:count]) * self.grid.move_scale
        np.minimum(np.maximum(move, self._range[0]), self._range[1], out=move)
        return move

    def violation(self, rows: Array) -> tuple[str, str] | None:
        """The name of the hard limit that a solution breaks most, if any, and a sentence about it."""
        grid, goal, catalogue = self.grid, self.goal, self._system.catalogue
        if self._unreachable is not None:
            name = catalogue.elements[self._unreachable]
            return (
                name,
                f"{name!r} is outside its limits, and its move limit keeps it from getting back in one step",
            )
        count = self._limited[0].size + self._limited[1].size
        if not count:
            return None
        values = rows[goal.limited[:count]]
        excess = np.maximum(goal.lower[:count] - values, values - goal.upper[:count])
        if excess[i := int(excess.argmax())] <= FEASIBLE:
            return None
        element, report = divmod(int(goal.limited[i]), grid.ny)
        place, paths = grid.reported[report], self.terms.hard.places.size
        node = (report - grid.ny) // paths if i < self._limited[0].size else -1
        when = grid.clock[element, 0] + grid.nodes[node] * grid.clock[element, 1]
        side, limit = ("upper", goal.upper[i]) if values[i] > goal.upper[i] else ("lower", goal.lower[i])
        name, scale = catalogue.elements[place], self._system.scale[place]
        kind = "limit" if i < self._limited[0].size else "terminal limit"
        return (
            name,
            f"the {side} {kind} {limit * scale:g} on {name!r} is passed by {excess[i] * scale:.3g} at t = {when:g}",
        )

    def _set_weights(self, setpoints: Array, running: Mask) -> None:
        terms, goal, grid, scale = self.terms, self.goal, self.grid, self._system.scale
        count = terms.tracked.size
        self._weight[:, :count] = terms.weight * self._track_scale**2
        move_weight = terms.move_weight * grid.move_scale**2
        if self._settings.relative:  # input targets stay absolute
            self._weight[:, :count] /= np.where(self._is_input(terms.tracked), 1.0, setpoints**2)
            move_weight = terms.move_weight
        self._price[:, count:] = terms.price * scale[terms.economic]
        sizes = [self._weight.max(initial=0), np.abs(self._price).max(initial=0), move_weight.max()]
        self.unit = float(max(sizes)) or 1.0
        self._weight *= running[:, None] / self.unit
        self._price *= running[:, None] / self.unit
        goal.set_move_weights(np.tile(move_weight / self.unit, len(terms.starts)))
        goal.economic = bool(terms.economic.size)

    def _set_limits(self, previous: Array, running: Mask) -> None:
        terms, grid = self.terms, self.grid
        parts = [
            self._band_rows(terms.hard, np.repeat(running, grid.nodes.size), 0),
            self._band_rows(terms.terminal, np.ones(1, bool), 0),
        ]
        for side in (-1, 1) if self._settings.relative else (0,):
            parts += [
                self._band_rows(band, running[:: grid.per_sample], side) for band in (terms.soft, terms.zone)
            ]
        matrix, lower, upper = self._move_rows(previous)
        parts.append(np.array([lower, upper, np.full(lower.size, np.inf)]))
        self.goal.set_limits(matrix, *np.concatenate(parts, axis=1))

    def _band_rows(self, band: Band, running: Mask, side: int) -> Array:
        """The lower limits, upper limits and penalties of a band's rows. `side` keeps one side, in relative form."""
        scale = self._system.scale[band.places]
        low, high, penalty = band.low / scale, band.high / scale, band.weight * scale**2 / self.unit
        if side:
            penalty = penalty / (band.low if side < 0 else band.high) ** 2
        holds = running[:, None] & (penalty > 0)
        lower, upper = (
            np.where(holds & (side <= 0), low, -np.inf),
            np.where(holds & (side >= 0), high, np.inf),
        )
        return np.array(
            [lower.ravel(), upper.ravel(), np.tile(np.where(penalty > 0, penalty, 1.0), running.size)]
        )

    def _move_rows(self, previous: Array) -> tuple[Array, Array, Array]:
        """The limits on the size of each move but the first, which `_bound_moves` sees to."""
        terms, inputs, size = self.terms, previous.size, self.grid.nu
        later, earlier = np.eye(size)[inputs:], np.eye(size)[:-inputs]
        down, up, scale, sign = (
            np.tile(array, len(terms.starts) - 1)
            for array in (terms.down, terms.up, self.grid.move_scale, np.sign(previous))
        )
        if not self._settings.relative:
            kept = np.isfinite(down) | np.isfinite(up)
            return (later - earlier)[kept], (down / scale)[kept], (up / scale)[kept]
        sides = [
            (direction * sign[kept])[:, None] * (later[kept] - (1 + limit[kept, None]) * earlier[kept])
            for direction, limit in ((-1, down), (1, up))
            for kept in [np.isfinite(limit)]
        ]
        matrix = np.concatenate(sides)
        return matrix, np.full(len(matrix), -np.inf), np.zeros(len(matrix))

    def _bound_moves(self, previous: Array) -> None:
        terms, grid = self.terms, self.grid
        lowest, highest = (
            self.goal.lowest.reshape(grid.moves.shape),
            self.goal.highest.reshape(grid.moves.shape),
        )
        low, high = terms.lowest, terms.highest
        if self._settings.relative:  # the divisor must keep its sign
            least = 1e-6 * np.abs(previous)
            low = np.where(previous > 0, np.maximum(low, np.minimum(least, high)), low)
            high = np.where(previous < 0, np.minimum(high, np.maximum(-least, low)), high)
        lowest[:], highest[:] = low / grid.move_scale, high / grid.move_scale
        self._unreachable = None
        if not self._has_move_limits:
            return
        floor, ceiling = self._reach(previous)
        if (stuck := (floor > high) | (ceiling < low)).any():
            # The move limit is the actuator's, so it wins: the input comes back as fast as it may.
            self._unreachable = int(terms.moved[stuck.argmax()])
            bottom, top = floor, ceiling
            for k in range(len(lowest)):
                lowest[k], highest[k] = (
                    np.minimum(low, top) / grid.move_scale,
                    np.maximum(high, bottom) / grid.move_scale,
                )
                bottom, top = self._reach(bottom)[0], self._reach(top)[1]
        np.maximum(lowest[0], floor / grid.move_scale, out=lowest[0])
        np.minimum(highest[0], ceiling / grid.move_scale, out=highest[0])

    def _reach(self, inputs: Array) -> tuple[Array, Array]:
        """The lowest and the highest values that one move can take `inputs` to."""
        down, up = self.terms.down, self.terms.up
        if not self._settings.relative:
            return inputs + down, inputs + up
        return np.minimum(inputs * (1 + down), inputs * (1 + up)), np.maximum(
            inputs * (1 + down), inputs * (1 + up)
        )

    def _is_input(self, places: Indices) -> Mask:
        inputs = self._system.catalogue.span("input")
        return np.isin(places, np.arange(inputs.start, inputs.stop))

    def _check_divisors(self, t: float, previous: Array, setpoints: Array) -> None:
        terms, elements = self.terms, self._system.catalogue.elements
        zeros = [
            f"the setpoint of {elements[i]!r}"
            for i in terms.tracked[(setpoints == 0).any(axis=0) > self._is_input(terms.tracked)]
        ]
        zeros += [f"the previous value of {elements[i]!r}" for i in terms.moved[previous == 0]]
        if zeros:
            raise DataError(
                f"relative=True divides by {zeros[0]}, which is zero at t = {t:g}. Use relative=False."
            )
