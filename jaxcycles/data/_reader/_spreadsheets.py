"""The cells of .xlsx, .ods and .xls files, which calamine reads. No formula or macro is run."""

import io
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain, islice, repeat
from xml.parsers import expat

from python_calamine import CalamineError, CalamineSheet, CellError, SheetTypeEnum, load_workbook

from jaxcycles._errors import InputError
from jaxcycles.data._reader._grid import PREVIEW_ROWS, Header, Row, to_table
from jaxcycles.data._reader._messages import EARLY_DATES, Notes, quoted
from jaxcycles.data._reader._numbers import unmistakable
from jaxcycles.data._reader._sheet_checks import Formulas, check_ods, check_xlsx_sheet, xlsx_sheets
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._table_choice import Rank, choose, rank_headings
from jaxcycles.data._reader._vocabulary import DATE_LIKE, TIME_ALONE, is_value

Sheets = Mapping[str, Callable[[], Iterator[Row]]]
"""For each title, a function that gives the sheet's rows."""

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_DAMAGE = (
    *(CalamineError, zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, OSError),
    *(LookupError, SyntaxError, ValueError, RuntimeError, OverflowError),
)


def read_spreadsheet(
    source: str, raw: bytes, header: Header, sheet: str | None, notes: Notes
) -> Table:
    """The table in a workbook of any of the three kinds."""
    try:
        table = _chosen_table(source, _sheets(source, raw), header, sheet, notes)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} is damaged or locked, or is not an .xlsx, .xls or .ods workbook. Save it as "
            ".xlsx or CSV."
        ) from error
    # Among columns headed by dates, one that has lost its day would be passed over.
    timed = next(filter(TIME_ALONE.fullmatch, table.names), None)
    if timed and any(map(DATE_LIKE.fullmatch, table.names)):
        raise InputError(f"{table.source}: the heading {quoted(timed)} is no date. {EARLY_DATES}")
    return table


def _chosen_table(
    source: str, sheets: Sheets, header: Header, named: str | None, notes: Notes
) -> Table:
    """The table on the sheet that is named, or on the only one that fits."""

    def rank(title: str) -> Rank:
        rows = list(islice(sheets[title](), PREVIEW_ROWS))
        at = header.find(rows)
        has_numbers = any(sum(map(is_value, cells)) > (at is None) for _, cells in rows[at or 0 :])
        return has_numbers, *rank_headings([] if at is None else rows[at][1], header)

    title = choose(source, "sheet", sheets, rank, header, named)
    notes.add(f"Read {source}, sheet {quoted(title)}.")
    return to_table(f"{source}, sheet {quoted(title)}", sheets[title](), header, notes)


def _sheets(source: str, raw: bytes) -> Sheets:
    xml: dict[str, zipfile.Path] = {}
    if raw.startswith(ZIP):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if "content.xml" in archive.namelist():
            check_ods(source, archive)
        else:
            xml = xlsx_sheets(source, archive)
    book = load_workbook(io.BytesIO(raw))

    # The limit is on each sheet, so only one is kept.
    @lru_cache(maxsize=1)
    def load(title: str) -> tuple[CalamineSheet, Formulas]:
        formulas = check_xlsx_sheet(f"{source}, sheet {quoted(title)}", xml[title]) if xml else {}
        return book.get_sheet_by_name(title, load_merged_cells=False), formulas

    def rows(title: str) -> Iterator[Row]:
        return _rows(*load(title))

    titles = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    return {title: partial(rows, title) for title in titles}


def _rows(sheet: CalamineSheet, formulas: Formulas) -> Iterator[Row]:
    """The rows that are not empty, as text. A formula without a value is shown, to be refused."""
    # calamine begins at the first row, but at the first column that has a value.
    margin = [""] * (sheet.start or (0, 0))[1]
    # It may end above the last formula.
    below = repeat((), max(formulas, default=-1) + 1)
    rows: Iterator[Sequence[object]] = chain(sheet.iter_rows(preserve_errors=True), below)
    for row, values in enumerate(rows):
        cells = margin + [_as_text(value) for value in values]
        for column, formula in formulas.get(row, {}).items():
            cells += [""] * (column + 1 - len(cells))
            cells[column] = formula
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield row + 1, cells


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return unmistakable(value).removesuffix(".0")
    return value.value if isinstance(value, CellError) else str(value)
