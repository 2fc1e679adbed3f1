"""The problems and the results of Lid (2007, chapter 4), under this model's names."""

from typing import NamedTuple


class Reading(NamedTuple):
    """One instrument of a refinery's reformer, and Lid's estimate of the true value."""

    label: str
    measured: float
    sigma: float
    reconciled: float
    reconciled_sigma: float


# Table 4.3.
SIMULATION = {
    "feed": 85.0, "recycle": 8.0, "pressure": 7.9, "inlet_temperature": 790.0,
    "feed_temperature": 358.0, "feed_naphthenes": 0.56, "feed_aromatics": 0.12,
}  # fmt: skip

# Table 4.4, and the yields of 4.13 % and 1.30 % below it.
SIMULATED = {
    "duty[0]": 8.818, "duty[1]": 11.865, "duty[2]": 10.350, "duty[3]": 9.196,
    "compressor.work": 682.0, "exchanger.duty": 37596.0, "cooler.duty": 6865.0,
    "hydrogen_ratio": 3.48, "octane": 102.4, "reformate": 80.4, "hydrogen": 3.51, "light_gas": 1.105,
}  # fmt: skip

# Table 4.6: data set 12.
READINGS = {
    "feed_paraffins": Reading("Paraffins in the feed", 0.32, 0.01, 0.32, 0.01),
    "feed_naphthenes": Reading("Naphthenes in the feed", 0.56, 0.01, 0.56, 0.01),
    "feed_aromatics": Reading("Aromatics in the feed", 0.12, 0.01, 0.12, 0.01),
    "feed_temperature": Reading("Feed temperature", 358.5, 3.0, 360.8, 2.72),
    "charge.T": Reading("Exchanger, cold inlet", 344.5, 3.0, 338.2, 1.49),
    "preheated.T": Reading("Exchanger, cold outlet", 706.6, 3.0, 706.6, 2.71),
    "inlet_temperature[0]": Reading("Bed 1 inlet", 794.0, 3.0, 794.3, 2.96),
    "outlet_temperature[0]": Reading("Bed 1 outlet", 649.1, 3.0, 670.0, 2.97),
    "inlet_temperature[1]": Reading("Bed 2 inlet", 788.6, 3.0, 788.9, 2.96),
    "outlet_temperature[1]": Reading("Bed 2 outlet", 704.0, 3.0, 703.8, 2.96),
    "inlet_temperature[2]": Reading("Bed 3 inlet", 798.4, 3.0, 798.8, 2.96),
    "outlet_temperature[2]": Reading("Bed 3 outlet", 698.6, 3.0, 698.4, 2.96),
    "inlet_temperature[3]": Reading("Bed 4 inlet", 797.8, 3.0, 798.2, 2.96),
    "outlet_temperature[3]": Reading("Bed 4 outlet", 763.6, 3.0, 722.8, 2.71),
    "cooled.T": Reading("Exchanger, hot outlet", 385.4, 3.0, 353.5, 1.98),
    "pressure": Reading("Separator pressure", 7.93, 0.2, 7.89, 0.16),
    "liquid.T": Reading("Separator temperature", 292.2, 3.0, 294.1, 0.51),
    "suction.x[0]": Reading("Hydrogen in the recycle", 0.90, 0.1, 0.99, 0.0002),
    "suction.T": Reading("Compressor inlet", 294.2, 3.0, 294.1, 0.51),
    "recycled.T": Reading("Compressor outlet", 323.0, 3.0, 324.4, 2.92),
    "discharge_pressure": Reading("Compressor pressure", 10.3, 0.2, 10.3, 0.14),
    "octane": Reading("Octane number", 103.9, 1.0, 103.7, 0.72),
    "feed": Reading("Feed flow", 88.0, 3.0, 87.1, 2.13),
    "recycle": Reading("Recycle flow", 10.1, 1.0, 9.78, 0.67),
    "net_gas": Reading("Net gas flow", 6.54, 1.0, 4.96, 0.17),
    "reformate": Reading("Reformate flow", 80.3, 3.0, 82.1, 2.02),
}
MEASURED = {name: reading.measured for name, reading in READINGS.items()}
GROSS_ERRORS = ("outlet_temperature[0]", "outlet_temperature[3]", "cooled.T")

# Table 4.5: each estimate and its standard deviation.
ESTIMATES = {
    "activity[0]": (1.30, 0.16),
    "activity[1]": (0.59, 0.17),
    "activity[2]": (1.36, 0.21),
    "activity[3]": (0.93, 0.20),
    "exchanger_coefficient": (0.515, 0.165),
    "cooler_coefficient": (0.200, 1362.1),
    "compressor.efficiency": (0.76, 0.10),
}

# Table 4.8.
LIMITS: dict[str, tuple[float | None, float | list[float] | None]] = {
    "hydrogen": (3.5, None),
    "octane": (103, None),
    "inlet_temperature": (None, 810),
    "duty": (None, [9.5, 13, 13, 10]),
    "hydrogen_ratio": (3, None),
    "pressure": (8, 10),
}
REFORMATE_PRICES = {"case 1": 100.0, "case 2": 65.0}  # $/t
_OPERATION = {
    "feed": (89.2, 95.6, 84.1),
    "reformate": (84.2, 90.6, 79.7),
    "light_gas": (1.2, 1.0, 0.9),
    "hydrogen": (3.8, 4.0, 3.5),
    "octane": (103.9, 103.0, 103.0),
    "inlet_temperature[0]": (794.0, 790.7, 794.1),
    "inlet_temperature[1]": (788.6, 782.7, 788.8),
    "inlet_temperature[2]": (801.2, 799.9, 798.8),
    "inlet_temperature[3]": (799.6, 791.6, 780.4),
    "duty[0]": (9.3, 9.5, 8.6),
    "duty[1]": (12.7, 13.0, 12.2),
    "duty[2]": (12.1, 13.0, 11.3),
    "duty[3]": (10.0, 10.0, 7.6),
    "compressor.work": (880.0, 480.0, 390.0),
    "hydrogen_ratio": (5.0, 3.0, 3.0),
    "pressure": (8.0, 10.0, 10.0),
    "profit": (2638.0, 2883.0, -249.0),
}
OPERATION = {
    case: {name: row[i] for name, row in _OPERATION.items()}
    for i, case in enumerate(("as run", *REFORMATE_PRICES))
}

# Table 4.9: the active limits, and the profit in $/h lost by tightening each by one unit.
LIMIT_COSTS = {
    "case 1": {"octane": 124.0, "hydrogen_ratio": 24.0, "pressure": 0.44}
    | {f"duty[{i}]": 60.0 for i in range(4)},
    "case 2": {"octane": 13.0, "hydrogen_ratio": 5.0, "pressure": 1.9, "hydrogen": 79.0},
}
EQUAL_INLETS_LOSS = 0.005  # $/h, in case 2
CONDITION_NUMBERS = {"unscaled": 2.3e12, "pairing": 3.6e4}
