"""The methanol-water column of Wood and Berry (1973): two interacting loops, with dead times."""

from dataclasses import dataclass

import controlsim as cs


@dataclass(frozen=True)
class Response:
    """`gain * exp(-dead_time * s) / (time_constant * s + 1)`."""

    gain: float  # % per lb/min
    time_constant: float  # min
    dead_time: float  # min


# Wood and Berry (1973), from tests on a pilot column. By composition, and then by the flow that moves it.
RESPONSES = {
    "top": {
        "reflux": Response(12.8, 16.7, 1.0),
        "steam": Response(-18.9, 21.0, 3.0),
        "feed": Response(3.8, 14.9, 8.1),
    },
    "bottom": {
        "reflux": Response(6.6, 10.9, 7.0),
        "steam": Response(-19.4, 14.4, 3.0),
        "feed": Response(4.9, 13.2, 3.4),
    },
}
# Their operating point, recalled: mass % methanol and lb/min. It shifts the axes and nothing else.
NOMINAL = {"top": 96.25, "bottom": 0.5, "reflux": 1.95, "steam": 1.71, "feed": 2.45}


def wood_berry() -> cs.Model:
    """The column at rest. Time is in minutes.

    The inputs `reflux` and `steam` and the disturbance `feed` (lb/min) move the compositions `top` and
    `bottom` (mass % methanol), each through a dead time and a lag. The feed is not measured.
    """
    m = cs.Model("Wood-Berry column", time_unit="min")
    m.input("reflux", NOMINAL["reflux"], unit="lb/min", bounds=(1, 3), label="reflux flow")
    m.input("steam", NOMINAL["steam"], unit="lb/min", bounds=(1, 2.5), label="steam flow")
    m.disturbance("feed", NOMINAL["feed"], unit="lb/min", label="feed flow")
    for product, responses in RESPONSES.items():
        effects = [_effect(m, product, flow, response) for flow, response in responses.items()]
        m.output(product, NOMINAL[product] + sum(effects), unit="%", scale=1, label=f"{product} methanol")
        m.sensor(product, sigma=0.02)
    return m


def _effect(m: cs.Model, product: str, flow: str, response: Response) -> cs.Expression:
    """The part of a composition's change that is due to one flow."""
    effect = m.state(f"{product}_by_{flow}", 0.0, unit="%", label=f"effect of {flow} on the {product}")
    change = m.delayed(m[flow], response.dead_time) - NOMINAL[flow]
    m.derivative(effect, (response.gain * change - effect) / response.time_constant)
    return effect
