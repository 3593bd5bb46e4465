"""Observed series, and the description of a cycle."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxcycles.cycles import Description, describe, frequencies, lomb_scargle, periodogram
from jaxcycles.data import Panel, at_own_step
from jaxcycles.plot._style import (
    BLUE,
    GREY,
    INK,
    PALETTE,
    PHASE_COLOURS,
    PHASE_NAMES,
    VERMILION,
    axes,
    literal,
    logarithmic,
)
from jaxcycles.runtime import small_work

_MOST_LINES = 200
_PERIOD_TICKS = np.outer(10.0 ** np.arange(-6, 9), [1, 2, 3, 4, 5, 7])


def series(
    panel: Panel, ax: Axes | None = None, *, census: str | None = None, log: bool = True
) -> Axes:
    """Density at each site, and the mean over sites, in every season or in the one named.

    A gap breaks the line. On the log scale, a zero is a triangle on the lower edge.
    """
    shown = panel if census is None else panel.select(seasons=census)
    name = panel.name if panel.effort is None else f"{panel.name} / effort"
    if len(shown.seasons) == 1:
        shown = at_own_step(shown)
    ax = axes(ax, shown.clock.axis, literal(name), size=(7.5, 3.6))
    rows = shown._shown_rows()
    offsets = np.array(shown.season_times) if len(shown.seasons) > 1 else np.zeros(1)
    time = (shown.times[rows, None] + offsets).ravel()
    by_site = shown.density[rows].transpose(1, 0, 2).reshape(len(shown.sites), -1)
    log = log and bool((by_site > 0).any())
    named = 1 < len(by_site) < len(PALETTE)
    for at, density in enumerate(by_site[:_MOST_LINES] if len(by_site) > 1 else []):
        style = {"color": PALETTE[at], "label": literal(shown.sites[at])} if named else {}
        _line(ax, time, density, log, **{"color": GREY, "alpha": 0.6, "linewidth": 0.8} | style)
    mean = shown.pooled().density[rows].ravel()
    label = f"Mean of {len(by_site)} sites"
    _line(ax, time, mean, log, color=INK if len(by_site) > 1 else BLUE, linewidth=1.6, label=label)
    _finish_series(ax, log, legend=len(by_site) > 1)
    return ax


def _line(ax: Axes, time: np.ndarray, density: np.ndarray, log: bool, **style: object) -> None:
    zero = (density == 0) & log
    dots = {"marker": "o", "markersize": 2.5} if len(time) < 300 else {}
    ax.plot(time, np.where(zero, np.nan, density), **dots | style)  # type: ignore[arg-type]
    if zero.any():
        edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "scaley": False}
        ax.plot(time[zero], np.zeros(zero.sum()), "v", markersize=4, color=style["color"], **edge)  # type: ignore[arg-type]


def _finish_series(ax: Axes, log: bool, legend: bool) -> None:
    if log:
        logarithmic(ax, "y")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if legend:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)


def _described(result: Description | Panel) -> Description:
    return result if isinstance(result, Description) else describe(result)


def _runs(result: Description, values: np.ndarray) -> np.ndarray:
    """The series that did not fail, one to a row."""
    rows = values.reshape(result.failed.size, -1)
    return rows if result.failed.all() else rows[~result.failed.ravel()]


def _spread(rows: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% points of each column, and NaN for one without values."""
    known = ~np.isnan(rows).all(axis=0)
    points = np.full((3, rows.shape[1]), np.nan)
    if known.any():
        points[:, known] = np.nanquantile(rows[:, known], [0.05, 0.5, 0.95], axis=0)
    return points


@small_work
def correlogram(
    result: Description | Panel, ax: Axes | None = None, *, partial: bool = False
) -> Axes:
    """The autocorrelation of log density, or the partial one, with the band of white noise.

    For many series, the bars are medians and the whiskers hold the middle 90%.
    """
    result = _described(result)
    name = "Partial autocorrelation" if partial else "Autocorrelation"
    ax = axes(ax, f"Lag ({result.time_unit}s)", name)
    if result.clock.irregular:
        ax.text(0.5, 0.5, "Needs evenly spaced times", ha="center", color=GREY)
        ax.set(xticks=[], yticks=[])
        return ax
    values = result.partial_autocorrelation if partial else result.autocorrelation
    rows = _runs(result, values)[:, 1:]
    lags = result.clock.step * np.arange(1, rows.shape[1] + 1)
    low, middle, high = _spread(rows)
    limit = min(np.median(_runs(result, np.asarray(result.significant_above))), 1.05)
    ax.axhspan(-limit, limit, color=GREY, alpha=0.2, linewidth=0)
    ax.bar(lags, middle, width=0.6 * result.clock.step, color=BLUE)
    if len(rows) > 1:
        ax.vlines(lags, low, high, color=INK, linewidth=0.8)
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set_ylim(-1.05, 1.05)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return ax


