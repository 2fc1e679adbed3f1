"""The two ways to pair PI loops on the reformer, each tuned on the test that it is judged by."""

from functools import partial

import controlsim as cs
from controlsim.scenarios._reformer_test import closed_loop, score

# What moves the outlet temperature, and what moves hydrogen
PAIRINGS = {"temperature by fuel": ("fuel", "steam"), "temperature by steam": ("steam", "fuel")}

# The results of tune(): sizes of the gains in kmol/s per K and per kmol/s, and integral times in s
TUNED = {
    "temperature by fuel": {
        "gain_t": 0.0366,
        "time_t": 412.0,
        "gain_h": 0.0596,
        "time_h": 1.05,
    },  # hydrogen: nearly I alone
    "temperature by steam": {"gain_t": 0.00621, "time_t": 94.4, "gain_h": 5.02, "time_h": 1220.0},
}


def loops(pairing: str, *, gain_t: float, time_t: float, gain_h: float, time_h: float) -> list[cs.PID]:
    for_temperature, for_hydrogen = PAIRINGS[pairing]
    sign = -1 if for_temperature == "steam" else 1  # steam cools the tubes
    return [
        cs.PID("outlet_temperature", for_temperature, gain=sign * gain_t, integral_time=time_t),
        cs.PID("hydrogen", for_hydrogen, gain=gain_h, integral_time=time_h),
    ]


def tune(model: cs.Model, pairing: str, *, evaluations: int = 160) -> dict[str, float]:
    """The four settings with the lowest score. It takes a few minutes."""
    ranges = {
        "gain_t": (1e-3, 0.2),
        "time_t": (20.0, 3000.0),
        "gain_h": (0.03, 20.0),
        "time_h": (1.0, 2000.0),
    }
    trial = partial(_trial, model, pairing)
    return dict(cs.tune(trial, ranges=ranges, log=list(ranges), evaluations=evaluations).best)


def _trial(
    model: cs.Model, pairing: str, *, gain_t: float, time_t: float, gain_h: float, time_h: float
) -> float:
    return score(
        closed_loop(model, loops(pairing, gain_t=gain_t, time_t=time_t, gain_h=gain_h, time_h=time_h))
    )
