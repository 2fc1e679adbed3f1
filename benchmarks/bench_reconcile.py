"""Reconciling tables of the flash process, and re-solving its optimum. Times are CPU times."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import controlsim as cs
from controlsim.plants.flash_process import LIMITS, SIGMA


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def readings(model: cs.Model, rows: int) -> pd.DataFrame:
    """Noise on 200 operating points that follow each other in random order."""
    random = np.random.default_rng(0)
    points = random.uniform((0.18, 465, 28, 280), (0.26, 485, 33, 300), (200, 4))
    states = [
        cs.steady_state(model, values=dict(zip(("F1", "T3", "P4", "T1"), p, strict=True))) for p in points
    ]
    truth = np.array([[state[name] for name in SIGMA] for state in states])[random.integers(200, size=rows)]
    return pd.DataFrame(random.normal(truth, list(SIGMA.values())), columns=list(SIGMA))


def main() -> None:
    model = cs.plants.flash_process()
    frame = readings(model, 10_000)
    print(
        f"Set-up and the first row: {seconds(partial(cs.reconcile_table, model, frame[:1], estimate=['U'])):.2f} s"
    )
    times: dict[int, float] = {}
    for rows in (100, 1000, 10_000):
        start = time.process_time()
        table = cs.reconcile_table(model, frame[:rows], estimate=["U"])
        times[rows] = time.process_time() - start
        ratio = f", {times[rows] / times[rows // 10]:.1f} times the last" if rows // 10 in times else ""
        alarms = 1 - table.tests["passed"].mean()
        print(
            f"{rows:6} rows: {times[rows]:5.2f} s{ratio}; {len(table.failed)} failed, {alarms:.1%} false alarms"
        )

    optimize = partial(cs.optimize, model, minimize="J", limits=LIMITS)
    first = seconds(optimize)
    cold = seconds(partial(optimize, values={"T1": 292.0}), 50)
    warm = seconds(partial(optimize, values={"T1": 292.0}, start=optimize()), 50)
    print(
        f"Optimum: first {first * 1e3:.0f} ms, again {cold * 1e3:.1f} ms, from the last optimum {warm * 1e3:.1f} ms"
    )


if __name__ == "__main__":
    main()
