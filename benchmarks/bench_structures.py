"""Choosing controlled variables, and one RTO cycle of the preheat train. Times are CPU times."""

import math
import time
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import TypeVar

import casadi as ca
import numpy as np

import controlsim as cs
from controlsim.plants.preheat_train import FLOWS, LIMITS, TEMPERATURES, UA
from controlsim.scenarios._preheat import feed_record

T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def random_plant(inputs: int, disturbances: int, readings: int, seed: int) -> cs.Model:
    """A quadratic cost and linear readings, all with normal coefficients."""
    random, m = np.random.default_rng(seed), cs.Model("random")
    causes = ca.vertcat(m.input("u", np.zeros(inputs)), m.disturbance("d", np.zeros(disturbances)))
    m.output("J", ca.sumsqr(ca.DM(random.normal(size=(2 * inputs, inputs + disturbances))) @ causes))
    m.output("y", ca.DM(random.normal(size=(readings, inputs + disturbances))) @ causes)
    m.sensor("y", random.uniform(0.1, 1, readings))
    return m


def branch_and_bound() -> None:
    rank = partial(cs.rank_structures, minimize="J", candidates=["y"], disturbances={"d": 1}, method="local")
    small = random_plant(5, 5, 16, 0)
    every, listing = timed(partial(rank, small))
    best, search = timed(partial(rank, small, shortlist=10))
    same = list(best.controlled) == list(every.controlled[:10])
    print(
        f"Best 10 of {len(every):,}: enumeration {listing:.2f} s, branch and bound {search:.2f} s, the same: {same}"
    )
    for inputs, what in ((5, "held one by one"), (2, "combined for 2 inputs")):
        for shortlist in (1, 20):
            models = [random_plant(inputs, 5, 40, seed) for seed in range(3)]
            times = [timed(partial(rank, m, measurements=5, shortlist=shortlist))[1] for m in models]
            print(f"5 of 40 {what}, best {shortlist}: {min(times):.2f} to {max(times):.2f} s over 3 plants")
    count = math.comb(40, 5)
    print(f"Enumerating those {count:,} would take {count * listing / len(every):.0f} s at the rate above")


def rto_cycle(model: cs.Model, readings: dict[str, float]) -> cs.Solution:
    fit = cs.reconcile(model, measured=readings, estimate=UA, objective="combined")
    feeds = [name for name, variable in model.variables.items() if variable.kind == "disturbance"]
    return cs.optimize(model, maximize="preheat", limits=LIMITS, values={n: fit[n] for n in (*feeds, *UA)})


def preheat_train() -> None:
    model, building = timed(cs.plants.preheat_train)
    truth, random = cs.steady_state(model), np.random.default_rng(0)
    times = []
    for _ in range(11):
        readings = {name: random.normal(truth[name], s.sigma[0]) for name, s in model.sensors.items()}
        times.append(timed(partial(rto_cycle, model, readings))[1])
    print(f"Preheat train: built in {building:.2f} s")
    print(
        f"Reconcile and optimise: {times[0]:.2f} s with set-up, then {np.mean(times[1:]):.3f} s (Lid: 180 s)"
    )

    record = feed_record(model, hours=35 * 24, step=0.2, seed=0)
    structures = [*combinations(FLOWS, 5), *combinations(TEMPERATURES, 5)]
    rank = partial(cs.rank_structures, model, maximize="preheat", limits=LIMITS, candidates=structures)
    for what, work in {
        "4 principal components": partial(rank, disturbances=record, interval=5),
        "20 separate disturbances": partial(rank, disturbances=record.diff().std()),
        "the local method": partial(rank, disturbances=record, interval=5, method="local"),
    }.items():
        table, seconds = timed(work)
        print(
            f"{(~table.note.str.startswith('not independent')).sum()} structures by {what}: {seconds:.2f} s"
        )


def main() -> None:
    preheat_train()
    branch_and_bound()


if __name__ == "__main__":
    main()
