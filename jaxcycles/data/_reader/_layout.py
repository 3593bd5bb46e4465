"""The role of every column, and which rows are records."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._columns import Guesser, Names, each_name, find_all
from jaxcycles.data._reader._messages import Notes, option, quoted
from jaxcycles.data._reader._numbers import Numbers
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._times import Times, check_years, read_times, unreadable_time
from jaxcycles.data._reader._vocabulary import as_year, is_called, tidy
from jaxcycles.data._seasons import season_words, time_of_year


@dataclass(frozen=True)
class Layout:
    """The records of a table, and the columns that hold each of their parts.

    Attributes:
        abundance: one column, or one for each label along the axis `wide`.
        picked: whether those columns were guessed, not named.
        times: None where the years are the columns.
    """

    table: Table
    times: Times | None
    site: list[int]
    region: int | None
    season: int | None
    abundance: list[int]
    labels: list[str]
    wide: str | None
    effort: list[int]
    covariates: dict[str, int]
    picked: bool


def filter_rows(table: Table, where: Mapping[str, object], notes: Notes) -> Table:
    """The rows in which each column of `where` has the value, or one of the values, given."""
    for name, wanted in where.items():
        column = table.find(name)
        codes, texts = table.distinct(column)
        folded = np.array([tidy(text).casefold() for text in texts], dtype=object)
        values = each_name(wanted)  # type: ignore[arg-type]
        for value in values:
            if tidy(value).casefold() not in folded:
                raise unknown_name("value", value, texts[:50], f"in column {quoted(name)}")
        rows = np.isin(folded, [tidy(value).casefold() for value in values])[codes]
        if not rows.any():
            raise InputError(f"where gives no value for {quoted(name)}.")
        notes.add(f"Kept the {rows.sum()} rows where {quoted(name)} is {' or '.join(values)}.")
        table = table.keep(rows)
    return table


def find_layout(
    table: Table,
    named: Mapping[str, Names],
    wide: str | None,
    filtered: list[str],
    date_format: str | None,
    numbers: Numbers,
    notes: Notes,
) -> Layout:
    """Settle each role from the columns `named` for it, or by a guess."""
    given = {role: find_all(table, names) for role, names in named.items()}
    _check_roles(table, given)
    taken = {column for columns in given.values() for column in columns}
    guess = Guesser(table, numbers, taken)
    abundance, site = list(given["abundance"]), list(given["site"])
    time, season = next(iter(given["time"]), None), next(iter(given["season"]), None)
    region = next(iter(given["region"]), None)

    if time is None and wide in (None, "years"):
        years = abundance or guess.year_columns()
        if len(years) > 1 and all(as_year(table.names[column]) for column in years):
            abundance, wide = years, "years"
        elif wide:
            raise InputError(f"{table.source} has no columns that are headed by years.")
    elif wide == "years":
        raise InputError("With the years as columns there is no time column: leave out time.")
    if time is None and wide != "years":
        time = guess.time()
        guess.taken.add(time)
    abundance = abundance or guess.abundance(wide, {table.find(name) for name in filtered})
    guess.taken.update(abundance)
    labels = [given["abundance"].get(column) or table.name(column) for column in abundance]

    table, times = _records(table, time, abundance, date_format, numbers, notes)
    guess.table = table
    parts = [label for label in labels if not is_called(label, vocabulary.SUMMARY)]
    seasonal = all(time_of_year(label) is not None for label in parts)
    labelled = any(given["abundance"].values())
    if wide is None and (len(abundance) > 1 or labelled):
        has_sites = site or guess.called(vocabulary.SITE)
        wide = "seasons" if season is None and (seasonal or has_sites) else "sites"
    if wide == "seasons":
        short = [" ".join(season_words(label)) or label for label in labels]
        labels = short if seasonal and not labelled and len(set(short)) == len(short) else labels
    elif season is None and (season := guess.season()) is not None:
        guess.taken.add(season)
        if times is not None and _drifts(table, season, times.year):
            notes.warn(
                f"No year has two values of {quoted(table.name(season))}, so each has one census. "
                f"To keep them apart, pass {option('season', table.name(season))}."
            )
            season = None
    if (wide == "sites" and site) or (wide == "seasons" and season is not None):
        raise InputError(
            f"The {wide} cannot be both the columns {table.list_names(abundance)} and the values "
            "of another column. If those are species, read one at a time."
        )
    if not site and wide != "sites":
        keys = [
            table.distinct(column)[0] for column in (time, season, region) if column is not None
        ]
        census = np.zeros(len(table), int)
        for key in keys:
            census = pd.factorize(census * len(table) + key)[0]
        site = _sites_of_rows(guess) if wide == "years" else []
        site = site or [column for column in [guess.site(census)] if column is not None]
    if region is not None and not site:
        raise InputError(
            "region groups the sites of a column, and there is none. Use site instead."
        )

    effort = list(given["effort"])
    if len(effort) not in (0, 1, len(abundance)):
        raise InputError("Name one effort column, or one for each abundance column, in order.")
    if not effort and (unused := guess.called(vocabulary.EFFORT)):
        fix = option("effort", table.name(unused[0]))
        notes.warn(f"The abundances are not divided by effort. To do that, pass {fix}.")
    covariates = {label or table.name(at): at for at, label in given["covariates"].items()}
    chosen: dict[str, list] = {
        "time": [time],
        "region": [region],
        "site": site,
        "season": [season],
        "abundance": abundance,
    }
    _note_roles(
        table, chosen | {"effort": effort, "covariates": [*covariates.values()]}, given, wide, notes
    )
    picked = not given["abundance"]
    return Layout(
        table, times, site, region, season, abundance, labels, wide, effort, covariates, picked
    )


def _check_roles(table: Table, given: Mapping[str, Mapping[int, object]]) -> None:
    for role in ("time", "season", "region"):
        if len(given[role]) > 1:
            advice = " With years and months, the months are the season." * (role == "time")
            raise InputError(f"{role} takes one column.{advice}")
    roles: dict[int, str] = {}
    for role, columns in given.items():
        for column in columns:
            # The year may be a covariate too, and the region a part of the site's name.
            if roles.setdefault(column, role) != role and role not in ("covariates", "region"):
                name = quoted(table.name(column))
                raise InputError(f"The column {name} cannot be both {roles[column]} and {role}.")


def _drifts(table: Table, season: int, years: np.ndarray) -> bool:
    """Whether a column of seasons only says when each year's one census fell."""
    codes, labels = table.distinct(season)
    return len(labels) > 1 and pd.Series(codes).groupby(years).nunique().max() == 1


