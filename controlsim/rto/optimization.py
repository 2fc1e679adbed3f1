"""The best steady state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from controlsim.model import checks
from controlsim.model.errors import ModelError, SolveError
from controlsim.model.model import Model
from controlsim.model.system import system_of
from controlsim.model.types import Array, Limits, Values
from controlsim.model.variables import COMPUTED, GIVEN
from controlsim.numerics.conflicts import Unbounded
from controlsim.numerics.steady_problem import Case, Optimal, SteadyProblem
from controlsim.rto import posing
from controlsim.rto.optimum import Optimum

MOST_STARTS = 10_000


def optimize(
    model: Model,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    limits: Limits | None = None,
    values: Values | None = None,
    free: Sequence[str] | None = None,
    start: Values | None = None,
    starts: int = 1,
    seed: int = 0,
) -> Optimum:
    """Find the steady state at which one quantity is least or greatest.

    Args:
        model: Any model, with or without states or equations. Its variables stay within their bounds.
        minimize: The name of a variable or an output. Give either this or `maximize`.
        maximize: Likewise.
        limits: `{name: (low, high)}` for any variable or output, with None for no limit.
        values: Overrides disturbances and parameters. Naming anything else holds it at that value.
        free: The inputs, disturbances and parameters to choose. By default, the inputs not in `values`.
        start: A first guess. An earlier optimum of the same problem makes the solve much quicker.
        starts: The number of searches, of which the best is returned. All but the first start at random.
        seed: Makes those starts repeatable.

    Returns:
        A mapping from every name to its value, with `objective`, `active`, `marginal_values` and `sensitivity`.

    Raises:
        SolveError: If the problem is infeasible, naming the limits in conflict, or unbounded.
    """
    starts, seed = checks.count(starts, "starts", most=MOST_STARTS), checks.count(seed, "seed", least=0)
    optimizer = Optimizer(
        model, minimize=minimize, maximize=maximize, limits=limits, values=values, free=free
    )
    case = optimizer.case(start=start)
    warm = start._optimal if isinstance(start, Optimum) and start._problem is optimizer.problem else None
    if starts == 1:
        return optimizer.result(optimizer.problem.solve(case, warm))
    found = _search_widely(optimizer.problem, case, warm, starts, seed)
    return optimizer.result(found[0], found)


class Optimizer:
    """One optimisation problem, set up once for the library's own loops. It pickles.

    `problem.solve(case(...), warm)` solves it. A `Case` is plain arrays, so `dataclasses.replace` changes
    values, limits, prices and modifiers at no cost.

    Args:
        watch: Outputs that later cases will limit or fix, besides those in `limits` and `values`.
        modify: Variables whose limits take the linear terms of `Case.modifiers`, one row for each element.
    """

    def __init__(
        self,
        model: Model,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        limits: Limits | None = None,
        values: Values | None = None,
        free: Sequence[str] | None = None,
        watch: Sequence[str] = (),
        modify: Sequence[str] = (),
    ) -> None:
        self.system = system = system_of(model)
        catalogue = system.catalogue
        if (minimize is None) == (maximize is None):
            raise ModelError("Name one quantity to optimise, with either minimize='name' or maximize='name'.")
        what, name, self.sign = (
            ("minimize", minimize, 1.0) if maximize is None else ("maximize", maximize, -1.0)
        )
        self.goal = catalogue.scalar(name, what, (*COMPUTED, *GIVEN))  # type: ignore[arg-type]
        self._limits, self._values = checks.mapping(limits, "limits"), checks.mapping(values, "values")
        named = posing.named(system, values)
        if free is None:
            freed = np.setdiff1d(catalogue.indices(catalogue.names("input")), named)
        else:
            freed = posing.let_go(system, free, values)
        if not freed.size and system.nz <= system.ng:
            raise ModelError(
                f"There is nothing to choose in {system.name!r}. Declare an input, or name a variable in free=."
            )
        watched = np.r_[named, catalogue.indices(self._limits, "limits"), catalogue.indices(watch, "watch")]
        watched, modified = np.unique(watched[watched >= system.y.start]), catalogue.indices(modify, "modify")
        self.problem = posing.kept(
            model,
            ("optimum", freed, watched, self.goal, modified),
            lambda: SteadyProblem(system, freed, watched, np.array([self.goal]), modified),
        )

    def case(
        self, *, values: Values | None = None, limits: Limits | None = None, start: Values | None = None
    ) -> Case:
        """The problem's numbers, with `values` and `limits` written over those it was set up with."""
        system, problem = self.system, self.problem
        point = posing.first_guess(system, start, problem.free)
        written = posing.assign(system, point, {**self._values, **checks.mapping(values, "values")})[0]
        fixed = written[np.isin(written, problem.unknown) | (written >= system.y.start)]
        low, high = posing.limits_with(
            system, {**self._limits, **checks.mapping(limits, "limits")}, point, fixed
        )
        outputs = np.setdiff1d(posing.limited(low, high), problem.unknown)
        if (outputs := outputs[outputs >= system.y.start]).size:
            raise ModelError(
                f"The problem was not set up to limit {system.catalogue.elements[outputs[0]]!r}."
            )
        prices = np.zeros(point.size)
        prices[self.goal] = self.sign
        return Case(point, low, high, prices)

    def result(self, optimal: Optimal, others: Sequence[Optimal] = ()) -> Optimum:
        """What a user sees of a solution."""
        fixed = posing.named(self.system, self._values)
        return Optimum(self.problem, optimal, self.goal, self.sign, fixed, others or [optimal])


def _search_widely(
    problem: SteadyProblem, case: Case, warm: Optimal | None, starts: int, seed: int
) -> list[Optimal]:
    """The solution of each search that ends in one, best first."""
    found, failure = [], None
    try:
        found.append(problem.solve(case, warm))
    except SolveError as error:
        failure = error
    for point in _scattered(problem, case, found[0].point if found else case.point, starts - 1, seed):
        if optimal := problem.attempt(replace(case, point=point)):
            found.append(optimal)
    if failure and (not found or isinstance(failure, Unbounded)):
        raise failure
    return sorted(found, key=lambda optimal: optimal.cost)


def _scattered(problem: SteadyProblem, case: Case, base: Array, count: int, seed: int) -> Iterator[Array]:
    """A Latin hypercube over the free variables. Where one has no bound, it spans twice its scale."""
    catalogue, random = problem.system.catalogue, np.random.default_rng(seed)
    free = problem.free if problem.system.nz <= problem.system.ng else problem.unknown
    low, high = np.maximum(case.low, catalogue.lower)[free], np.minimum(case.high, catalogue.upper)[free]
    centre, scale = np.nan_to_num(case.point[free]).clip(low, high), problem.system.scale[free]
    low, high = (
        np.where(np.isfinite(low), low, centre - 2 * scale),
        np.where(np.isfinite(high), high, centre + 2 * scale),
    )
    strata = random.permuted(np.tile(np.arange(count), (free.size, 1)), axis=1).T
    for shares in (strata + random.random(strata.shape)) / count:
        point = base.copy()
        point[free] = low + shares * (high - low)
        yield point
