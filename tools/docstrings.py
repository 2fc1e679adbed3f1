"""A Griffe extension for the API page."""

import re
from typing import Any

import griffe


class Examples(griffe.Extension):
    """Show the doctests under `Example:` as code. Griffe does so only under `Examples:`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
