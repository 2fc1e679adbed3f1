"""The fit of the constants that Lid (2007) does not print to the simulated case that he does."""

from collections.abc import Sequence

import controlsim as cs
from controlsim.plants.naphtha_reformer.published import READINGS, SIMULATED, SIMULATION

FITTED = (
    "rate_factors",
    "dehydrogenation_heat",
    "paraffin_octane",
    "bed_resistance",
    "exchanger_area",
    "cooler_area",
)


def calibrate(model: cs.Model, *, estimate: Sequence[str] = FITTED) -> cs.Solution:
    """Fit parameters of a `naphtha_reformer` by least squares. The defaults of `Parameters` are its result.

    The data are the twelve results of the published simulation. They leave the cooler's area open, so the
    separator is also given the temperature that it has in the published reconciliation.
    """
    data = SIMULATED | {"liquid.T": READINGS["liquid.T"].reconciled}
    # The weights are chosen: 2 %, but tighter for the products, which the profit depends on.
    sigma = {name: 0.02 * value for name, value in SIMULATED.items()}
    sigma |= {"octane": 0.1, "reformate": 0.1, "hydrogen": 0.02, "liquid.T": 0.5}
    return cs.reconcile(model, measured=data, sigma=sigma, values=SIMULATION, estimate=estimate)
