"""A fit's estimate of the true densities, among the observations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcycles._errors import InputError
from jaxcycles.inference import Fit
from jaxcycles.plot._style import PALETTE, axes, literal, logarithmic
from jaxcycles.runtime import small_work


@small_work
def trajectory(
    result: Fit, ax: Axes | None = None, *, hidden: bool = True, log: bool = True
) -> Axes:
    """The fit of a flow, or of a map with observation error: points, a line and its 95% band.

    A variable that was not observed is dashed and in the model's units; `hidden=False` leaves it
    out. On a log axis, zeros are triangles along the bottom.
    """
    if not isinstance(result, Fit) or result.states is None:
        raise InputError("trajectory draws the fit of a flow, or of a map seen with error.")
    survey = result._problem.survey
    names = dict.fromkeys(panel.name for panel in survey.panels.values())
    ax = axes(ax, survey.clock.axis, literal(", ".join(names)), size=(8.0, 3.8))
    by = [name for name in ("variable", "site") if name in result.states]
    limits: list[Any] = []
    for index, (labels, states) in enumerate(result.states.groupby(by, sort=False)):
        label, colour = ", ".join(map(str, labels)), PALETTE[index % len(PALETTE)]
        points, scale = _observations(result, dict(zip(by, labels, strict=True)))
        if points.empty and not hidden:
            continue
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


def _observations(result: Fit, line: dict[str, Any]) -> tuple[pd.Series, float]:
    """The index of one variable at one place, by time, and the typical scale of that index."""
    problem, survey = result._problem, result._problem.survey
    if (variable := line.get("variable", next(iter(survey.panels)))) not in survey.panels:
        return pd.Series([], dtype=float), 1.0
    column = list(survey.panels).index(variable)
    sites = survey.place == (survey.places.index(line["site"]) if "site" in line else 0)
    logs = np.asarray(problem.log_scales(problem.parameters.named(result._values)))[:, column]
    logs = np.broadcast_to(logs, sites.shape)[sites]
    index = survey.densities()[:, sites, column] / np.exp(logs - logs.mean())
    times = np.repeat(survey.time_of(), sites.sum())
    return pd.Series(index.ravel(), times).dropna(), float(np.exp(logs.mean()))
