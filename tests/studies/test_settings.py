from typing import Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st

import controlsim as cs
from controlsim.studies.settings import Settings


def scenario(
    *,
    gain: float = 1,
    cells=10,
    noisy=False,
    note="",
    limit: "float | None" = None,
    anything=None,
    solver: Literal["sqp", "ipopt"] = "sqp",
    move_weights=(1.0, 2.0),
    table=print,
): ...


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("gain=2", 2.0),
        ("cells=1e2", 100),
        ("noisy=Yes", True),
        ("note=a=007", "a=007"),
        ("note=nan", "nan"),
        ("limit=3", 3.0),
        ("limit=None", None),
        ("anything=0.5", 0.5),
        ("anything=word", "word"),
        ("solver=ipopt", "ipopt"),
        ("move-weights=3,4.5", (3.0, 4.5)),
    ],
)
def test_a_text_takes_the_type_of_its_setting(text, value):
    (found,) = Settings(scenario, "it").parse([text]).values()
    assert found == value and type(found) is type(value)


@pytest.mark.parametrize(
    "texts",
    [["solver=sqq"], ["anything=nan"], ["limit=x"], ["table=1"], ["gain=1,5"], ["gain=1", "gain=2"], ["=1"]],
)
def test_a_text_that_does_not_fit_is_refused(texts):
    with pytest.raises(cs.DataError):
        Settings(scenario, "it").parse(texts)


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(), st.text())
def test_values_come_back_exactly(gain, cells, note):
    parsed = Settings(scenario, "it").parse([f"gain={gain}", f"cells={cells}", f"note={note}"])
    assert parsed == {"gain": gain, "cells": cells, "note": note}
