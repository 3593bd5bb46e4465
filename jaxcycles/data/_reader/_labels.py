"""The axes of sites and seasons: their labels, their order, and each record's place on them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.data._reader._messages import Notes, listed, option, quoted
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._times import Times
from jaxcycles.data._reader._vocabulary import MONTH, fold, is_called, tidy
from jaxcycles.data._seasons import MONTHS, default_times, mid_month, time_of_year, words

# Dates are one census until this long a pause, as long as the census is no longer than this.
_PAUSE, _LONGEST_CENSUS = 25 / 365, 62 / 365
_MONTH_STARTS = np.cumsum([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]) / 365 - 0.25 / 365


class Axis(NamedTuple):
    """Labels, and an index into them for each row, or for each column of a wide table."""

    codes: np.ndarray
    labels: Sequence[str]


def _natural(label: str) -> list[tuple[float, str]]:
    """A key that puts plot 2 before plot 10."""
    parts = re.findall(r"([0-9]+)|([^0-9]+)", label.casefold())
    return [(float(digits), digits) if digits else (np.inf, text) for digits, text in parts]


def merge_spellings(axis: Axis, keys: Sequence[object], notes: Notes) -> Axis:
    """Labels with the same key become one, under its commonest spelling."""
    counts = np.bincount(axis.codes, minlength=len(keys))
    chosen: dict[object, str] = {}
    for at in np.argsort(-counts, kind="stable").tolist():
        chosen.setdefault(keys[at], axis.labels[at])
    pairs = zip(axis.labels, keys, strict=True)
    merged = [f"{quoted(x)} as {quoted(chosen[key])}" for x, key in pairs if x != chosen[key]]
    if merged:
        notes.add(f"Took {listed(merged, most=5)}.")
    order = {key: at for at, key in enumerate(sorted(chosen, key=lambda x: _natural(chosen[x])))}
    return Axis(np.array([order[key] for key in keys])[axis.codes], [chosen[x] for x in order])


def column_axis(table: Table, columns: Sequence[int], notes: Notes) -> Axis:
    """The labels in one column, or in several joined, whatever their case and spacing."""
    codes, labels = table.distinct(columns[0])
    for column in columns[1:]:
        inner, names = table.distinct(column)
        codes, pairs = pd.factorize(codes * len(names) + inner)
        labels = [f"{labels[pair // len(names)]}/{names[pair % len(names)]}" for pair in pairs]
    labels = [tidy(label) for label in labels]
    return merge_spellings(Axis(codes, labels), [x.casefold().rstrip(".") for x in labels], notes)


def seasons_from_times(times: Times, sites: np.ndarray, notes: Notes) -> Axis:
    """Seasons where there is no column of them: the censuses that the times fall into."""
    if times.season.any():
        codes, labels = pd.factorize(times.season)
        return Axis(codes, [label or "undated" for label in labels])
    fractions, codes = np.unique(np.nan_to_num(times.fraction), return_inverse=True)
    if not times.dated or not fractions.any():
        return Axis(codes, [f"{x:.3f}" for x in fractions] if len(fractions) > 1 else ["annual"])

    def repeats(groups: np.ndarray) -> bool:
        records = pd.DataFrame({"year": times.year, "site": sites, "season": groups[codes]})
        return bool(records.duplicated().any())

    months = np.searchsorted(_MONTH_STARTS, fractions)
    groups: np.ndarray = np.cumsum(np.diff(fractions, prepend=fractions[0]) > _PAUSE)
    by_group = pd.Series(fractions).groupby(groups)
    drawn_out = (by_group.max() - by_group.min()).max() > _LONGEST_CENSUS
    in_one_group = pd.Series(groups[codes]).groupby(times.year).nunique().max() == 1
    if in_one_group and not repeats(0 * groups):
        if np.ptp(fractions) > _LONGEST_CENSUS:
            notes.warn(
                f"The dates range over {np.ptp(fractions) * 365:.0f} days of the year, and were "
                "taken as one census in each calendar year."
            )
        groups = 0 * groups
    elif drawn_out or (repeats(groups) and not repeats(months)):
        notes.add("Each calendar month is a season.")
        used, groups = np.unique(months, return_inverse=True)
        return Axis(groups[codes], [MONTHS[month] for month in used])
    elif fractions[0] + 1 - fractions[-1] < _PAUSE:
        notes.warn(
            "A census runs over New Year, and was split by calendar year. Add a year column."
        )
    middles = pd.Series(times.fraction).groupby(groups[codes]).median().to_numpy()
    labels = [MONTHS[month] for month in np.searchsorted(_MONTH_STARTS, middles)]
    if len(set(labels)) < len(labels):
        labels = [f"{middle:.3f}" for middle in middles]
    return Axis(groups[codes], labels)


def column_seasons(table: Table, column: int, notes: Notes) -> Axis:
    """The seasons in a column. "Fall" and "autumn." are one, and a month's number is its name."""
    axis = column_axis(table, [column], notes)
    months = [re.fullmatch(r"0?([1-9]|1[0-2])(\.0+)?", label) for label in axis.labels]
    if is_called(table.name(column), MONTH) and all(months):
        axis = Axis(axis.codes, [MONTHS[int(month[1]) - 1] for month in months if month])
    keys = [(len(words(x)) == 1 and time_of_year(x)) or x for x in axis.labels]
    return merge_spellings(axis, keys, notes)


def season_times(
    source: str,
    axis: Axis,
    fractions: np.ndarray | None,
    given: Mapping[str, float],
    in_order: bool,
    notes: Notes,
) -> list[float]:
    """When each season is: as given, or else from its dates, its name or its number.

    `in_order` says that the user listed the seasons, so that their order can be trusted.
    """
    labels = axis.labels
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
    example = {label: round(mid_month(1 + 12 * at / len(labels)), 2) for at, label in
               enumerate(labels[:4])}  # fmt: skip
    fix = "each one's time as a fraction of the year, as in "
    fix += option("season_times", example, "season-time")
    numbered = len({re.sub(r"\d+", "", label) for label in folded}) == 1
    if given or not (in_order or numbered):
        raise InputError(
            f"{source}: the order of the seasons {listed(map(quoted, labels))} is not known. "
            f"Give {fix}."
        )
    notes.warn(f"The seasons {listed(labels)} were spaced evenly, in that order. Or give {fix}.")
    return list(default_times([""] * len(labels)))
