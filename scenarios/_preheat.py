"""A simulated record of the streams that enter the preheat train. Its numbers are chosen."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import controlsim as cs

# One standard deviation of each cause: a share of a flow, or a temperature in K.
_PRODUCTS = ("naphtha", "kerosene", "light", "heavy", "buffer", "residue")
_CAUSES = {
    "throughput": {f"{name}.F": 0.04 for name in ("crude", "top", "middle", "bottom", *_PRODUCTS)},
    "a lighter crude": {
        "naphtha.F": 0.10, "kerosene.F": 0.08, "light.F": 0.04, "heavy.F": -0.04, "buffer.F": -0.06,
        "residue.F": -0.07, "top.F": 0.05, "naphtha.T": -2.0, "kerosene.T": -2.0, "residue.T": 2.0,
    },
    "the gas oil cut": {
        "light.F": 0.06, "heavy.F": -0.12, "middle.F": 0.04, "light.T": 3.0, "heavy.T": 4.0, "middle.T": 2.0,
        "bottom.T": 2.0, "buffer.T": 2.0,
    },
    "the desalter": {"crude.T": 3.0, "top.T": 1.5},
}  # fmt: skip


def feed_record(model: cs.Model, *, hours: float, step: float, seed: int) -> pd.DataFrame:
    """Four causes wander with a time constant of 6 h, and each stream wanders a little by itself as well."""
    nominal = pd.Series({n: v.nominal[0] for n, v in model.variables.items() if v.kind == "disturbance"})
    is_flow = nominal.index.str.endswith(".F")
    shared = pd.DataFrame(_CAUSES).reindex(nominal.index).fillna(0.0).to_numpy()
    effects = (
        np.hstack([shared, np.diag(np.where(is_flow, 0.005, 0.3))]) * np.where(is_flow, nominal, 1)[:, None]
    )
    time, memory = np.arange(0, hours, step), np.exp(-step / 6)
    shocks = np.random.default_rng(seed).normal(size=(time.size, effects.shape[1]))
    causes = lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)
    return pd.DataFrame(nominal.to_numpy() + causes @ effects.T, pd.Index(time, name="Hour"), nominal.index)
