"""A sweep on one process and on two, and what the machinery costs. It needs two cores that are otherwise idle."""

import os
import time

import controlsim as cs

CASES = 48


def case(*, gain: float = 1.0, seed: int = 0) -> dict[str, float]:
    """Two noisy PI loops on the quadruple tank."""
    plant = cs.plants.quadruple_tank()
    loops = [cs.PID(y, u, gain=gain, integral_time=40) for y, u in (("h1", "v1"), ("h2", "v2"))]
    run = cs.simulate(plant, duration=1500, dt=1, controller=loops, noise=True, seed=seed)
    return {"iae": run.iae("h1"), "travel": run.travel("v1")}


def main() -> None:
    plan = {"vary": {"gain": [0.5, 1.0, 2.0, 3.0]}, "samples": CASES // 4}
    seconds, tables = {}, {}
    cs.sweep(case, vary={"gain": [1.0]}).to_frame()  # so that neither side pays for this process's imports
    for jobs in (1, 2):
        started, cpu = time.perf_counter(), sum(os.times()[:4])
        result = cs.sweep(case, jobs=jobs, **plan)
        seconds[jobs], tables[jobs] = time.perf_counter() - started, result.to_frame()
        cpu = sum(os.times()[:4]) - cpu
        print(f"{CASES} closed loops, jobs={jobs}: {seconds[jobs]:5.1f} s with start-up, {cpu:5.1f} s of CPU")
    print(f"Two processes are {seconds[1] / seconds[2]:.2f} times as fast as one (target 1.7).")
    if not tables[1].equals(tables[2]):
        raise SystemExit("The two tables differ.")

    for count in (1, 2001):
        started = time.perf_counter()
        cs.sweep(lambda x: x, vary={"x": range(count)}, jobs=1)
        seconds[count] = time.perf_counter() - started
    print(f"Overhead: {seconds[1]:.2f} s to start, and {(seconds[2001] - seconds[1]) / 2:.2f} ms a case.")


if __name__ == "__main__":
    main()
