"""Readings that are possible, and yet may not be what the file means."""

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.data._panel import Panel
from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._layout import Layout
from jaxcycles.data._reader._messages import Notes, listed, option, quoted, several_species
from jaxcycles.data._reader._times import LONGEST_CENSUS, read_times
from jaxcycles.data._reader._values import SAY_LOGGED
from jaxcycles.data._reader._vocabulary import fold, is_called, mentions

_UNLIKE_SCALES = 30
_MANY_SEASONS, _FEW_YEARS = 6, 4
# Short or sparse records can be equal by chance.
_DISTINCT_IN_A_COPY = 5


def check(layout: Layout, panel: Panel, notes: Notes) -> None:
    """Add the notes and warnings that the panel as a whole calls for."""
    if copies := _copied_sites(panel.abundance):
        pairs = (" equals ".join(quoted(panel.sites[at]) for at in pair) for pair in copies)
        notes.warn(
            f"At every census, site {listed(pairs)}. All were kept. "
            "Remove any copy: it inflates synchrony and narrows intervals."
        )
    _check_units(layout, panel, notes)
    _check_scales(panel, notes)
    _check_seasons(layout, panel, notes)
    _check_dates(layout, panel, notes)
    options = layout.options
    if layout.wide == "sites" and options.wide is None and not layout.picked:
        labels = layout.labels
        if len(labels) > 1 and not all(len(x) < 3 or mentions(x, vocabulary.SITE) for x in labels):
            notes.add(f"The columns were taken as sites. {several_species(labels)}")


def _check_units(layout: Layout, panel: Panel, notes: Notes) -> None:
    """What a column of units says about the abundances."""
    table = layout.table.keep(layout.wanted)
    for column, name in enumerate(table.names):
        if not is_called(name, vocabulary.UNITS) or column in layout.site:
            continue
        texts = [x for x in table.distinct(column)[1] if x.casefold() not in vocabulary.MISSING]
        # A "sampling unit" is a place, whose label is short or numbered.
        units = list({fold(x): x for x in texts if len(x) > 2 and x[0].isalpha()}.values())
        logs = [unit for unit in units if mentions(unit, vocabulary.LOG)]
        if logs and layout.options.logged is None:
            notes.warn(
                f"The column {quoted(name)} says {quoted(logs[0])}, and the values were not taken "
                f"as logs. If they are, {SAY_LOGGED}."
            )
        kinds = {"".join(filter(str.isalpha, unit)) for unit in units}
        if len(kinds) > 1 and (fold(name) != "unit" or len(kinds) <= len(panel.sites) + 1):
            notes.warn(
                f"The values are in unlike units ({listed(map(quoted, units), most=4)}), so their "
                f"mean means little. To read one kind, pass {option('where', {name: units[0]})}."
            )


def _check_scales(panel: Panel, notes: Notes) -> None:
    """A mean over sites of very different levels jumps whenever one joins or leaves."""
    density = panel.density[:, :, panel.census_index()]
    seen = ~np.isnan(density)
    levels = np.nansum(density, axis=0) / np.maximum(seen.sum(axis=0), 1)
    if (levels > 0).sum() < 2:
        return
    high = int(levels.argmax())
    others = np.delete(np.arange(len(levels)), high)
    low = int(others[levels[others].argmax()])
    unshared = (seen.any(axis=1) & ~seen[:, high]).sum() + (seen[:, high] & ~seen[:, low]).sum()
    if 0 < _UNLIKE_SCALES * levels[low] < levels[high] and unshared > 1:
        notes.warn(
            f"The sites differ in scale and in {panel.time_unit}s: {quoted(panel.sites[high])} "
            f"averages {levels[high] / levels[low]:,.0f} times {quoted(panel.sites[low])}, so the "
            "mean over sites jumps where one begins or ends. Read them one at a time."
        )


def _check_seasons(layout: Layout, panel: Panel, notes: Notes) -> None:
    """Only one season is described, so many seasons suggest a shorter unit."""
    if (census := panel.census_index()) != len(panel.seasons) - 1:
        notes.add(
            f"{listed(panel.seasons[census + 1 :])} was counted in few years, so "
            f"{panel.seasons[census]} stands for the year. Or name one with {option('census')}."
        )
    if len(panel.seasons) < _MANY_SEASONS or layout.options.time_unit:
        return
    unit = "month" if len(panel.seasons) <= 12 else "week"
    dated = layout.times.dated or layout.dates is not None
    if dated or (unit == "month" and layout.times.calendar):
        tell = notes.warn if len(panel.years) < _FEW_YEARS and dated else notes.add
        tell(
            f"The year has {len(panel.seasons)} seasons, of which one stands for it. To follow the "
            f"series from {unit} to {unit}, pass {option('time_unit', unit)}."
        )


def _check_dates(layout: Layout, panel: Panel, notes: Notes) -> None:
    """In a log no duplicate shows that the year alone merges several censuses."""
    options = layout.options
    if not options.count_rows or options.time or layout.continuous or len(panel.seasons) > 1:
        return
    if (column := layout.spare_dates) is None:
        return
    try:
        dates = read_times(layout.table, column, options, Notes())
    except InputError:
        apart = True
    else:
        by_year = pd.Series(dates.fraction).groupby(dates.year)
        apart = (by_year.max() - by_year.min() > LONGEST_CENSUS).any()
    if apart:
        notes.warn(
            "All the captures of a year were added up, whatever their dates. To keep its censuses "
            f"apart, pass {option('time', layout.table.name(column))}."
        )


def _copied_sites(values: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of sites (the middle axis) with the same whole record, the earlier site first."""
    records = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    distinct = 1 + (np.diff(np.sort(records), axis=1) > 0).sum(axis=1)
    first_with: dict[bytes, int] = {}
    pairs = (
        (first_with.setdefault(records[at].tobytes(), at), at)
        for at in np.flatnonzero(distinct >= _DISTINCT_IN_A_COPY).tolist()
    )
    return [(first, at) for first, at in pairs if first != at]
