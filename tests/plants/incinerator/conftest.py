import pytest

import controlsim as cs


@pytest.fixture(scope="module")
def plant():
    return cs.plants.incinerator()


@pytest.fixture(scope="module")
def rest(plant):
    return cs.steady_state(plant)
