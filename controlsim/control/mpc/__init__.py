"""Nonlinear model predictive control."""

from controlsim.control.mpc.controller import MPC

__all__ = ["MPC"]
