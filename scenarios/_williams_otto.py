"""What the Williams-Otto scenarios share."""

import numpy as np
from matplotlib.axes import Axes

import controlsim as cs

FACTORS = ["A1", "A2", "A3"]
MOST_FEED, HOTTEST = 4.9, 91.0  # kg/s and °C; chosen, as Yip and Marlin (2003) do not print theirs
LIMITS = {"FB": (None, MOST_FEED), "T": (None, HOTTEST)}


def label_plane(axes: Axes) -> None:
    axes.set(xlabel="Feed of B (kg/s)", ylabel="Reactor temperature (°C)")


def shade_limits(axes: Axes) -> None:
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    right, top = max(right, MOST_FEED + 0.04), max(top, HOTTEST + 0.8)
    corners = [left, MOST_FEED, MOST_FEED, right], [HOTTEST, HOTTEST, bottom, bottom]
    axes.fill_between(*corners, top, color="0.5", alpha=0.22, lw=0, label="beyond a limit")
    axes.set(xlim=(left, right), ylim=(bottom, top))


def draw_profit(axes: Axes, plant: cs.Model) -> None:
    """Contours of the profit at rest."""
    feeds, temperatures = np.linspace(4, 6, 21), np.linspace(75, 95, 21)
    profit = [
        [cs.steady_state(plant, values={"FB": feed, "T": celsius})["profit"] for feed in feeds]
        for celsius in temperatures
    ]
    levels = [120, 150, 170, 180, 186, 190]
    axes.clabel(axes.contour(feeds, temperatures, profit, levels, colors="0.6", linewidths=0.8), fontsize=8)
    axes.grid(visible=False)
    label_plane(axes)
