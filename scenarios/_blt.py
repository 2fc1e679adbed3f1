"""The biggest log modulus tuning (BLT) of Luyben (1986), for PI loops that interact."""

import numpy as np
from scipy.optimize import brentq

import controlsim as cs


def blt_loops(plant: cs.Model, pairs: dict[str, str]) -> list[cs.PID]:
    """Ziegler-Nichols PI loops, by output and input, detuned together to a peak of 2 dB for each loop."""
    linear = cs.linearize(plant, outputs=list(pairs), inputs=list(pairs.values()))
    frequencies = np.geomspace(0.01, 4, 1500) / linear.dead_times.min(axis=None)
    response = linear.frequency_response(frequencies)
    gains, times = np.transpose([_ziegler_nichols(frequencies, response[:, i, i]) for i in range(len(pairs))])

    def excess(detuning: float) -> float:
        control = gains / detuning * (1 + 1 / (1j * frequencies[:, None] * times * detuning))
        closed = np.linalg.det(np.eye(len(pairs)) + response * control[:, None, :])
        return float(20 * np.log10(np.abs(1 - 1 / closed).max()) - 2 * len(pairs))

    detuning = brentq(excess, 1.5, 6)
    return [
        cs.PID(output, pairs[output], gain=gain / detuning, integral_time=time * detuning)
        for output, gain, time in zip(pairs, gains, times, strict=True)
    ]


def _ziegler_nichols(frequencies: np.ndarray, response: np.ndarray) -> tuple[float, float]:
    """The gain and the integral time, from the frequency at which the response lags by half a turn."""
    sign = np.sign(response[0].real)
    ultimate = np.interp(np.pi, -np.unwrap(np.angle(sign * response)), frequencies)
    return sign / np.interp(ultimate, frequencies, np.abs(response)) / 2.2, 2 * np.pi / ultimate / 1.2