def _sites_of_rows(guess: Guesser) -> list[int]:
    """Beside a column for each year, the only other column names the sites."""
    table = guess.table
    free = [at for at in range(len(table.names)) if at not in guess.taken]
    is_site = len(free) == 1 and not vocabulary.mentions(table.names[free[0]], vocabulary.GROUP)
    return free if is_site else []


def _records(
    table: Table,
    time: int | None,
    abundance: list[int],
    date_format: str | None,
    numbers: Numbers,
    notes: Notes,
) -> tuple[Table, Times | None]:
    """The table without its totals, units, footnotes and repeated headers."""

    def matching(column: int, test: Callable[[str], bool]) -> np.ndarray:
        codes, texts = table.distinct(column)
        return np.fromiter(map(test, texts), bool, len(texts))[codes]

    def is_total(text: str) -> bool:
        return text[:1].isalpha() and is_called(text, vocabulary.SUMMARY - {"all"})

    totals = np.zeros(len(table), bool)
    for column in {0, time or 0}:
        if table.columns[column].dtype.kind != "f":
            totals |= matching(column, is_total)
    if totals.any() and not totals.all():
        notes.warn(f"Totals or means were left out: {table.places(totals)}.")
        table = table.keep(~totals)

    times = None if time is None else read_times(table, time, date_format, notes)
    untimed = np.ones(len(table), bool) if times is None else np.isnan(times.year)
    if untimed.any():
        rest, counted = table.keep(untimed), np.zeros(len(table), bool)
        for column in abundance:
            codes, texts = rest.distinct(column)
            values = [vocabulary.is_value(x) and not numbers.is_missing(x) for x in texts]
            counted[untimed] |= np.array(values)[codes]
        if time is not None and (counted.any() or untimed.all()):
            raise unreadable_time(table, int(counted.argmax()), time)
        if time is None:
            # Without a time to go by, a row is a record unless it has no cell under any year.
            for column in abundance:
                counted |= matching(column, bool)
        if (skipped := untimed & ~counted).any() and not skipped.all():
            notes.add(f"Skipped what is not a record: {table.places(skipped)}.")
            table, times = table.keep(~skipped), times and times.keep(~skipped)
    if times is not None and time is not None:
        check_years(table, time, times.year)
    return table, times


def _note_roles(
    table: Table,
    chosen: Mapping[str, list],
    given: Mapping[str, Mapping[int, object]],
    wide: str | None,
    notes: Notes,
) -> None:
    parts = []
    for role, columns in chosen.items():
        if columns and None not in columns:
            remarks = [f"{wide} as columns"] * (role == "abundance" and wide is not None)
            remarks += ["guessed"] * (not given[role])
            remark = f" ({', '.join(remarks)})" if remarks else ""
            parts.append(f"{role} {table.list_names(columns)}{remark}")
    notes.add(f"Columns: {'; '.join(parts)}.")
