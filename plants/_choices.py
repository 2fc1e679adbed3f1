"""The check of an argument that picks one of a plant's variants."""

from collections.abc import Iterable

import controlsim as cs


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    if value not in (listed := list(choices)):
        raise cs.ModelError(f"{name} must be one of {', '.join(map(repr, listed))}, not {value!r}.")
