"""Scenarios, sweeps and reports."""
