"""Checks of a fit by simulation: where its filter struggles, and which statistics it misses."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxcycles._errors import InputError
from jaxcycles.engines import COLLAPSED
from jaxcycles.inference import Fit
from jaxcycles.plot._style import BLUE, GREY, INK, VERMILION, axes, literal, logarithmic


def terms(result: Fit, ax: Axes | None = None) -> Axes:
    """Each census's log-likelihood, given those before it.

    A particle filter's effective sample size goes below, or on `ax` against a second axis.
    """
    if not isinstance(result, Fit) or result.terms is None:
        raise InputError("terms draws a fit of hidden densities, by a likelihood of the records.")
    table, time, below = result.terms, result._problem.survey.clock.axis, None
    if ax is None and "ess" in table:
        ax, below = plt.subplots(2, sharex=True, figsize=(8.0, 5.0), layout="constrained")[1]
    ax = axes(ax, "" if below else time, "Log-likelihood", size=(8.0, 3.8))
    ax.plot(table["time"], table["log_likelihood"], "o-", color=INK, markersize=3, linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    if "ess" in table:
        below = axes(below or ax.twinx(), time, "Effective particles")
        below.plot(table["time"], table["ess"], "o-", color=BLUE, markersize=3, linewidth=0.8)
        below.yaxis.label.set_color(BLUE)
        below.axhline(COLLAPSED, color=VERMILION, linestyle=":")
        lost = table[table["ess"] < COLLAPSED]
        below.plot(lost["time"], lost["ess"], "o", color=VERMILION, markersize=5)
        logarithmic(below, "y")
        below.set_ylim(bottom=0.8)
    return ax


def statistics(result: Fit, ax: Axes | None = None) -> Axes:
    """A synthetic likelihood's statistics of the data, against the middle 95% of the runs'."""
    if not isinstance(result, Fit) or not result._on_statistics:
        raise InputError('statistics draws a fit with likelihood="synthetic".')
    table = result.residuals
    rows = np.arange(len(table))[::-1]
    ax = axes(ax, "SDs from the mean of the runs", "", size=(6.4, 1.4 + 0.26 * len(table)))
    low, high = ((table[end] - table["fitted"]) / table["sd"] for end in ("low", "high"))
    ax.axvline(0, color=GREY, linewidth=0.6)
    ax.hlines(rows, low, high, BLUE, linewidth=7, alpha=0.35)
    inside = table["residual"].between(low, high)
    ax.scatter(table["residual"], rows, 20, np.where(inside, INK, VERMILION), zorder=3)
    ax.set_yticks(rows, [literal(name) for name in table["statistic"]])
    return ax
