"""Files that hold several tables: finding the one to read."""

from collections.abc import Callable, Collection, Sequence

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.data._reader._advice import Fix, Unsettled
from jaxcycles.data._reader._grid import (
    Header,
    names_time,
    times_across,
)
from jaxcycles.data._reader._messages import listed, option, quoted
from jaxcycles.data._reader._vocabulary import fold

Rank = tuple[bool, int, bool]
"""Whether a table has numbers, how many of the wanted columns, and whether it has times."""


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
