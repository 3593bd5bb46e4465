"""`where`: the rows to keep, and the rows of other species, which show that a census was made."""

import difflib
from collections.abc import Mapping

import numpy as np

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._columns import find_all
from jaxcycles.data._reader._messages import Notes, quoted
from jaxcycles.data._reader._options import Options, each_name
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import is_called, mentions, tidy

Filters = Mapping[str, object]

_VALUES_SHOWN = 50


def matching_rows(table: Table, where: Filters) -> np.ndarray:
    """The rows in which each column of `where` has the value, or one of the values, given."""
    rows = np.ones(len(table), bool)
    for name, wanted in where.items():
        codes, texts = table.distinct(table.find(name))
        folded = np.array([tidy(text).casefold() for text in texts], dtype=object)
        values = each_name(wanted)
        if not values:
            raise InputError(f"where gives no value for {quoted(name)}.")
        for value in values:
            if tidy(value).casefold() not in folded:
                raise unknown_value(value, texts, f"in column {quoted(name)}")
        rows &= np.isin(folded, [tidy(value).casefold() for value in values])[codes]
    return rows


def unknown_value(value: str, known: list[str], place: str, kind: str = "value") -> InputError:
    """The error that lists the first of the `known` values, and the nearest of them all."""
    by_folded = {text.casefold(): text for text in known if text}
    nearest = [by_folded[x] for x in difflib.get_close_matches(value.casefold(), by_folded, n=1)]
    shown = list(by_folded.values())[:_VALUES_SHOWN]
    if len(by_folded) > len(shown):
        place += f", which has {len(by_folded):,}"
    return unknown_name(kind, value, shown + nearest, place)


def filter_rows(table: Table, where: Filters, notes: Notes) -> Table:
    """The table of the `matching_rows`."""
    for name, wanted in where.items():
        rows = matching_rows(table, {name: wanted})
        values = " or ".join(each_name(wanted))
        notes.add(f"Kept the {rows.sum()} rows where {quoted(name)} is {values}.")
        table = table.keep(rows)
    return table


def names_group(table: Table, name: str, options: Options) -> bool:
    """Whether a column says what kind of animal a row is about."""
    return name == options.species or mentions(table.name(table.find(name)), vocabulary.GROUP)


def split(table: Table, options: Options) -> tuple[Filters, Filters]:
    """The filters that pick a part of the survey, and those that pick a part of each catch."""
    taken = {column for names in options.named.values() for column in find_all(table, names)}
    places = vocabulary.SITE | vocabulary.SEASON | vocabulary.YEAR | vocabulary.DATE
    free = [
        name
        for name in options.where
        if table.find(name) not in taken and not is_called(table.name(table.find(name)), places)
    ]
    of_catch = [name for name in free if names_group(table, name, options)]
    if not of_catch and (options.absent is not None or not options.count_rows):
        of_catch = free
    return (
        {name: x for name, x in options.where.items() if name not in of_catch},
        {name: options.where[name] for name in of_catch},
    )
