"""Simulated series."""

import numpy as np
from matplotlib.axes import Axes

from jaxcycles.plot._style import PALETTE, axes, literal, logarithmic
from jaxcycles.runs import Simulation


def simulation(
    result: Simulation, ax: Axes | None = None, *, name: str | None = None, log: bool = True
) -> Axes:
    """Each recorded quantity, or the one named, over time.

    The first run is a line. If there are more, a band holds the middle 90% of them.
    """
    scalar_names = [each for each in result.names if result[each].ndim == result.failed.ndim + 1]
    names = [name] if name else scalar_names
    ax = axes(ax, "Year", literal(names[0]) if len(names) == 1 else "Value", size=(7.5, 3.6))
    for index, each in enumerate(names):
        colour = PALETTE[index % len(PALETTE)]
        by_time = np.moveaxis(np.asarray(result[each]), result.failed.ndim, -1)
        runs = by_time.reshape(-1, len(result.time))
        ax.plot(result.time, runs[0], color=colour, linewidth=1.2, label=literal(each))
        if len(runs) > 1:
            low, high = np.nanquantile(runs, [0.05, 0.95], axis=0)
            ax.fill_between(result.time, low, high, color=colour, alpha=0.18, linewidth=0)
    if log:
        logarithmic(ax, "y")
    if len(names) > 1:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    return ax
