"""Ready-made plants. Each is a function that returns a Model."""

from controlsim._lazy import attach as _attach

_attach(__name__)
