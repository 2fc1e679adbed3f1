"""Runs, solutions, metrics, plots and tables."""
