import numpy as np
import pytest

import controlsim as cs
from controlsim.plants.recycle_process import HYDROGEN, METHANE, METHANOL, MONOXIDE

COMPONENTS = HYDROGEN, MONOXIDE, METHANE, METHANOL


@pytest.fixture(scope="module")
def point():
    return cs.steady_state(cs.plants.recycle_process(), values={"purge_fraction": 0.03, "pressure": 75})


def net(point, stream):
    return (-1 if stream == "feed" else 1) * point[f"{stream}.F"] * point[f"{stream}.x"]


def test_each_element_is_conserved(point):
    atoms = np.array([[2, 0, 4, 4], [0, 1, 1, 1], [0, 1, 0, 1]])
    assert atoms @ sum(net(point, s) for s in ("feed", "purge", "crude")) == pytest.approx(
        [0, 0, 0], abs=1e-9
    )


def test_energy_is_conserved(point):
    def enthalpies(T, phase):
        return [
            c.formation_enthalpy + c.enthalpy(T, phase) - c.enthalpy(298.15, "vapour") for c in COMPONENTS
        ]

    phases = {"feed": "vapour", "purge": "vapour", "crude": "liquid"}
    leaving = sum(net(point, s) @ enthalpies(point[f"{s}.T"], phase) for s, phase in phases.items())
    assert point["heating"] - point["cooling"] + point["power"] == pytest.approx(leaving)
    assert point["integration.hot_utility"] - point["integration.cold_utility"] + point[
        "power"
    ] == pytest.approx(leaving)


def test_the_reactor_stays_short_of_equilibrium(point):
    hydrogen, monoxide, _, methanol = point["reactor.x"] * point["reactor.P"]
    assert 0 < methanol / (monoxide * hydrogen**2) < 10 ** (5139 / point["reactor.T"] - 12.621)
