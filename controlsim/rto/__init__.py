"""Steady states, optimisation, reconciliation and control-structure selection."""
