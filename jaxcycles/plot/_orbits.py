"""Orbit diagrams, cobwebs and limit cycles."""

import numpy as np
from matplotlib.axes import Axes

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.dynamics import LimitCycle, OrbitDiagram, cobweb_lines
from jaxcycles.models import AbstractModel
from jaxcycles.plot._style import BLUE, GREY, INK, ORANGE, VERMILION, axes, literal, logarithmic
from jaxcycles.runtime import small_work


def orbit_diagram(
    result: OrbitDiagram, ax: Axes | None = None, *, name: str | None = None, log: bool = False
) -> Axes:
    """A dot for each kept year of the first recorded quantity, or of the one named.

    A cross on the bottom edge marks each value at which a run failed.
    """
    if not isinstance(result, OrbitDiagram):
        raise InputError("Pass the result of jaxcycles.orbit_diagram(model, vary).")
    name = name or next(iter(result.records))
    if name not in result.records:
        raise unknown_name("quantity", name, result.records)
    ax = axes(ax, literal(result.parameter), literal(name))
    records = result.records[name]
    values = np.repeat(result.values, records[0].size)
    ax.plot(values, records.ravel(), ".", color=INK, ms=1, mew=0, alpha=0.6, rasterized=True)
    if (failed := result.values[result.failed.any(axis=1)]).size:
        edge = ax.get_xaxis_transform()
        ax.plot(failed, 0 * failed, "x", color=VERMILION, ms=4, transform=edge, label="Failed")
        ax.legend(frameon=False, loc="upper left")
    if log:
        logarithmic(ax, "y")
    return ax


@small_work
def cobweb(
    model: AbstractModel,
    ax: Axes | None = None,
    *,
    start: float | None = None,
    years: int = 30,
    log: bool = False,
) -> Axes:
    """Next year's density against this year's, and a run that steps between it and the diagonal.

    The model must have one variable. Its noise, if any, is left out.
    """
    now, after, run = cobweb_lines(model, start, years, log)
    ax = axes(ax, "Density this year", "Density next year", size=(4.8, 4.8))
    ax.plot(now, now, color=GREY, linewidth=1)
    ax.plot(now, after, color=BLUE)
    corners = np.repeat(run, 2)
    ax.plot(corners[:-1], corners[1:], color=ORANGE, linewidth=0.9)
    ax.plot(run[0], run[0], "o", color=ORANGE, markersize=4)
    if log:
        logarithmic(ax, "xy")
    else:
        ax.set(xlim=(0, now[-1]), ylim=(0, None))
    return ax


def limit_cycle(result: LimitCycle, ax: Axes | None = None, *, laps: int = 2) -> Axes:
    """Each variable through some laps of a limit cycle: solid if it is stable, dashed if not."""
    ax = axes(ax, "Years", "Density")
    table = result.to_pandas().set_index("year")
    rows = np.arange(check_count("laps", laps, maximum=1000) * len(table) + 1)
    for name, densities in table.items():
        line = densities.to_numpy()[rows % len(table)]
        style = "-" if result.stable else "--"
        ax.plot(rows * table.index[1], line, style, label=literal(name))
    logarithmic(ax, "y")
    ax.set_title(f"Period {result.period:.5g} years", loc="right", fontsize="medium")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    return ax
