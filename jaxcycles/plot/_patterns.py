"""Models against field patterns, in the manner of Figures 3, 4 and 6 of Radchuk et al. (2016)."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.cycles import (
    FIELD,
    FIELD_MEAN_DENSITY,
    FIELD_PERIODS,
    PERIOD_CLASSES,
    Patterns,
    Sample,
    autocorrelation,
)
from jaxcycles.plot._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    VERMILION,
    axes,
    literal,
    logarithmic,
)
from jaxcycles.runtime import small_work

_FIELD_STYLE: dict[str, Any] = {"color": GREY, "alpha": 0.22, "linewidth": 0, "zorder": 0}
_QUARTER_COLOURS = np.array([BLUE, GREEN, VERMILION, ORANGE])
_YEARS_IN_DETAIL = 16


@small_work
def patterns(result: Patterns, ax: Axes | None = None, *, kind: str | None = None) -> Axes:
    """The four patterns of each model, with the panel's in black or the field values in grey.

    Args:
        kind: "density", "period", "amplitude" or "growth" draws that one; on an `ax` that is
            given, the default is "period". "runs" draws a typical run of each model with its
            autocorrelation. Of several axes, the first is returned.
    """
    if kind == "runs":
        if ax is not None:
            raise InputError('kind="runs" draws several axes of its own, so leave out ax.')
        return _runs(result)
    if kind is not None and kind not in _DRAWERS:
        raise unknown_name("kind", kind, [*_DRAWERS, "runs"])
    if kind is not None or ax is not None:
        ax = _DRAWERS[kind or "period"](result, ax)
        ax.legend(handles=_legend(result), frameon=False, fontsize="small")
        return ax
    figure, grid = plt.subplots(2, 2, figsize=(9.5, 7), layout="constrained")
    for each, draw in zip(grid.flat, _DRAWERS.values(), strict=True):
        draw(result, each)
    figure.legend(handles=_legend(result), frameon=False, loc="outside upper center", ncols=5)
    return grid[0, 0]


def _coloured(result: Patterns) -> list[tuple[str, Sample, str]]:
    colours = PALETTE[:-1]
    return [
        (literal(label), sample, INK if sample is result._observed else colours[i % len(colours)])
        for i, (label, sample) in enumerate(result._samples.items())
    ]


def _legend(result: Patterns) -> list[Patch]:
    handles = [Patch(color=colour, label=label) for label, _, colour in _coloured(result)]
    if result._observed is None:
        handles.append(Patch(color=GREY, alpha=0.4, linewidth=0, label="field"))
    return handles


def _boxes(result: Patterns, ax: Axes, pattern: str) -> None:
    """Median, quartiles, and whiskers from the 5th to the 95th percentile."""
    entries = _coloured(result)
    for place, (_, sample, colour) in enumerate(entries):
        values = sample.values(pattern)
        values = values[np.isfinite(values)]
        if len(values) < 5:
            ax.plot(np.full(len(values), place), values, "o", color=colour)
            continue
        ax.boxplot(
            values,
            positions=[place],
            widths=0.55,
            whis=(5, 95),
            showfliers=False,
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.45), "edgecolor": colour},
            medianprops={"color": colour, "linewidth": 2},
            whiskerprops={"color": colour},
            capprops={"color": colour},
        )
    labels = [label.replace("+", "\n+ ") for label, _, _ in entries]
    ax.set_xticks(range(len(entries)), labels, fontsize="small")
    ax.set_xlim(-0.6, len(entries) - 0.4)


def _density(result: Patterns, ax: Axes | None) -> Axes:
    ax = axes(ax, "Source", literal(result.name))
    _boxes(result, ax, "density")
    if result._observed is None:
        ax.axhspan(*FIELD_MEAN_DENSITY, **_FIELD_STYLE)
    return ax


def _amplitude(result: Patterns, ax: Axes | None) -> Axes:
    ax = axes(ax, "Source", "Amplitude (highest / lowest)")
    _boxes(result, ax, "amplitude")
    if result._observed is None:
        ax.axhspan(*_field_span("amplitude"), **_FIELD_STYLE)
        ax.axhline(FIELD["amplitude", "median"], color=GREY, zorder=0)
    if any(sample.kept.any() for sample in result._samples.values()):
        logarithmic(ax, "y")
        low, high = ax.get_ylim()
        if high < 1000 * low:
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(NullFormatter())
    return ax


def _steps(result: Patterns) -> str:
    clock = result._clock
    return f"{clock.unit}s" if clock.step == 1 else f"steps of {clock.span(1)}"


def _period(result: Patterns, ax: Axes | None) -> Axes:
    ax = axes(ax, f"Period ({_steps(result)})", "Share of series (%)")
    entries, places = _coloured(result), np.arange(len(PERIOD_CLASSES))
    width = 0.8 / len(entries)
    for index, (_, sample, colour) in enumerate(entries):
        column = sample.column()
        shares = [column["period", f"{label} %"] for label in PERIOD_CLASSES]
        ax.bar(places - 0.4 + (index + 0.5) * width, shares, width, color=colour)
    if result._observed is None:
        low, high = (PERIOD_CLASSES.index(str(years)) for years in FIELD_PERIODS)
        ax.axvspan(low - 0.5, high + 0.5, **_FIELD_STYLE)
    ax.set_xticks(places, PERIOD_CLASSES)
    return ax


def _growth(result: Patterns, ax: Axes | None) -> Axes:
    ax = axes(ax, "Growth rate, ln(N[t+1] / N[t])", "Probability density")
    for _, sample, colour in _coloured(result):
        rates = sample.values("growth")
        if len(rates):
            bins = int(np.clip(np.sqrt(len(rates)), 5, 40))
            span = tuple(np.quantile(rates, [0.0005, 0.9995])) if len(rates) > 2000 else None
            ax.hist(rates, bins, range=span, density=True, histtype="step", color=colour, lw=1.4)
    if result._observed is None:
        ax.axvspan(*_field_span("growth"), **_FIELD_STYLE)
    return ax


def _field_span(pattern: str) -> tuple[float, float]:
    return FIELD[pattern, "5th percentile"], FIELD[pattern, "95th percentile"]


def _runs(result: Patterns) -> Axes:
    entries = _coloured(result)
    noun = result._clock.noun.capitalize()
    detailed = any(sample.within_year is not None for _, sample, _ in entries)
    figure, grid = plt.subplots(
        len(entries),
        2 + detailed,
        figsize=(8 + 4 * detailed, 0.5 + 2.1 * len(entries)),
        width_ratios=[3, 2, 4][: 2 + detailed],
        sharey="col",
        squeeze=False,
        layout="constrained",
    )
    for row, (label, sample, colour) in zip(grid, entries, strict=True):
        over_time = axes(row[0], noun, f"ln {literal(result.name)}")
        over_time.set_title(label, loc="left")
        by_lag = axes(row[1], f"Lag ({_steps(result)})", "Autocorrelation")
        if (index := sample.typical()) is None:
            over_time.set_title(f"{label}: no run counts", loc="left")
            continue
        logs = np.log(sample.density[index] + sample.offset)
        over_time.plot(np.arange(1, len(logs) + 1), logs, "o-", color=colour, markersize=3)
        acf = np.asarray(autocorrelation(logs))
        by_lag.vlines(np.arange(len(acf)), 0, acf, color=colour, linewidth=2)
        limit = 2 / np.sqrt(sample.series["years"][index])
        by_lag.axhspan(-limit, limit, **_FIELD_STYLE)
        if sample.within_year is not None:
            _within_years(axes(row[2], noun, literal(result.name)), sample.within_year[index])
        elif detailed:
            row[2].set_visible(False)
    if detailed:
        marks = [Line2D([], [], color=colour, marker="o", ls="") for colour in _QUARTER_COLOURS]
        title = f"Quarter of the model's {result._clock.noun}"
        figure.legend(
            marks, list("1234"), title=title, ncols=4, frameon=False, loc="outside upper right"
        )
    return grid[0, 0]


def _within_years(ax: Axes, records: np.ndarray) -> None:
    shown, per_year = records[:_YEARS_IN_DETAIL].ravel(), records.shape[1]
    steps = np.arange(len(shown))
    times = (steps + 1) / per_year
    ax.plot(times, shown, color=GREY, linewidth=0.6, zorder=0)
    ax.scatter(times, shown, 8, _QUARTER_COLOURS[steps % per_year * 4 // per_year])


_DRAWERS: dict[str, Callable[[Patterns, Axes | None], Axes]] = {
    "density": _density,
    "period": _period,
    "amplitude": _amplitude,
    "growth": _growth,
}
