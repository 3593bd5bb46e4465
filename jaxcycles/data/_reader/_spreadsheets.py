"""The cells of .xlsx, .ods and .xls files, which calamine reads. No formula or macro is run."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import chain, repeat
from typing import Any
from xml.parsers import expat

from python_calamine import CalamineError, CalamineSheet, CellError, SheetTypeEnum, load_workbook

from jaxcycles._errors import InputError
from jaxcycles.data._reader._grid import Header
from jaxcycles.data._reader._messages import EARLY_DATES, Notes, quoted
from jaxcycles.data._reader._sheet_checks import Formulas, check_ods, check_xlsx_sheet, xlsx_sheets
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import DATE_LIKE, TIME_ALONE
from jaxcycles.data._reader._workbook import Sheets, read_sheet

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
        table = read_sheet(source, _sheets(source, raw), header, sheet, notes)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} is damaged or locked, or is not an .xlsx, .xls or .ods workbook. Save it as "
            ".xlsx or CSV."
        ) from error
    # Among columns headed by dates, such a one would be passed over.
    timed = next(filter(TIME_ALONE.fullmatch, table.names), None)
    if timed and any(map(DATE_LIKE.fullmatch, table.names)):
        raise InputError(f"{table.source}: the heading {quoted(timed)} is no date. {EARLY_DATES}")
    return table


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

    def rows(title: str) -> Iterator[list[Any]]:
        return _rows(*load(title))

    titles = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    return {title: partial(rows, title) for title in titles}


def _rows(sheet: CalamineSheet, formulas: Formulas) -> Iterator[list[Any]]:
    """The values from cell A1 on. A formula without a value stands as text, to be refused."""
    # calamine begins at the first row, but at the first column that has a value.
    margin = [""] * (sheet.start or (0, 0))[1]
    height = max((sheet.end or (-1, -1))[0], max(formulas, default=-1)) + 1
    values = chain(sheet.iter_rows(preserve_errors=True), repeat([]))
    for row, cells in zip(range(height), values, strict=False):
        shown = margin + [x.value if isinstance(x, CellError) else x for x in cells]
        for column, formula in formulas.get(row, {}).items():
            shown += [""] * (column + 1 - len(shown))
            shown[column] = formula
        yield shown
