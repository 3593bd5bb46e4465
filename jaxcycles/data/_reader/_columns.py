"""Which column is which. A role is guessed only where one column fits it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._grid import years_across
from jaxcycles.data._reader._messages import option
from jaxcycles.data._reader._numbers import Numbers
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import DATE_LIKE, as_year, is_called, mentions
from jaxcycles.data._seasons import season_words, time_of_year, words

Names = str | Sequence[str] | Mapping[str, str] | None
"""One column, several, or several by the labels to give them."""


def each_name(names: Names) -> list[str]:
    """The columns that an option names."""
    if names is None:
        return []
    if isinstance(names, Mapping):
        return [str(name) for name in names.values()]
    return (
        [str(name) for name in names]
        if np.iterable(names) and not isinstance(names, str)
        else [str(names)]
    )


def find_all(table: Table, names: Names) -> dict[int, str | None]:
    """The columns named, with any labels. "a,b" and "June=n" are as typed in a shell."""
    labels = [str(label) for label in names] if isinstance(names, Mapping) else None
    found: dict[int, str | None] = {}
    for at, name in enumerate(each_name(names)):
        whole = table.has(name) and ("," not in name or "," in table.name(table.find(name)))
        for part in [name] if whole or labels else name.split(","):
            label, _, heading = ("", "", part) if table.has(part) else part.rpartition("=")
            column = table.find(heading)
            if column in found:
                raise InputError(f'The column "{table.name(column)}" is named twice.')
            found[column] = labels[at] if labels else label.strip() or None
    return found


@dataclass
class Guesser:
    """Finds the columns that the user did not name, among those that have no role yet."""

    table: Table
    numbers: Numbers
    taken: set[int]

    def _free(self) -> list[int]:
        return [column for column in range(len(self.table.names)) if column not in self.taken]

    def called(self, names: frozenset[str]) -> list[int]:
        """The free columns that have one of these names, and are not empty."""
        named = [column for column in self._free() if is_called(self.table.names[column], names)]
        return [column for column in named if self._values(column)]

    def _values(self, column: int) -> list[str]:
        return [cell for cell in self.table.sample(column) if not self.numbers.is_missing(cell)]

    def _only(self, role: str, candidates: list[int], advice: str = "") -> int:
        if len(candidates) == 1:
            return candidates[0]
        problem = "several columns could be" if candidates else "no column looks like"
        raise InputError(
            f"{self.table.source}: {problem} the {role}. Name it with {option(role)}. "
            f"{'The candidates are' if candidates else 'The columns are'} "
            f"{self.table.list_names(candidates or range(len(self.table.names)))}.{advice}"
        )

    def year_columns(self) -> list[int]:
        """The columns of a table that has one for each year."""
        names = self.table.names
        if self.called(vocabulary.YEAR) or not years_across([name for name in names if name]):
            return []
        return [column for column in self._free() if as_year(names[column])]

    def time(self) -> int:
        def holds_times(column: int) -> bool:
            cells = self._values(column)
            times = sum(bool(as_year(x.partition(".")[0]) or DATE_LIKE.fullmatch(x)) for x in cells)
            return times > 0.8 * len(cells)

        named = self.called(vocabulary.YEAR) or self.called(vocabulary.DATE)
        if len(named) > 1:
            named = list(filter(holds_times, named)) or named
        return self._only("time", named or list(filter(holds_times, self._free())))

    def season(self) -> int | None:
        def holds_seasons(column: int) -> bool:
            cells = set(self._values(column))
            plain = all(season_words(cell) == words(cell) for cell in cells)
            return len(cells) > 1 and plain and None not in map(time_of_year, cells)

        named = self.called(vocabulary.SEASON - vocabulary.MONTH) or self.called(vocabulary.MONTH)
        texts = [column for column in self._free() if self.table.columns[column].dtype.kind != "f"]
        candidates = named or list(filter(holds_seasons, texts))
        return self._only("season", candidates) if candidates else None

    def measurements(self) -> list[int]:
        """The free columns of numbers that are not labels, times or row numbers."""
        labels = vocabulary.SITE | vocabulary.SEASON | vocabulary.YEAR | vocabulary.DATE - {"t"}
        labels |= vocabulary.ROW_NUMBER | vocabulary.EFFORT | {"day"}

        def numbers_rows(column: int) -> bool:
            name = self.table.names[column]
            if column or not (name in ("", "X") or name.startswith("Unnamed")):
                return False
            cells = self.table.distinct(column)[1]
            return len(cells) == len(self.table) and any(self.table.names[1:])

        return [
            column
            for column in self._free()
            if not is_called(self.table.names[column], labels)
            and self.numbers.looks_numeric(self.table, column)
            and not numbers_rows(column)
        ]

    def abundance(self, wide: str | None, excluded: set[int]) -> list[int]:
        """One column, or those of a wide table whose headings all name seasons or all sites."""
        names = self.table.names
        candidates = [column for column in self.measurements() if column not in excluded]
        seasonal = [column for column in candidates if time_of_year(names[column]) is not None]
        if wide and candidates:
            return seasonal if wide == "seasons" and seasonal else candidates
        parts = [
            column for column in candidates if not is_called(names[column], vocabulary.SUMMARY)
        ]
        stems = {tuple(x for x in words(names[k]) if not season_words(x)) for k in seasonal}
        if len(parts) > 1 and parts == seasonal and len(stems) == 1:
            return candidates
        if len(parts) > 1 and all(mentions(names[column], vocabulary.SITE) for column in parts):
            return candidates
        named = [column for column in candidates if mentions(names[column], vocabulary.ABUNDANCE)]
        if len(named) == 1 and is_called(names[named[0]], vocabulary.ABUNDANCE):
            return named
        advice = f" If each is a site, pass {option('wide', 'sites')}." if candidates else ""
        return [self._only("abundance", candidates, advice)]

    def site(self, census: np.ndarray) -> int | None:
        """The column of sites. `census` numbers each row's time and season."""

        def tells_apart(column: int) -> bool:
            codes, labels = self.table.distinct(column)
            return pd.Index(census * len(labels) + codes).is_unique

        def varies(column: int) -> bool:
            return len(self.table.distinct(column)[1]) > 1

        named = self.called(vocabulary.SITE)
        varied = list(filter(varies, named))
        if varied:
            if len(varied) > 1:
                varied = list(filter(tells_apart, varied)) or varied
            return self._only("site", varied)
        # A few records entered twice are duplicates, not a sign of sites.
        if 3 * len(np.unique(census)) > 2 * len(census):
            return named[0] if len(named) == 1 else None
        candidates = [
            column
            for column in self._free()
            if not self.numbers.looks_numeric(self.table, column)
            and not mentions(self.table.names[column], vocabulary.GROUP)
            # A site comes back year after year; a remark or a sample's code does not.
            and 2 * len(self.table.distinct(column)[1]) <= len(self.table)
            and tells_apart(column)
        ]
        return self._only("site", candidates) if candidates else None
