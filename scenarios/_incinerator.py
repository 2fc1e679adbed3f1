"""What the incinerator's dynamic scenarios share: the waste that arrives, and the estimator that watches it."""

import numpy as np

import controlsim as cs
from controlsim.plants.incinerator import Waste


def wandering(mean: float, spread: float, memory: float, duration: float, seed: int) -> cs.Signal:
    """A random drift from `mean`, with the standard deviation `spread`, that forgets in `memory` minutes."""
    times = np.arange(0, duration + memory / 5, memory / 5)
    kept, values = np.exp(-1 / 5), [0.0]
    for shock in np.random.default_rng(seed).standard_normal(times.size - 1):
        values.append(kept * values[-1] + np.sqrt(1 - kept**2) * shock)
    return cs.table(times, mean + spread * np.clip(values, -2.5, 2.5))


def wet_load(extra: float, start: float, length: float) -> cs.Signal:
    """The moisture, with `extra` mass % more for `length` minutes. A load takes five to mix into the hopper."""
    return Waste.moisture + cs.ramps(
        {start: 0, start + 5: extra, start + length: extra, start + length + 5: 0}
    )


def waste_estimator(model: cs.Model, heating_value: float, moisture: float) -> cs.EKF:
    """A Kalman filter for the waste's quality, which may drift by the given amounts in a sample.

    It also follows the size of the waste and the fouling of the boiler, which change slowly.
    """
    return cs.EKF(
        model,
        estimate={
            "heating_value": heating_value,
            "moisture": moisture,
            "particle_size": 0.02,
            "radiant_area": 0.2,
        },
        process_noise={"furnace_temperature": 0.5, "coverage": 0.001, "catalyst_temperature": 0.05},
        start_sigma={"heating_value": 0.3, "moisture": 1.0},
    )
