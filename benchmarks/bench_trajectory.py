"""Trajectory optimisation: the time of a batch optimisation, and how time grows with the number of intervals.

Each time is the CPU time of one whole call: first guess, set-up, solve and the integrator's check.
"""

import warnings
from collections.abc import Callable
from time import process_time
from typing import Any

import controlsim as cs
from controlsim.plants.batch_still import Raoult, binary_recipe
from controlsim.scenarios._optimal_control import bryson_denham, ray_reactor


def timed(solve: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = process_time()
    plan = solve(*arguments)
    return process_time() - began, plan


def capacity(recipe: dict[str, Any], still: cs.Model | None = None) -> Any:
    return cs.optimize_trajectory(still or cs.plants.batch_still(), maximize="capacity", **recipe)


def batch(intervals: int) -> Any:
    """All the elements grow in number with the intervals, so that the whole problem does."""
    others = intervals // 2
    phases = [
        cs.Phase("total reflux", duration=(0, 1), elements=others, values={"reflux": 1.0}),
        cs.Phase("light product", duration=(0, 10), intervals=intervals, values={"to_light": 1.0}),
        cs.Phase("slop cut", duration=(0, 5), elements=others),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ControlSimWarning)  # the small mesh is coarse, and must stay so
        return capacity(binary_recipe() | {"phases": phases, "tolerance": None})


def classic(problem: Any) -> Callable[[int], Any]:
    return lambda n: cs.optimize_trajectory(problem.model, duration=1.0, intervals=n, **problem.problem)


def main() -> None:
    classic(ray_reactor())(5)  # loads IPOPT and SciPy
    print(f"{'best capacity factor':44}{'CPU (s)':>9}{'iterations':>12}{'mol/h':>9}")
    raoult = binary_recipe(intervals=3, purity=0.9, names=("methanol", "ethanol"))
    for name, arguments in {
        "constant reflux": [binary_recipe("constant reflux")],
        "constant composition, 10 intervals": [binary_recipe("constant composition")],
        "free reflux, 3 intervals": [binary_recipe(intervals=3)],
        "free reflux, 10 intervals": [binary_recipe(intervals=10)],
        "Raoult's law (a DAE), 3 intervals": [raoult, cs.plants.batch_still(mixture=Raoult())],
    }.items():
        seconds, plan = timed(capacity, *arguments)
        print(f"{name:44}{seconds:9.2f}{plan.iterations:12}{plan.achieved:9.3f}")

    print(f"\n{'ten times the intervals':28}{'intervals':>16}{'CPU (s)':>16}{'iterations':>12}{'ratio':>7}")
    for name, solve, n in [
        ("batch still", batch, 12),
        ("Ray's reactor", classic(ray_reactor()), 200),
        ("Bryson-Denham", classic(bryson_denham()), 200),
    ]:
        (small, first), (large, second) = timed(solve, n), timed(solve, 10 * n)
        counts, times = f"{n}, {10 * n}", f"{small:.2f}, {large:.2f}"
        iterations = f"{first.iterations}, {second.iterations}"
        print(f"{name:28}{counts:>16}{times:>16}{iterations:>12}{large / small:7.1f}")


if __name__ == "__main__":
    main()
