"""Signals and the closed loop."""
