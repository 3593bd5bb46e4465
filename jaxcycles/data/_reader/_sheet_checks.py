"""What calamine does not tell of a workbook: its size before loading, and uncalculated formulas.

It sets memory aside for every cell up to a sheet's last value, and gives a formula that has no
value as an empty cell.
"""

import html
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.parsers import expat

from jaxcycles._errors import InputError
from jaxcycles.data._reader._messages import MAX_BYTES, MAX_CELLS, check_size

Formulas = dict[int, dict[int, str]]
"""Formulas by row and column, counted from 0."""

# Formats alone may fill a sheet with far more than its values do.
_MOST_UNPACKED = 8 * MAX_BYTES
_CHUNK, _LONGEST_CELL = 2**22, 2**16
# A sheet is searched and not parsed, since people format columns down to the millionth row.
_ADDRESS = re.compile(rb"""r=["']([A-Z]+)(\d+)""")
_FILLED_CELL = re.compile(_ADDRESS.pattern + rb"[^>]*+(?<!/)>\s*<[^/]")
# Some programs write each tag with a prefix, as <x:c>.
_FORMULA_TAG = re.compile(rb"f[ >/](?<=[<:]f.)")
_FORMULA_WITHOUT_VALUE = re.compile(
    rb"<(\w+:|)c\b(?P<attributes>[^>]*+)>\s*<\1f\b[^>]*+(?:(?<=/)>|>(?P<text>[^<]*+)</\1f>)\s*"
    rb"(?P<blank><\1v\b[^>]*+(?:(?<=/)>|></\1v>))?\s*</\1c>"
)


def xlsx_sheets(source: str, archive: zipfile.ZipFile) -> dict[str, zipfile.Path]:
    """The XML of each sheet, by title, if the workbook is within the limits."""
    sizes = {part.filename: part.file_size for part in archive.infolist()}
    check_size(source, sum(sizes.values()), "bytes unpacked", _MOST_UNPACKED)
    shared = sum(size for name, size in sizes.items() if "worksheets/" not in name)
    check_size(source, shared, "bytes unpacked", MAX_BYTES)

    def elements(name: str, tag: str) -> list[ElementTree.Element]:
        return ElementTree.fromstring(archive.read(name)).findall(f".//{{*}}{tag}")

    def linked(folder: str, link: ElementTree.Element) -> str:
        return posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")

    links = elements("_rels/.rels", "Relationship")
    (book,) = (linked("", x) for x in links if x.attrib["Type"].endswith("/officeDocument"))
    folder, name = posixpath.split(book)
    links = elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
    paths = {link.attrib["Id"]: zipfile.Path(archive, linked(folder, link)) for link in links}
    return {
        sheet.attrib["name"]: paths[link]
        for sheet in elements(book, "sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and link
    }


def check_xlsx_sheet(source: str, sheet: zipfile.Path) -> Formulas:
    """Refuse a sheet past the limits, and find the formulas that no program has worked out."""
    formulas: Formulas = {}
    values = size = height = width = 0
    for xml in _whole_cells(sheet):
        # A value stands between two tags, v or is. These count cells without an address too.
        found = (xml.count(b"v>") + xml.count(b"is>")) // 2
        has_formulas = _FORMULA_TAG.search(xml)
        if not (found or has_formulas):
            continue
        values, size = values + found, size + len(xml)
        check_size(source, values)
        check_size(source, size, "bytes unpacked", MAX_BYTES)
        if filled := _FILLED_CELL.findall(xml):
            height = max(height, *map(int, {row for _, row in filled}))
            width = max(width, *map(_column_number, {letters for letters, _ in filled}))
        if height * width > MAX_CELLS:
            raise InputError(
                f"{source} is too large: its values reach over {height:,} rows and {width:,} "
                f"columns, and the limit is {MAX_CELLS:,} cells. Delete any stray value far from "
                "the table (Ctrl+End goes there), or keep only the columns and sites that you need."
            )
        for row, column, formula in _uncalculated(source, xml) if has_formulas else ():
            formulas.setdefault(row, {})[column] = formula
    return formulas


def _whole_cells(sheet: zipfile.Path) -> Iterator[bytes]:
    """A sheet's XML in pieces that split no cell."""
    rest = b""
    with sheet.open("rb") as file:
        while more := file.read(_CHUNK):
            xml = rest + more
            tail = max(len(xml) - _LONGEST_CELL, 0)
            end = max(xml.rfind(b"/c>", tail), xml.rfind(b":c>", tail))
            cut = end + 3 if end >= 0 else tail
            yield xml[:cut]
            rest = xml[cut:]


def _uncalculated(source: str, xml: bytes) -> Iterator[tuple[int, int, str]]:
    for cell in _FORMULA_WITHOUT_VALUE.finditer(xml):
        if cell["blank"] and b't="str"' in cell["attributes"]:
            continue  # It was worked out, and came to "".
        if not (address := _ADDRESS.search(cell["attributes"])):
            raise InputError(
                f"{source} has a formula without a value. Open the file in Excel and save it."
            )
        formula = "=" + html.unescape((cell["text"] or b"").decode())
        yield int(address[2]) - 1, _column_number(address[1]) - 1, formula


def _column_number(letters: bytes) -> int:
    """1 for A, and 27 for AA."""
    return sum(26**place * (x - ord("A") + 1) for place, x in enumerate(reversed(letters)))


def check_ods(source: str, archive: zipfile.ZipFile) -> None:
    """Refuse a file past the limits: one cell there may stand for millions."""
    check_size(source, archive.getinfo("content.xml").file_size, "bytes unpacked", MAX_BYTES)
    earlier = row = column = height = width = 0

    def count(tag: str, attributes: dict[str, str]) -> None:
        nonlocal earlier, row, column, height, width
        if tag == "table:table":
            earlier += height * width
            row = height = width = 0
        elif tag == "table:table-row":
            row += int(attributes.get("table:number-rows-repeated", 1))
            column = 0
        elif tag.endswith("table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if any("value" in name or "formula" in name for name in attributes):
                height, width = row, max(width, column)
                check_size(source, earlier + height * width)

    parser = expat.ParserCreate()
    parser.StartElementHandler = count
    with archive.open("content.xml") as content:
        parser.ParseFile(content)
