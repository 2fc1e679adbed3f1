"""Runs drawn against time."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controlsim.model import checks
from controlsim.model.errors import ModelError
from controlsim.model.variables import COMPUTED, GIVEN
from controlsim.results.run import Run
from controlsim.results.style import COLOURS, INK, axis_title, literal, styled, time_title

_MOST_PANELS = 24
_MOST_BY_DEFAULT = 8


def plot_runs(runs: Mapping[str, Run], names: Sequence[str] | None, title: str) -> Figure:
    """One panel for each variable, and one colour for each run."""
    names = _worth_showing(list(runs.values())) if names is None else checks.names(names, "names")
    if not 0 < len(names) <= _MOST_PANELS:
        raise ModelError(f"A figure takes 1 to {_MOST_PANELS} variables, not {len(names)}.")
    first = next(iter(runs.values()))
    for name in names:
        if not any(name in run for run in runs.values()):
            first._catalogue.variable(name, "plot")
    columns = 1 if len(names) <= 3 else 2
    rows = -(-len(names) // columns)
    with styled():
        figure, grid = plt.subplots(
            rows, columns, sharex=True, squeeze=False, figsize=(3 + 4.5 * columns, 0.9 + 2.1 * rows)
        )
        legend: dict[tuple[int, str], Any] = {}
        for i, axes in enumerate(grid.flat):
            if i >= len(names):
                axes.remove()
                continue
            _panel(axes, runs, names[i], legend)
            if i + columns >= len(names):
                axes.set_xlabel(time_title(first._catalogue))
                axes.tick_params(labelbottom=True)
        if entries := sorted(legend, key=lambda key: key[0]):
            labels = [literal(label) for _, label in entries]
            across = max(1, min(len(entries), 55 * columns // (max(map(len, labels)) + 6)))
            figure.legend([legend[key] for key in entries], labels, loc="outside lower center", ncols=across)
        if title:
            figure.suptitle(literal(textwrap.fill(title, 60 * columns)))
    return figure


def _worth_showing(runs: list[Run]) -> list[str]:
    """The controlled and limited variables, then the inputs, then whatever else was moved."""
    catalogue = runs[0]._catalogue
    chosen = [name for run in runs for name in (*run.setpoints, *run.limits) if name in runs[0]]
    results = [name for name in chosen if catalogue.variable(name).kind in COMPUTED]
    if not results:
        computed = catalogue.names("output") + catalogue.names("state") or catalogue.names("algebraic")
        results = computed[:_MOST_BY_DEFAULT]
    moved = [
        name
        for name in catalogue.names(*GIVEN)
        if any(name in run and np.ptp(run[name], axis=0).any() for run in runs)
    ]
    inputs = catalogue.names("input") if len(catalogue.names("input")) <= 4 else []
    return list(dict.fromkeys(results + inputs + moved))[:_MOST_PANELS]


def _panel(axes: Axes, runs: Mapping[str, Run], name: str, legend: dict[tuple[int, str], Any]) -> None:
    shown = [(i, label, run) for i, (label, run) in enumerate(runs.items()) if name in run]
    first = shown[0][2]
    kind = first._catalogue.variable(name).kind
    # A disturbance that all runs share belongs to none of them.
    shared = kind in GIVEN[1:] and all(np.array_equal(run[name], first[name]) for *_, run in shown)
    for i, label, run in shown:
        colour, dashes = COLOURS[i % len(COLOURS)], ("-", "-.", ":")[i // len(COLOURS) % 3]
        style = "steps-post" if kind in GIVEN else "default"
        lines = axes.plot(
            run.time,
            run[name],
            color=INK if shared else colour,
            ls=dashes,
            drawstyle=style,
            zorder=3 - i / 100,
        )
        if label and not shared:
            legend[0, label] = lines[0]
        if name in run.setpoints:
            lines = axes.plot(
                run.time, run.setpoints[name], "--", color=INK, lw=1.1, drawstyle="steps-post", zorder=4
            )
            legend[1, "setpoint"] = lines[0]
        if name in run.estimated:
            _estimate(axes, run, name, colour if len(runs) > 1 else COLOURS[1], legend)
        if len(runs) == 1 and name in run.measured and _is_noisy(run, name):
            legend[2, "measured"] = axes.plot(run.time, run.measured[name], ".", color="0.6", ms=3, zorder=1)[
                0
            ]
    axes.set_title(axis_title(first._catalogue, name))
    axes.margins(x=0)
    for *_, run in shown:
        if name in run.limits:
            _shade(axes, run.limits[name], legend)
            break


def _is_noisy(run: Run, name: str) -> bool:
    """Whether the readings differ from the variable at its own samples, and so are worth drawing."""
    return not np.allclose(run.measured[name], run[name], rtol=1e-9, atol=0)


def _estimate(axes: Axes, run: Run, name: str, colour: str, legend: dict[tuple[int, str], Any]) -> None:
    estimate = run.estimated[name]
    legend[3, "estimate"] = axes.plot(run.time, estimate, ":", color=colour, zorder=3.5)[0]
    if name in run.estimated_sigma and estimate.ndim == 1:
        spread = 2 * run.estimated_sigma[name]
        band = axes.fill_between(
            run.time, estimate - spread, estimate + spread, color=colour, alpha=0.15, lw=0
        )
        legend[3, "two standard deviations"] = band


def _shade(axes: Axes, pair: Any, legend: dict[tuple[int, str], Any]) -> None:
    """Shade beyond each limit that is near enough to matter."""
    bottom, top = axes.get_ylim()
    reach = 2 * (top - bottom)
    low = -np.inf if pair[0] is None else float(np.min(pair[0]))
    high = np.inf if pair[1] is None else float(np.max(pair[1]))
    edges = [edge for edge in (low, high) if bottom - reach < edge < top + reach]
    margin = 0.08 * (max([top, *edges]) - min([bottom, *edges]))
    bottom, top = min([bottom, *(e - margin for e in edges)]), max([top, *(e + margin for e in edges)])
    for edge, end in ((low, bottom), (high, top)):
        if edge in edges:
            legend[4, "beyond a limit"] = axes.axhspan(edge, end, color="0.5", alpha=0.22, lw=0, zorder=0)
    axes.set_ylim(bottom, top)
