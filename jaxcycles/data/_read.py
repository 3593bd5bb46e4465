"""`read_panel`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.data._panel import Panel, as_floats
from jaxcycles.data._reader._assemble import assemble
from jaxcycles.data._reader._columns import Names, each_name
from jaxcycles.data._reader._grid import Header, years_across
from jaxcycles.data._reader._layout import filter_rows, find_layout
from jaxcycles.data._reader._messages import Notes, ReadingWarning, check_size
from jaxcycles.data._reader._numbers import Numbers
from jaxcycles.data._reader._sources import as_frame, frame_table, is_file, read_file
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._values import log_base


def read_panel(
    source: Any,
    *,
    time: str | None = None,
    site: str | Sequence[str] | None = None,
    season: str | None = None,
    abundance: Names = None,
    effort: str | Sequence[str] | None = None,
    covariates: Names = (),
    region: str | None = None,
    wide: Literal["sites", "seasons", "years"] | None = None,
    where: Mapping[str, Any] | None = None,
    duplicates: Literal["sum", "mean"] | None = None,
    logged: str | float | bool | None = None,
    season_times: Mapping[str, float] | None = None,
    missing: str | Sequence[str | float] = (),
    sheet: str | None = None,
    header: int | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
) -> Panel:
    """Read a table of abundances. `panel.notes` says how it was read.

    A column that is not named is guessed where only one fits. What is left out, such as a total,
    raises a `ReadingWarning`; what cannot be read raises an `InputError`.

    Args:
        source: a path or an open file (delimited text or .xlsx), a data frame, or an array of
            years by sites.
        time: the column of years or dates.
        site: the column of sites, or several that together name a site.
        season: the column of seasons or months.
        abundance: a column, or a list of them for sites or seasons, or a dict from label to column.
        effort: the column of trap effort, or one for each abundance column.
        covariates: columns to keep beside the abundances.
        region: the column that groups the sites into regions.
        wide: what the abundance columns stand for, where their names do not show it.
        where: keep only the rows with these values, as in `{"species": "vole"}`.
        duplicates: how to combine several records of one year, site and season.
        logged: the base ("e", 10 or 2) if the abundances are logs, or False if they only seem so.
        season_times: each season's time as a fraction of the year, where its name does not give it.
        missing: more spellings of "missing".
        sheet: the name of the workbook's sheet.
        header: the header's line, counted from 1, or 0 if there is none.
        decimal: the decimal mark.
        date_format: the format of the dates, as for `strptime`.
        encoding: the encoding of a text file.
    """
    _check_choice("wide", wide, ("sites", "seasons", "years"))
    _check_choice("duplicates", duplicates, ("sum", "mean"))
    _check_choice("decimal", decimal, (".", ","))
    where, season_times = _check_mappings(where or {}, season_times or {})
    base = log_base(logged)
    named = {"time": time, "site": site, "season": season, "abundance": abundance}
    named |= {"region": region, "effort": effort, "covariates": covariates}
    notes = Notes()

    if is_file(source):
        wanted = [name for names in named.values() for name in each_name(names)]
        line = None if header is None else check_count("header", header, 0)
        table = read_file(source, Header(wanted, line), sheet, encoding, decimal, notes)
    elif (frame := as_frame(source)) is not None:
        table = frame_table(frame)
    else:
        table = _array_table(source, time)
        named["abundance"] = abundance or table.names[1:]
    if len(table.names) == 1 and time is None:
        table = _with_years(table, notes)

    table = filter_rows(table, where, notes)
    numbers = Numbers(each_name(missing), decimal, notes)  # type: ignore[arg-type]
    layout = find_layout(table, named, wide, list(where), date_format, numbers, notes)
    panel = assemble(layout, base, duplicates, season_times, numbers, notes)
    for caution in notes.cautions:
        warnings.warn(f"{table.source}: {caution}", ReadingWarning, stacklevel=2)
    return panel


def _check_choice(name: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise unknown_name("value", value, [f"{choice}" for choice in choices], f"for {name}")


def _check_mappings(where: Any, times: Any) -> tuple[Mapping[str, Any], Mapping[str, float]]:
    if not isinstance(where, Mapping):
        raise InputError(f'where takes a dict, such as {{"species": "vole"}}, not {where!r}.')
    if not isinstance(times, Mapping) or not all(
        isinstance(time, Real) and 0 <= float(time) < 1 for time in times.values()
    ):
        raise InputError(
            f"season_times gives each season a fraction of the year, from 0 up to 1, not {times!r}."
        )
    return where, times


def _array_table(source: Any, time: object) -> Table:
    """An array of years by sites. A first column of calendar years is the time."""
    values = as_floats(source, "The source")
    if values.ndim not in (1, 2) or not isinstance(time, str | None):
        raise InputError(
            "read_panel takes a file, a data frame, or an array of years by sites. To give an "
            "array its years or its seasons, use Panel.from_array."
        )
    check_size("The array", values.size)
    frame = pd.DataFrame(values)
    if frame.shape[1] > 1 and years_across([f"{x:g}" for x in values[:, 0]]):
        frame = frame.set_index(0).rename_axis("year")
    else:
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="year")
    count = frame.shape[1]
    frame.columns = ["abundance"] if count == 1 else [str(site + 1) for site in range(count)]
    return frame_table(frame, "the array")


def _with_years(table: Table, notes: Notes) -> Table:
    """A lone column is a series of consecutive years."""
    if (skips := np.diff(table.lines) > 1).any():
        raise InputError(
            f"{table.source}, {table.unit} {table.lines[skips.argmax()] + 1}: without a column of "
            "years, this may or may not be a missing year. Write NA there, or remove it."
        )
    notes.add("There is no time column, so the rows are years 1, 2 and so on.")
    years = np.arange(1.0, len(table) + 1)
    return replace(table, names=[*table.names, "year"], columns=[*table.columns, years])
