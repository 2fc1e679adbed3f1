"""Open-loop dynamic optimisation."""
