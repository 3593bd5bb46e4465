"""Each record's season, and when in the year each season is."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcycles._errors import unknown_name
from jaxcycles.data._reader._advice import Fix, Unsettled
from jaxcycles.data._reader._axes import Axis, across, column_axis, merge_spellings
from jaxcycles.data._reader._layout import Layout
from jaxcycles.data._reader._messages import Notes, listed, option, quoted
from jaxcycles.data._reader._numbers import Numbers
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._times import LONGEST_CENSUS, Times, censuses
from jaxcycles.data._reader._vocabulary import DATE_LIKE, MONTH, fold, is_called
from jaxcycles.data._seasons import (
    MONTH_NUMBERS,
    MONTHS,
    default_times,
    mid_month,
    time_of_year,
    words,
)

_MONTH_STARTS = np.cumsum([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]) / 365 - 0.25 / 365


def find_seasons(
    layout: Layout, site: np.ndarray, counted: np.ndarray, numbers: Numbers, notes: Notes
) -> tuple[np.ndarray, Sequence[str], list[float]]:
    """The index of each record's season, and the seasons' labels and times."""
    times, fractions, direction = layout.times, None, "rows"
    if layout.wide == "seasons":
        axis, direction = across(layout), "seasons"
    elif layout.season is not None:
        axis = _in_column(layout, layout.season, counted, numbers, notes)
        if layout.wide != "years" and len(np.unique(times.fraction)) > 1:
            fractions = times.fraction
        if by_date := _split_by_months(layout, axis, site):
            axis, fractions = by_date
            notes.add("The days show censuses that span two months, so the dates set the seasons.")
    else:
        axis, direction = _from_times(times, _series(layout, site), notes), "years"
        fractions = times.fraction
    found = _season_times(layout, axis, fractions, notes)
    if times.winters and not layout.options.season_times:
        found = _over_new_year(axis, found, notes)
    return layout.spread(axis.codes, direction), axis.labels, found


def _series(layout: Layout, site: np.ndarray) -> np.ndarray | None:
    """For each time, the series in which a census has one record; None if it may have many."""
    if layout.options.count_rows:
        return None
    if layout.wide == "years":
        return np.zeros(len(layout.abundance), int)
    kinds = layout.table.groups([layout.table.find(name) for name in layout.of_catch])
    return kinds if layout.wide == "sites" else kinds * (site.max() + 2) + site[:, 0]


def _in_column(
    layout: Layout, column: int, counted: np.ndarray, numbers: Numbers, notes: Notes
) -> Axis:
    table = layout.table
    codes, texts = table.distinct(column)
    unnamed = np.array([numbers.is_missing(text) for text in texts])[codes]
    if (unnamed & counted).any():
        problem = "leaves a record without its season. Fill it in."
        raise table.error((unnamed & counted).argmax(), column, problem)
    named = _column_seasons(table.keep(~unnamed), column, notes)
    if all(DATE_LIKE.fullmatch(label) for label in named.labels):
        raise Unsettled(
            f"{table.source}: {quoted(table.name(column))} holds dates, which differ from year to "
            "year, and not seasons.",
            [Fix("In place of the season, pass {}.", {"time": table.name(column), "season": None})],
        )
    if layout.wide != "years":
        named = _within_years(named, layout.times.year[~unnamed], table, column, notes)
    axis = Axis(np.full(len(table), -1), named.labels)
    axis.codes[~unnamed] = named.codes
    return axis


def _column_seasons(table: Table, column: int, notes: Notes) -> Axis:
    """The seasons in a column. "Fall" and "autumn." are one, and a month's number is its name."""
    axis = column_axis(table, [column], notes)
    months = [re.fullmatch(r"0?([1-9]|1[0-2])(\.0+)?", label) for label in axis.labels]
    if is_called(table.name(column), MONTH) and all(months):
        axis = Axis(axis.codes, [MONTHS[int(month[1]) - 1] for month in months if month])
    # "2004 spring" and "2005 spring" are one season.
    bare = [re.sub(r"^\d{4}[\W_]*|[\W_]*\d{4}$", "", label) for label in axis.labels]
    if all(bare) and not set(bare) & set(axis.labels):
        axis = Axis(axis.codes, bare)
    keys = [(len(words(x)) == 1 and time_of_year(x)) or x for x in axis.labels]
    return merge_spellings(axis, keys, notes)


def _within_years(axis: Axis, years: np.ndarray, table: Table, column: int, notes: Notes) -> Axis:
    """Sessions that are numbered on from year to year, as the first, second... of their year."""
    spans = pd.Series(years).groupby(axis.codes).agg(["min", "max"])
    numbered = len({re.sub(r"\d+", "", label) for label in axis.labels}) == 1
    year = spans["min"]
    runs_on = (year == spans["max"]).all() and year.is_monotonic_increasing
    if not (numbered and runs_on and 1 < year.nunique() < len(year)):
        return axis
    name, sizes = quoted(table.name(column)), year.groupby(year).size().to_numpy()
    if (sizes[:-1] != sizes[0]).any() or sizes[-1] > sizes[0]:
        raise Unsettled(
            f"{table.source}: {name} is numbered on from year to year, and the years have from "
            f"{sizes.min()} to {sizes.max()} each, so their seasons are not known. Add a column of "
            "months or dates."
        )
    notes.add(f"{name} is numbered on from year to year, and was numbered anew in each year.")
    place = year.groupby(year).cumcount().to_numpy()
    return Axis(place[axis.codes], [str(at + 1) for at in range(sizes[0])])


