"""Every solver in the MPC benchmark, behind one interface. The peers take the model's equations and scales from
controlsim, and nothing of its collocation or its solvers."""

import importlib

from benchmarks.peers.base import Missing, Solver

_CLASSES = {
    "auto": "ours.Auto",
    "rti": "ours.Rti",
    "ipopt": "ours.Ipopt",
    "do-mpc": "do_mpc.DoMpc",
    "do-mpc-default": "do_mpc.DefaultDoMpc",
    "casadi-ipopt": "casadi_ipopt.CasadiIpopt",
    "casadi-fatrop": "casadi_fatrop.CasadiFatrop",
    "gekko": "gekko.Gekko",
    "acados": "acados.Acados",
}
NAMES = tuple(_CLASSES)


def find(name: str) -> type[Solver]:
    """The solver's class, with its libraries not yet loaded."""
    module, _, title = _CLASSES[name].partition(".")
    found: type[Solver] = getattr(importlib.import_module(f"{__name__}.{module}"), title)
    return found


__all__ = ["NAMES", "Missing", "Solver", "find"]
