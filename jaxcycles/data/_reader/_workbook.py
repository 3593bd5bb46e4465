"""Excel workbooks: finding the sheet, and its cells."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.data._reader._grid import (
    PREVIEW_ROWS,
    Header,
    Row,
    names_time,
    to_table,
    years_across,
)
from jaxcycles.data._reader._messages import MAX_BYTES, Notes, check_size, listed, option, quoted
from jaxcycles.data._reader._numbers import unmistakable
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import fold, is_value

# A formula that no spreadsheet program has worked out, as scripts write them, has no value.
_UNCALCULATED = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError, TypeError)


def read_workbook(
    source: str, raw: bytes, header: Header, sheet: str | None, notes: Notes
) -> Table:
    """The table on the sheet that is named, or on the only one that fits."""
    import openpyxl

    def load(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)

    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            uncalculated = _inspect(source, raw)
            sheets = {each.title: each for each in load(values=True).worksheets}
            title = _choose(source, sheets, header, sheet)
            notes.add(f"Read {source}, sheet {quoted(title)}.")
            rows = _rows(sheets[title], load(values=False)[title] if uncalculated else None)
            return to_table(f"{source}, sheet {quoted(title)}", rows, header, notes)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} is damaged, or is not an .xlsx workbook. Save the table as .xlsx or CSV."
        ) from error


def _inspect(source: str, raw: bytes) -> bool:
    """Check the size without parsing, and say whether any formula lacks its value."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        check_size(source, sum(part.file_size for part in parts), "bytes unpacked", MAX_BYTES)
        cells, uncalculated = 0, False
        for part in parts:
            if "worksheets/" in part.filename:
                xml = archive.read(part)
                cells += xml.count(b"<c ")
                check_size(source, cells)
                uncalculated |= b"<f" in xml and bool(_UNCALCULATED.search(xml))
    return uncalculated


def _choose(source: str, sheets: dict[str, Any], header: Header, named: str | None) -> str:
    if named is not None:
        wanted = fold(str(named))
        matches = [title for title in sheets if fold(title) == wanted]
        if not matches and not wanted.isdigit():
            matches = [title for title in sheets if wanted in fold(title)]
        if named not in sheets and len(matches) != 1:
            raise unknown_name("sheet", named, sheets, f"in {source}")
        return named if named in sheets else matches[0]
    ranks = {title: _rank(sheet, header) for title, sheet in sheets.items()}
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) == 1:
        return best[0]
    has_numbers, hits, _ = ranks[best[0]]
    if not has_numbers:
        raise InputError(f"{source} has no sheet with a table of numbers.")
    problem = "has several sheets that could hold the data"
    if hits < len(header.wanted):
        problem = f"has no sheet with the columns {listed(map(quoted, header.wanted))}"
    raise InputError(
        f"{source} {problem}. Name the sheet with {option('sheet')}: "
        f"{listed(map(quoted, best), most=20)}."
    )


def _rank(sheet: Any, header: Header) -> tuple[bool, int, bool]:
    """Whether a sheet has numbers, how many of the wanted columns, and whether it has times."""
    rows = list(islice(_rows(sheet), PREVIEW_ROWS))
    at = header.find(rows)
    names = [] if at is None else rows[at][1]
    has_numbers = any(sum(map(is_value, cells)) > (at is None) for _, cells in rows[at or 0 :])
    return has_numbers, header.hits(names), names_time(names) or years_across(names)


def _rows(sheet: Any, formulas: Any = None) -> Iterator[Row]:
    """The rows that are not empty. A formula without a value stays as text, to be refused."""
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows = sheet.iter_rows(values_only=True)
    if formulas is not None:
        formulas.reset_dimensions()
        rows = (
            [formula if value is None else value for value, formula in zip(*pair, strict=True)]
            for pair in zip(rows, formulas.iter_rows(values_only=True), strict=True)
        )
    for number, values in enumerate(rows, 1):
        cells = [
            unmistakable(x) if isinstance(x, float) else "" if x is None else str(x) for x in values
        ]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield number, cells
