"""Sensitivity indices."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.dynamics import Sensitivity
from jaxcycles.plot._style import BLUE, GREY, INK, ORANGE, PALETTE, axes, literal

_ROW_INCHES = 0.3
_WIDEST_POINTS = 20
_SYMBOLS = {"mu_star": "μ*", "ST": "total index"}


def sensitivity(
    result: Sensitivity,
    ax: Axes | None = None,
    *,
    output: str | None = None,
    groups: Mapping[str, Iterable[str]] | None = None,
) -> Axes:
    """A circle for each parameter and output, as in Figure 5 of Radchuk et al. (2016).

    A radius is proportional to mu* or the total index, relative to the largest for that output.

    Args:
        output: draw this output alone, as ranked bars with their 95% intervals.
        groups: parameters by the process that they belong to, which gives the circles' colours.
    """
    size = (6.4, 1.6 + _ROW_INCHES * len(result.ranges))
    if output is None:
        return _circles(result, axes(ax, "Output", "Parameter", size), groups or {})
    if groups:
        raise InputError("groups colours the circles, so leave out output.")
    return _bars(result, output, ax, size)


def _circles(result: Sensitivity, ax: Axes, groups: Mapping[str, Iterable[str]]) -> Axes:
    colours, handles = dict.fromkeys(result.ranges, GREY if groups else BLUE), []
    for index, (label, names) in enumerate(groups.items()):
        colour = PALETTE[index % len(PALETTE)]
        handles.append(Line2D([], [], color=colour, marker="o", ls="", label=literal(label)))
        for name in names:
            if name not in colours:
                raise unknown_name("parameter", name, colours, "among those varied")
            colours[name] = colour
    rows = np.arange(len(colours))
    for place, output in enumerate(result.outputs):
        values = result.to_pandas().loc[output][result._index].to_numpy()
        known, column = np.isfinite(values), np.full(len(rows), place)
        largest = np.max(values[known], initial=0) or 1
        widths = _WIDEST_POINTS * np.where(known, values, 0) / largest
        ax.scatter(column, rows, widths**2, list(colours.values()), linewidths=0)
        ax.plot(column[~known], rows[~known], "x", color=INK, markersize=4)
    ax.set_xticks(range(len(result.outputs)), map(literal, result.outputs))
    ax.set_yticks(rows, map(literal, colours))
    ax.set(xlim=(-0.5, len(result.outputs) - 0.5), ylim=(len(rows) - 0.3, -0.7))
    ax.set_title(f"Radius: {_SYMBOLS[result._index]}, as a share of the largest", size="medium")
    ax.set_axisbelow(True)
    ax.grid(axis="y", color=GREY, alpha=0.25)
    if handles:
        ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _bars(result: Sensitivity, output: str, ax: Axes | None, size: tuple[float, float]) -> Axes:
    table, index = result.ranking(output), result._index
    morris = result.method == "morris"
    label = "Elementary effect on" if morris else "Share of the variance of"
    ax = axes(ax, f"{label} {literal(output)}", "Parameter", size)
    rows, errors = np.arange(len(table)), table[f"{index}_conf"]
    ax.barh(rows, table[index], 0.7, xerr=errors, color=BLUE, ecolor=INK, label=_SYMBOLS[index])
    second, name = ("sigma", "SD of the effects") if morris else ("S1", "first-order index")
    ax.plot(table[second], rows, "D", color=ORANGE, markersize=5, label=name)
    if output in result.noise:
        ax.axvline(result.noise[output], color=GREY, linestyle="--", label="noise alone")
    ax.set_yticks(rows, map(literal, table.index))
    ax.set_ylim(len(rows) - 0.3, -0.7)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small")
    return ax
