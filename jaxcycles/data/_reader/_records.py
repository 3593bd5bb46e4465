"""Which rows of a table are records."""

import numpy as np

from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._messages import Notes
from jaxcycles.data._reader._numbers import Numbers
from jaxcycles.data._reader._options import Options
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._times import Times, check_years, read_times, unreadable_time
from jaxcycles.data._reader._vocabulary import is_called, is_value

_LONGEST_TOTAL = 30


def only_records(
    table: Table,
    time: int | None,
    abundance: list[int],
    options: Options,
    numbers: Numbers,
    notes: Notes,
) -> tuple[Table, Times | None]:
    """The table without its totals, units, footnotes and repeated headers, and its rows' times."""
    totals = np.zeros(len(table), bool)
    # The first column of a log is often a tag, and a total there has no time to be counted at.
    for column in {time or 0} if options.count_rows else {0, time or 0}:
        if table.columns[column].dtype.kind != "f":
            totals |= table.matching(column, _is_total)
    if totals.any() and not totals.all():
        notes.warn(f"Totals or means were left out: {table.places(totals)}.")
        table = table.keep(~totals)

    times = None if time is None else read_times(table, time, options, notes)
    untimed = np.ones(len(table), bool) if times is None else np.isnan(times.year)
    if untimed.any():
        rest, counted = table.keep(untimed), np.zeros(len(table), bool)
        for column in abundance:
            counted[untimed] |= rest.matching(
                column, lambda x: is_value(x) and not numbers.is_missing(x)
            )
        if not abundance:
            counted[untimed] = _are_captures(rest)
        if time is not None and (counted.any() or untimed.all()):
            raise unreadable_time(table, int(counted.argmax()), time)
        if time is None:
            # Without a time to go by, a row is a record unless it has no cell under any year.
            for column in abundance:
                counted |= table.matching(column, bool)
        if (skipped := untimed & ~counted).any() and not skipped.all():
            tell = notes.add if abundance else notes.warn
            tell(f"Skipped what is not a record: {table.places(skipped)}.")
            table, times = table.keep(~skipped), times and times.keep(~skipped)
    if (
        times is not None
        and time is not None
        and (options.unit[0] or times.unit or "year") == "year"
    ):
        check_years(table, time, times.year)
    return table, times


def _is_total(text: str) -> bool:
    short = len(text) < _LONGEST_TOTAL
    return short and text[:1].isalpha() and is_called(text, vocabulary.SUMMARY - {"all"})


def _are_captures(rows: Table) -> np.ndarray:
    """Rows of a log that are filled in like the rest, and are not its header again or its units."""
    filled = np.zeros(len(rows), int)
    for column, name in enumerate(rows.names):
        filled += rows.matching(column, lambda x, name=name: x not in ("", name) and x[0] != "(")  # type: ignore[misc]
    return (filled > 1) | (filled >= len(rows.names) - 1) & (filled > 0)