def _split_by_months(
    layout: Layout, months: Axis, site: np.ndarray
) -> tuple[Axis, np.ndarray] | None:
    """The censuses of a column of days, if they cut across the months."""
    if layout.dates is None or layout.options.season or layout.options.season_times:
        return None
    axis = _from_times(layout.dates, _series(layout, site), Notes())
    spans_months = pd.Series(months.codes).groupby(axis.codes).nunique().max() > 1
    return (
        (axis, layout.dates.fraction)
        if spans_months and layout.options.unit[0] != "month"
        else None
    )


def _from_times(times: Times, series: np.ndarray | None, notes: Notes) -> Axis:
    """Seasons where there is no column of them: the censuses that the times fall into."""
    if times.season.any():
        codes, labels = pd.factorize(times.season)
        return Axis(codes, [label or "undated" for label in labels])
    fractions, codes = np.unique(np.nan_to_num(times.fraction), return_inverse=True)
    if not (times.dated or times.scattered) or not fractions.any():
        return Axis(codes, [f"{x:.3f}" for x in fractions] if len(fractions) > 1 else ["annual"])

    def repeats(groups: np.ndarray) -> bool:
        if series is None:
            return False
        records = pd.DataFrame({"year": times.year, "series": series, "season": groups[codes]})
        return bool(records.duplicated().any())

    months = np.searchsorted(_MONTH_STARTS, fractions)
    groups, drawn_out, over_new_year = censuses(fractions)
    in_one_group = pd.Series(groups[codes]).groupby(times.year).nunique().max() == 1
    if in_one_group and not repeats(0 * groups) and not (drawn_out and series is None):
        if np.ptp(fractions) > LONGEST_CENSUS:
            notes.warn(
                f"The dates range over {np.ptp(fractions) * 365:.0f} days of the year, and were "
                "taken as one census in each calendar year."
            )
        groups = 0 * groups
    elif drawn_out or (repeats(groups) and not repeats(months)):
        notes.add("Each calendar month is a season.")
        used, groups = np.unique(months, return_inverse=True)
        return Axis(groups[codes], [MONTHS[month] for month in used])
    elif over_new_year:
        notes.warn(
            "A census runs over New Year, and was split by calendar year. Add a year column."
        )
    middles = pd.Series(times.fraction).groupby(groups[codes]).median().to_numpy()
    labels = [MONTHS[month] for month in np.searchsorted(_MONTH_STARTS, middles)]
    if len(set(labels)) < len(labels):
        labels = [f"{middle:.3f}" for middle in middles]
    return Axis(groups[codes], labels)


def _season_times(
    layout: Layout, axis: Axis, fractions: np.ndarray | None, notes: Notes
) -> list[float]:
    """When each season is: as given, or else from its dates, its name or its number."""
    labels, given = axis.labels, layout.options.season_times
    times = [float(x) if re.fullmatch(r"0\.\d+", x) else time_of_year(x) for x in labels]
    if fractions is not None:
        means = pd.Series(fractions).groupby(axis.codes).mean().dropna()
        times = [means.get(at, time) for at, time in enumerate(times)]
    folded = [fold(label) for label in labels]
    for name, time in given.items():
        if fold(str(name)) not in folded:
            raise unknown_name("season", name, labels, "in season_times")
        times[folded.index(fold(str(name)))] = time
    known = [time for time in times if time is not None]
    if len(set(known)) == len(labels):
        return known
    if len(labels) == 1:
        return [0.0]
    example = {x: round((at + 0.5) / len(labels), 3) for at, x in enumerate(labels[:12])}
    fix = "each one's time as a fraction of the year, as in "
    numbered = len({re.sub(r"\d+", "", label) for label in folded}) == 1
    # Columns that the user listed are in an order that can be trusted.
    if given or not (layout.wide == "seasons" or numbered):
        raise Unsettled(
            f"{layout.table.source}: the order of the seasons {listed(map(quoted, labels))} is not "
            "known.",
            [Fix(f"Give {fix}{{}}.", {"season_times": example})],
            f"Give {fix}{option('season_times')}.",
        )
    fix += option("season_times", example)
    notes.warn(f"The seasons {listed(labels)} were spaced evenly, in that order. Or give {fix}.")
    return list(default_times([""] * len(labels)))


def _over_new_year(axis: Axis, times: list[float], notes: Notes) -> list[float]:
    """Under a year such as 2010/11, the seasons of its second part, moved a year on."""
    named = [time_of_year(label) is not None for label in axis.labels]
    if not all(named) or (len(times) == 1 and fold(axis.labels[0]) not in MONTH_NUMBERS):
        return times
    listed_times = np.array(times)[pd.unique(axis.codes[axis.codes >= 0])]
    # A file that lists its seasons around New Year shows where its year begins.
    turns = (np.diff(listed_times) < 0).sum() == 1 and listed_times[-1] < listed_times[0]
    begins = listed_times[0] if turns else mid_month(7) - 0.01
    if moved := [label for label, time in zip(axis.labels, times, strict=True) if time < begins]:
        tell = notes.add if turns else notes.warn
        tell(
            f"{listed(moved)} went to the second of the two years. If that is wrong, give "
            f"{option('season_times')}, in which 0.2 is March of the first and 1.2 of the second."
        )
    return [time + (time < begins) for time in times]
