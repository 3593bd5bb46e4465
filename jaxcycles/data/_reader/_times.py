"""A column of years or dates, as years and times of year."""

import calendar
import datetime
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.data._reader._messages import Notes, option, quoted
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import DATE, is_called
from jaxcycles.data._seasons import MONTH_NUMBERS, season_words, time_of_year, words

_CLOCK = r"(?:[ T]+\d{1,2}[:.]\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)[-/.](\d{{4}}){_CLOCK}")
_YEAR_MONTH = re.compile(r"(?P<year>\d{4})[-/](?P<month>\d\d?)|(?P<m>\d\d?)[-/](?P<y>\d{4})")
_TWO_YEARS = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")
_COMPACT = re.compile(r"(1[5-9]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(\d\d)?")
_DECIMAL = re.compile(r"-?\d{1,15}([.,]\d*)?([eE][-+]?\d)?|\d[.,]\d+[eE]\+?0\d")
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


class Moment(NamedTuple):
    """A year (NaN if unreadable), with the fraction of it or the season's name where given."""

    year: float = math.nan
    fraction: float = math.nan
    season: str = ""


class Times(NamedTuple):
    """Each row's `Moment`. `dated` says that the fractions come from calendar dates."""

    year: np.ndarray
    fraction: np.ndarray
    season: np.ndarray
    dated: bool

    def keep(self, rows: np.ndarray) -> "Times":
        return Times(self.year[rows], self.fraction[rows], self.season[rows], self.dated)


def read_times(table: Table, column: int, date_format: str | None, notes: Notes) -> Times:
    """The time of each row. The column as a whole settles how its cells are read."""
    codes, texts = table.distinct(column)
    parse, dated = _parser(table, column, date_format, notes)
    moments = []
    for text in texts:
        try:
            moments.append(parse(text))
        except (ValueError, OverflowError, re.error):
            moments.append(Moment())
    years, fractions, seasons = zip(*moments, strict=True)
    named = np.array(seasons, dtype=object)[codes]
    return Times(np.array(years, float)[codes], np.array(fractions)[codes], named, dated)


def _parser(
    table: Table, column: int, date_format: str | None, notes: Notes
) -> tuple[Callable[[str], Moment], bool]:
    """The function that reads a cell of this column, and whether the column holds dates."""
    if date_format:
        return lambda text: _on(datetime.datetime.strptime(text, date_format)), True
    name = quoted(table.name(column))
    texts = [text for text in table.distinct(column)[1] if re.search(r"\d", text)]
    if not texts:
        return lambda text: Moment(), False
    if all(_COMPACT.fullmatch(text) for text in texts):
        return lambda text: _date(text[:4], text[4:6], text[6:] or 15), True
    spans = [_TWO_YEARS.fullmatch(text) for text in texts]
    if all(span and (int(span[1]) + 1) % 100 == int(span[2]) % 100 for span in spans):
        notes.add(f"A span of two years in {name}, as {quoted(texts[0])}, counts as the first.")
        return lambda text: Moment(int(text[:4])), False
    if all(re.fullmatch(r"[12][,. ]\d{3}", text) for text in texts):
        return lambda text: Moment(int(re.sub(r"[,. ]", "", text))), False
    if is_called(name, DATE) and all(re.fullmatch(r"[1-6]\d{4}(\.\d+)?", x) for x in texts):
        notes.warn(f"The numbers in {name} were read as a spreadsheet's days since 1900.")
        return lambda text: _on(_SPREADSHEET_EPOCH + datetime.timedelta(float(text))), True
    if 2 * sum(bool(_DECIMAL.fullmatch(text)) for text in texts) >= len(texts):
        return _decimal_year, False
    day_first = _day_first(table, column)
    return lambda text: _written_date(text, day_first), True


def _decimal_year(text: str) -> Moment:
    if not _DECIMAL.fullmatch(text):
        return Moment()
    year, fraction = divmod(round(float(text.replace(",", ".")), 6), 1)
    return Moment(year, round(fraction, 3) if fraction < 0.999 else 0.999)


def _on(date: datetime.date) -> Moment:
    return Moment(date.year, (date.timetuple().tm_yday - 0.5) / (365 + calendar.isleap(date.year)))


def _date(year: str, month: str | int, day: str | int) -> Moment:
    return _on(datetime.date(int(year), int(month), int(day)))


def _written_date(text: str, day_first: bool) -> Moment:
    if match := _YEAR_FIRST.fullmatch(text):
        return _date(*match.groups())
    if match := _YEAR_LAST.fullmatch(text):
        day, month = match.group(1, 3) if day_first else match.group(3, 1)
        return _date(match[4], month, day)
    if match := _YEAR_MONTH.fullmatch(text):
        return _date(match["year"] or match["y"], match["month"] or match["m"], 15)
    parts = [word for word in words(text) if word not in ("st", "nd", "rd", "th", "of", "mid")]
    years = [word for word in parts if word.isdigit() and len(word) == 4]
    days = [word for word in parts if word.isdigit() and len(word) < 3]
    named = season_words(text)
    if len(years) != 1 or len(parts) != 1 + len(days) + len(named):
        return Moment()
    if len(named) == 1 and named[0] in MONTH_NUMBERS and len(days) < 2:
        return _date(years[0], MONTH_NUMBERS[named[0]], days[0] if days else 15)
    if not days and time_of_year(text) is not None:
        return Moment(int(years[0]), season=" ".join(named))
    return Moment()


def _day_first(table: Table, column: int) -> bool:
    """Whether 01/02/2024 is in February. Only a day past the 12th, or dots, can show it."""
    codes, texts = table.distinct(column)
    dates = {at: match for at, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))}
    if any(int(date[1]) > 12 for date in dates.values()):
        return True
    if any(int(date[3]) > 12 for date in dates.values()):
        return False
    for at, date in dates.items():
        if date[2] != "." and int(date[1]) != int(date[3]):
            formats = (option("date_format", date[2].join(x)) for x in (_DMY, _MDY))
            problem = f"may have the day or the month first. Pass {' or '.join(formats)}."
            raise table.error((codes == at).argmax(), column, problem)
    return True


_DMY, _MDY = ("%d", "%m", "%Y"), ("%m", "%d", "%Y")


def check_years(table: Table, column: int, years: np.ndarray) -> None:
    """Refuse a year so far from the others that it must be a slip of the hand."""
    distinct = np.unique(years)
    steps = np.diff(distinct)
    if len(steps) and steps.max() > max(150, 2 * len(distinct)):
        at = int(steps.argmax())
        stray = distinct[at] if 2 * (at + 1) < len(distinct) else distinct[at + 1]
        problem = f"is {steps.max():.0f} years from the other records. Correct it."
        raise table.error((years == stray).argmax(), column, problem)


def unreadable_time(table: Table, row: int, column: int) -> InputError:
    """The error for a record whose time cannot be read."""
    if not table.cell(row, column):
        return table.error(row, column, "leaves a record without its year. Fill it in.")
    fix = option("date_format", "%d/%m/%y")
    return table.error(
        row, column, f"is not a year or a date. Correct it, or give the format, as in {fix}."
    )
