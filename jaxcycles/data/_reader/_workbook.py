"""Files that hold several tables: finding the one to read."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.data._reader._advice import Fix, Unsettled
from jaxcycles.data._reader._grid import (
    PREVIEW_ROWS,
    Header,
    Row,
    names_time,
    times_across,
    to_table,
)
from jaxcycles.data._reader._messages import Notes, listed, option, quoted
from jaxcycles.data._reader._numbers import unmistakable
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import fold, is_value

Sheets = Mapping[str, Callable[[], Iterable[Sequence[Any]]]]
"""For each title, a function that gives the sheet's values row by row, from its first."""

Rank = tuple[bool, int, bool]
"""Whether a table has numbers, how many of the wanted columns, and whether it has times."""


def read_sheet(
    source: str, sheets: Sheets, header: Header, named: str | None, notes: Notes
) -> Table:
    """The table on the sheet that is named, or on the only one that fits."""

    def rank(title: str) -> Rank:
        rows = list(islice(_rows(sheets[title]()), PREVIEW_ROWS))
        at = header.find(rows)
        has_numbers = any(sum(map(is_value, cells)) > (at is None) for _, cells in rows[at or 0 :])
        return has_numbers, *rank_headings([] if at is None else rows[at][1], header)

    title = choose(source, "sheet", sheets, rank, header, named)
    notes.add(f"Read {source}, sheet {quoted(title)}.")
    return to_table(f"{source}, sheet {quoted(title)}", _rows(sheets[title]()), header, notes)


def rank_headings(names: Sequence[str], header: Header) -> tuple[int, bool]:
    """The last two parts of a `Rank`."""
    return header.hits(names), names_time(names) or times_across(names)


def choose(
    source: str,
    kind: str,
    titles: Collection[str],
    rank: Callable[[str], Rank],
    header: Header,
    named: str | None,
) -> str:
    """The title that is named, in whole or in part, or else the one of the highest rank."""
    if named is not None:
        wanted = fold(str(named))
        matches = [title for title in titles if fold(title) == wanted]
        if not matches and not wanted.isdigit():
            matches = [title for title in titles if wanted in fold(title)]
        if named not in titles and len(matches) != 1:
            raise unknown_name(kind, named, titles, f"in {source}")
        return named if named in titles else matches[0]
    if len(titles) == 1:
        return next(iter(titles))
    ranks = {title: rank(title) for title in titles}
    best = [title for title, each in ranks.items() if each == max(ranks.values())]
    if len(best) == 1:
        return best[0]
    if not best or not ranks[best[0]][0]:
        raise InputError(f"{source} has no {kind} with a table of numbers.")
    problem = f"has several {kind}s that could hold the data"
    if ranks[best[0]][1] < len(header.wanted):
        problem = f"has no {kind} with the columns {listed(map(quoted, header.wanted))}"
    raise Unsettled(
        f"{source} {problem}. Name the {kind} with {option('sheet')}: "
        f"{listed(map(quoted, best), most=20)}.",
        [Fix("For example, pass {}.", {"sheet": title}, final=True) for title in best[:3]],
    )


def _rows(sheet: Iterable[Sequence[Any]]) -> Iterator[Row]:
    """The rows that are not empty, as text."""
    for number, values in enumerate(sheet, 1):
        cells = [
            "" if x is None else _number(x) if isinstance(x, float) else str(x) for x in values
        ]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield number, cells


def _number(value: float) -> str:
    return unmistakable(value).removesuffix(".0")
