"""Dates spread over columns: a year with a month and a day, a day of the year or a week."""

import datetime
from collections.abc import Callable

import numpy as np

from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._columns import Guesser
from jaxcycles.data._reader._times import Moment, Times, on
from jaxcycles.data._reader._vocabulary import is_called
from jaxcycles.data._seasons import MONTH_NUMBERS


def dates_from_parts(
    guess: Guesser, years: Times, season: int | None
) -> tuple[Times | None, list[int]]:
    """The rows' dates and the columns that complete them, if every row has one."""
    if years.dated or years.has_seasons or years.winters or not years.calendar:
        return None, []
    table = guess.table
    named = (
        [season] if season is not None and is_called(table.name(season), vocabulary.MONTH) else []
    )
    month, day = named or guess.called(vocabulary.MONTH), guess.called(vocabulary.DAY)
    forms: list[tuple[list[int], Callable[..., datetime.date]]] = [
        ([*month, *day] if len(month) == len(day) == 1 else [], _of_month),
        ((guess.called(vocabulary.DAY_OF_YEAR) or day * (not month))[:1], _of_year),
        (guess.called(vocabulary.WEEK)[:1], _of_week),
        (guess.called(vocabulary.WEEK)[:1], _of_epidemiological_week),
    ]
    for columns, make in forms:
        if not columns:
            continue
        codes = table.groups(columns) * (int(years.year.max()) + 1) + years.year.astype(int)
        _, rows, codes = np.unique(codes, return_index=True, return_inverse=True)
        try:
            moments: list[Moment] = [
                on(make(int(years.year[row]), *(table.cell(row, at) for at in columns)))
                for row in rows.tolist()
            ]
        except (ValueError, OverflowError):
            continue
        return Times.of(moments, codes, dated=True), columns
    return None, []


def _of_month(year: int, month: str, day: str) -> datetime.date:
    number = MONTH_NUMBERS.get(vocabulary.fold(month)) or int(float(month))
    return datetime.date(year, number, int(float(day)))


def _of_year(year: int, day: str) -> datetime.date:
    date = datetime.date(year, 1, 1) + datetime.timedelta(int(float(day)) - 1)
    if date.year != year:
        raise ValueError(day)
    return date


def _of_week(year: int, week: str) -> datetime.date:
    """The Thursday of an ISO week, which always lies in the week's own year."""
    return datetime.date.fromisocalendar(year, int(float(week)), 4)


def _of_epidemiological_week(year: int, week: str) -> datetime.date:
    """The Wednesday of a week that begins on Sunday. Other years than ISO's have 53 of these."""
    first = datetime.date(year, 1, 1)
    date = first + datetime.timedelta((2 - first.weekday()) % 7, weeks=int(float(week)) - 1)
    if date.year != year:
        raise ValueError(week)
    return date
