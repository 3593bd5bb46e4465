"""A fit's estimate of the true densities, among the observations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcycles._errors import InputError
from jaxcycles.fitting._hidden_result import HiddenStateFit
from jaxcycles.plot._style import PALETTE, axes, literal, logarithmic


def trajectory(
    result: HiddenStateFit, ax: Axes | None = None, *, hidden: bool = True, log: bool = True
) -> Axes:
    """The fit of a flow, or of a map with observation error: points, a line and its 95% band.

    A variable that was not observed is dashed and in the model's units; `hidden=False` leaves it
    out. On a log axis, zeros are triangles along the bottom.
    """
    if not isinstance(result, HiddenStateFit):
        raise InputError("trajectory draws the fit of a flow, or of a map with observation_error.")
    names = dict.fromkeys(panel.name for panel in result._panels.values())
    ax = axes(ax, "Year", literal(", ".join(names)), size=(8.0, 3.8))
    by = "variable" if "variable" in result.states else "site"
    limits: list[Any] = []
    for index, (label, states) in enumerate(result.states.groupby(by, sort=False)):
        points, colour = _observations(result, by, str(label)), PALETTE[index % len(PALETTE)]
        if points.empty and not hidden:
            continue
        scale = result._scales.get(str(label), 1.0)
        line, low, high = (scale * states[name] for name in ("density", "low", "high"))
        shown = literal(label) + " (not observed)" * points.empty
        style = "--" if points.empty else "-"
        ax.plot(states["time"], line, style, color=colour, linewidth=1.2, label=shown)
        ax.fill_between(states["time"], low, high, color=colour, alpha=0.18, linewidth=0)
        drawn = points[points > 0] if log else points
        ax.plot(drawn.index, drawn, "o", color=colour, markersize=3.5)
        if log and len(zeros := points.index[points == 0]):
            along = ax.get_xaxis_transform()
            ax.plot(zeros, np.full(len(zeros), 0.02), "v", color=colour, ms=4, transform=along)
        limits += [*line, *drawn]
    ax.locator_params(axis="x", integer=True)
    if log:
        logarithmic(ax, "y")
    # A band can be vast where a state is hardly known, so the lines and points set the limits.
    ax.set_ylim(min(limits) / 2.5 if log else 0, max(limits) * (2.5 if log else 1.25))
    if 1 < len(ax.get_legend_handles_labels()[1]) <= len(PALETTE):
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    return ax


def _observations(result: HiddenStateFit, by: str, label: str) -> pd.Series:
    """The index of one variable or site, by time."""
    panel = result._panels.get(label) if by == "variable" else result.panel
    if panel is None:
        return pd.Series([], dtype=float)
    times = panel.years[:, None, None] + np.asarray(panel.season_times)
    density = panel.density
    if by == "site":
        fitted = np.isin(panel.seasons, result.residuals["season"])
        density, times = density[:, [panel.sites.index(label)]][..., fitted], times[..., fitted]
    return pd.Series(density.ravel(), np.broadcast_to(times, density.shape).ravel()).dropna()