@small_work
def spectrum(result: Description | Panel, ax: Axes | None = None) -> Axes:
    """The periodogram of log density against the period: for many series, its median and 90%."""
    result = _described(result)
    ax = axes(ax, f"Period ({result.time_unit}s)", "Power")
    logs = _runs(result, result.log_density)[: 5 * _MOST_LINES]
    step, seen = result.clock.step, ~np.isnan(logs[0])
    longest = max(np.ptp(result.years) + step, 3 * step)
    if result.uneven and seen.sum() > 3:
        frequency = frequencies(result.years[seen])
        power = lomb_scargle(result.years[seen], logs[:, seen], frequency)
    else:
        frequency, power = map(np.asarray, periodogram(logs))
        frequency = frequency / step
    shown = frequency * longest >= 1
    low, middle, high = _spread(power[:, shown])
    ax.plot(1 / frequency[shown], middle, color=BLUE)
    if len(logs) > 1:
        ax.fill_between(1 / frequency[shown], low, high, color=BLUE, alpha=0.18, linewidth=0)
    elif (period := _runs(result, np.asarray(result.spectral_period))[0, 0]) > 0:
        label = f"{period:.2f} {result.time_unit}s"
        ax.axvline(period, color=VERMILION, linewidth=0.8, linestyle="--", label=label)
        ax.legend(frameon=False)
    ax.set_ylim(0, None)
    period_axis(ax, 1 / max(frequency[-1], 1.5 / longest), longest)
    return ax


def period_axis(ax: Axes, shortest: float, longest: float, which: str = "x") -> None:
    """A log scale of periods, with plain ticks that do not collide."""
    decades = np.log10(longest / shortest)
    ticks = _PERIOD_TICKS[:, slice(None) if decades < 1.2 else [0, 1, 4] if decades < 3 else [0]]
    ticks = ticks[(ticks >= shortest * 0.999) & (ticks <= longest)]
    ax.set(**{f"{which}scale": "log", f"{which}lim": (shortest, longest)})
    axis = getattr(ax, f"{which}axis")
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_minor_locator(NullLocator())


@small_work
def description(result: Description, ax: Axes | None = None) -> Axes:
    """The series with its phases, over both correlograms, the spectrum and the growth rates.

    On an `ax` that is given, only the series is drawn. For many series, it is the first.
    """
    if ax is None:
        layout = [["series"] * 2, ["acf", "pacf"], ["spectrum", "growth"]]
        _, parts = plt.subplot_mosaic(layout, figsize=(8.5, 8), layout="constrained")  # type: ignore[arg-type]
        correlogram(result, parts["acf"])
        correlogram(result, parts["pacf"], partial=True)
        spectrum(result, parts["spectrum"])
        growth = axes(
            parts["growth"], "Growth rate, ln N(t+1) / N(t)", f"Pairs of {result.clock.noun}s"
        )
        rates = result.growth_rates[~np.isnan(result.growth_rates)]
        # Rates that differ only by rounding leave no room for bins.
        growth.hist(
            rates.round(9),
            bins=min(int(np.sqrt(len(rates))) + 2, 60),
            color=BLUE,
            edgecolor="white",
        )
        growth.set_visible(not result.clock.irregular)
        ax = parts["series"]
    ax = axes(ax, result.clock.axis, literal(result.name))
    density, phases = _runs(result, result.density)[0], _runs(result, result.phases)[0]
    log = bool((density > 0).any())
    if result.panel is not None and result.sites > 1:
        panel = at_own_step(result.panel, result.census)
        rows, faint = panel._shown_rows(), {"alpha": 0.4, "linewidth": 0.7, "marker": ""}
        for site in panel.density[rows, :_MOST_LINES, panel.census_index(result.census)].T:
            _line(ax, panel.times[rows], site, log, color=GREY, **faint)
    _line(ax, result.years, density, log, color=INK, linewidth=1.2)
    for phase, label in PHASE_NAMES.items():
        years = (phases == phase) & (density > 0)
        style = {"color": PHASE_COLOURS[phase], "label": label, "zorder": 3}
        ax.scatter(result.years[years], density[years], 20, **style)  # type: ignore[arg-type]
    threshold = _runs(result, np.asarray(result.peak_above))[0, 0]
    ax.axhline(threshold, color=VERMILION, linewidth=0.8, linestyle="--")
    _finish_series(ax, log, legend=True)
    return ax
