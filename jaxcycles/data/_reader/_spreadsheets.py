"""The cells of .xlsx, .ods and .xls files. No formula or macro is run."""

import io
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO, Any
from xml.parsers import expat

from jaxcycles._errors import InputError
from jaxcycles.data._reader._grid import Header
from jaxcycles.data._reader._messages import MAX_BYTES, Notes, check_size
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._workbook import Sheets, read_sheet

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# A formula that no spreadsheet program has worked out, as scripts write them, has no value.
_UNCALCULATED = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
# A cell or a row that has only a format. Each has its address, so that the others keep theirs.
_EMPTY_CELL = re.compile(rb'<c r="[^>]*(?:/>|></c>)')
_EMPTY_ROW = re.compile(rb'<row r="[^>]*(?:/>|></row>)')
_UNADDRESSED = re.compile(rb'<(?:c|row)(?:>| (?!r="))')
_CHUNK = 2**22
# Formats alone may fill a sheet with far more than its values do.
_MOST_UNPACKED = 8 * MAX_BYTES
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, expat.ExpatError, EOFError, OSError),
    *(LookupError, SyntaxError, ValueError, TypeError, AssertionError, RuntimeError, OverflowError),
)


def read_spreadsheet(
    source: str, raw: bytes, header: Header, sheet: str | None, notes: Notes
) -> Table:
    """The table in a workbook of any of the three kinds."""
    with _refusing_damage(source, *_DAMAGE), warnings.catch_warnings():
        # openpyxl warns of styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        if raw.startswith(OLD_EXCEL):
            sheets = _xls_sheets(source, raw)
        else:
            archive = zipfile.ZipFile(io.BytesIO(raw))
            is_ods = "content.xml" in archive.namelist()
            sheets = _ods_sheets(source, raw, archive) if is_ods else _xlsx_sheets(source, archive)
        return read_sheet(source, sheets, header, sheet, notes)


@contextmanager
def _refusing_damage(source: str, *errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(
            f"{source} is damaged or locked, or is not an .xlsx, .xls or .ods workbook. Save it as "
            ".xlsx or CSV."
        ) from error


def _xlsx_sheets(source: str, archive: zipfile.ZipFile) -> Sheets:
    import openpyxl

    slim, uncalculated = _without_empty_cells(source, archive)
    books = [
        openpyxl.load_workbook(io.BytesIO(slim), read_only=True, data_only=values)
        for values in [True, False][: 1 + uncalculated]
    ]

    def rows(title: str) -> Iterator[Sequence[Any]]:
        for book in books:
            # The size that a sheet declares is often wrong.
            book[title].reset_dimensions()
        versions = (book[title].iter_rows(values_only=True) for book in books)
        for values, *formulas in zip(*versions, strict=True):
            # A formula without a value stays as text, to be refused.
            pairs = zip(values, *formulas, strict=True)
            yield [typed if x is None else x for x, typed in pairs] if formulas else values

    return {sheet.title: partial(rows, sheet.title) for sheet in books[0].worksheets}


def _without_empty_cells(source: str, archive: zipfile.ZipFile) -> tuple[bytes, bool]:
    """The workbook less its cells that have only a format, and whether a formula lacks its value.

    openpyxl would take a minute over a column that is formatted to the sheet's last row.
    """
    unpacked = sum(part.file_size for part in archive.infolist())
    check_size(source, unpacked, "bytes unpacked", _MOST_UNPACKED)
    slim, size, cells, uncalculated = io.BytesIO(), 0, 0, False
    with zipfile.ZipFile(slim, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            is_sheet = "worksheets/" in name
            with archive.open(name) as part, copy.open(name, "w") as written:
                for xml in (
                    _filled_rows(part) if is_sheet else iter(partial(part.read, _CHUNK), b"")
                ):
                    size, cells = size + len(xml), cells + is_sheet * xml.count(b"<c ")
                    check_size(source, size, "bytes unpacked", MAX_BYTES)
                    check_size(source, cells)
                    uncalculated |= is_sheet and b"<f" in xml and bool(_UNCALCULATED.search(xml))
                    written.write(xml)
    return slim.getvalue(), uncalculated


def _filled_rows(sheet: IO[bytes]) -> Iterator[bytes]:
    """A sheet's XML in pieces that each begin with a row, without the empty cells and rows."""
    rest, addressed = b"", True
    while True:
        more = sheet.read(_CHUNK)
        xml = rest + more
        cut = at if more and (at := xml.rfind(b"<row ")) > 0 else len(xml)
        xml, rest = xml[:cut], xml[cut:]
        only_rows = xml.startswith(b'<row r="') and b"</sheetData>" not in xml
        if only_rows and addressed and not any(tag in xml for tag in (b"<v", b"<is", b"<f")):
            continue
        addressed = addressed and not _UNADDRESSED.search(xml)
        yield _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", xml)) if addressed else xml
        if not more:
            return


def _ods_sheets(source: str, raw: bytes, archive: zipfile.ZipFile) -> Sheets:
    import python_calamine

    check_size(source, archive.getinfo("content.xml").file_size, "bytes unpacked", MAX_BYTES)
    with archive.open("content.xml") as content:
        _OdsExtent(source).check(content)
    with _refusing_damage(source, python_calamine.CalamineError):
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [book.get_sheet_by_name(x, load_merged_cells=False) for x in book.sheet_names]
        return {sheet.name: partial(sheet.to_python, skip_empty_area=False) for sheet in sheets}


class _OdsExtent:
    """Refuses a file past the limit before it is loaded: one cell there may stand for millions."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.earlier = self.row = self.column = self.height = self.width = 0

    def check(self, content: IO[bytes]) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._count
        parser.ParseFile(content)

    def _count(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.earlier += self.height * self.width
            self.row = self.height = self.width = 0
        elif tag == "table:table-row":
            self.row += int(attributes.get("table:number-rows-repeated", 1))
            self.column = 0
        elif tag.endswith("table-cell"):
            self.column += int(attributes.get("table:number-columns-repeated", 1))
            if any("value" in name or "formula" in name for name in attributes):
                self.height, self.width = self.row, max(self.width, self.column)
                check_size(self.source, self.earlier + self.height * self.width)


def _xls_sheets(source: str, raw: bytes) -> Sheets:
    import xlrd

    with _refusing_damage(source, xlrd.XLRDError, xlrd.compdoc.CompDocError, AttributeError):
        book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)
    check_size(source, sum(x.row_len(row) for x in book.sheets() for row in range(x.nrows)))

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
