"""Catch Python's `if` and `math` on a model's symbols.

Both go wrong in the user's own line, before the library sees the expression, and `math.exp` does so silently
(it gives NaN). So the two conversions of `casadi.SX` are wrapped. Only an expression that holds a symbol of a
live Model, and that has no value, behaves differently.
"""

import math
import weakref
from typing import TYPE_CHECKING, Any

import casadi as ca

from controlsim.model.errors import ModelError

if TYPE_CHECKING:
    from controlsim.model.model import Model

_models: "weakref.WeakSet[Model]" = weakref.WeakSet()
_to_bool, _to_float = ca.SX.__bool__, ca.SX.__float__


def watch(model: "Model") -> None:
    _models.add(model)


def _variable_in(expression: Any) -> str | None:
    """The name of a model's variable that `expression` depends on."""
    symbols = {symbol.element_hash(): symbol.name() for symbol in ca.symvar(expression)}
    for model in list(_models):
        for key in symbols.keys() & model._hashes:
            return str(symbols[key])
    return None


def _guarded_bool(self: Any) -> bool:
    try:
        return bool(_to_bool(self))
    except RuntimeError:
        if (name := _variable_in(self)) is None:
            raise
    raise ModelError(
        f"Python's if, and, or, min and max need a number, but {name!r} is a symbol. Use "
        "cs.switch(x, above, below, width=...) in place of if, and cs.minimum or cs.maximum for min and max."
    )


def _guarded_float(self: Any) -> float:
    value = float(_to_float(self))
    if math.isnan(value) and (name := _variable_in(self)) is not None:
        raise ModelError(
            f"float() and the math module need a number, but {name!r} is a symbol. Use cs.exp, cs.log, "
            "cs.sqrt and so on in place of math.exp, math.log and math.sqrt, and a list in place of a float array."
        )
    return value


ca.SX.__bool__, ca.SX.__float__ = _guarded_bool, _guarded_float
