"""Solutions to lab 5, reconciliation. Exercises 2 and 3 are answered for case 1."""

from math import sqrt

# The mean of two independent readings.
answer_1 = 3 / sqrt(2)

# The mixer and the flash are both far off. For another case, `reconcile(morning).suspects` names the meter.
answer_2 = "F4"

# F4 follows from the flash, F3 - F5, and from the mixer, F2 - F1 - F6. Their mean is close to what
# `reconcile` makes of all the readings.
answer_3 = ((173.5 - 136.6) + (170.1 - 68.5 - 68.0)) / 2

# It is multiplied by the smallest flow, so its error upsets the energy balance least.
answer_4 = "T1"
