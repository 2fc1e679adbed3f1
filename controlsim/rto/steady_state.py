"""The steady state of a square model."""

from collections.abc import Sequence

from controlsim.model import checks
from controlsim.model.errors import ModelError
from controlsim.model.model import Model
from controlsim.model.system import system_of
from controlsim.model.types import Values
from controlsim.model.variables import GIVEN
from controlsim.numerics.steady import SteadyState
from controlsim.results.solution import Solution


def steady_state(
    model: Model, *, values: Values | None = None, free: Sequence[str] = (), start: Values | None = None
) -> Solution:
    """Solve for the point at which nothing changes.

    Newton's method starts from the nominal values, so it can find an unstable steady state too. If it fails,
    the plant is integrated until Newton's method takes hold. Every variable stays within its bounds.

    Args:
        model: A model with as many equations as algebraic variables.
        values: Overrides inputs, disturbances and parameters. Naming a state, an algebraic variable or an
            output fixes it, and needs one name in `free`.
        free: Inputs, disturbances or parameters to solve for.
        start: A first guess, such as a nearby steady state.

    Returns:
        A mapping from every name to its value.
    """
    system = system_of(model)
    catalogue, point = system.catalogue, system.start(start)
    written = catalogue.assign(point, values, "values")
    let_go = catalogue.indices(checks.names(free, "free"), "free", GIVEN)
    if both := [catalogue.elements[i] for i in let_go if i in written]:
        raise ModelError(
            f"{checks.listing(both)} is both in values and in free. Give a first guess in start=."
        )
    fixed = written[(written < system.v.start) | (written >= system.y.start)]
    return Solution(catalogue, SteadyState(system, fixed, let_go).solve(point))
