"""Delimited text: its encoding, its comments and its separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from jaxcycles._errors import InputError
from jaxcycles.data._reader._bulk import with_body
from jaxcycles.data._reader._grid import PREVIEW_ROWS, Header, Row, names_time, to_table
from jaxcycles.data._reader._messages import MAX_CELLS, Notes, check_size, listed, option
from jaxcycles.data._reader._options import Options, each_name
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import has_a_role, is_value
from jaxcycles.data._seasons import time_of_year

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# UTF-32's mark begins with UTF-16's, so it goes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "UTF-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "UTF-16"),
    ((codecs.BOM_UTF8,), "UTF-8"),
)
# A spreadsheet's #N/A is a cell. Excel's "sep=;" and a Markdown fence are not.
_COMMENT = re.compile(r'\s*("?#(?!N/A|DIV/0|VALUE!|REF!|NUM!)|"?sep=.\W*$|```|//|%\s)')
# So many rows are read one by one, to find the header. The rest of a long file goes in bulk.
_HEAD_ROWS = 1000
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_NUMBERED = re.compile(r'\s*"?#\d')


def read_text(source: str, raw: bytes, header: Header, options: Options, notes: Notes) -> Table:
    """The table in a text file."""
    encoding = options.encoding
    if encoding is None:
        raw = _mend_utf8(raw, notes)
        encoding = _detect_encoding(source, raw, notes)
    line_count = _count_lines(source, raw, encoding)

    def lines() -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(raw), encoding)
        return chain([stream.readline().lstrip("\ufeff")], stream)

    opening = list(islice(filter(str.strip, lines()), 5 * PREVIEW_ROWS))
    # Where most lines begin as "#12" does, those are the labels of plots.
    numbered = 2 * sum(bool(_NUMBERED.match(line)) for line in opening) > len(opening)

    def is_comment(line: str) -> bool:
        return bool(_COMMENT.match(line)) and not (numbered and _NUMBERED.match(line))

    sample = [line for line in opening if not is_comment(line)][:PREVIEW_ROWS]
    separator = _detect_separator(source, sample, options.decimal)
    cell_count = line_count
    if separator != " ":
        cell_count += raw.count(separator.encode())
    elif sample:
        cell_count *= len(sample[len(sample) // 2].split(maxsplit=MAX_CELLS))
    bulky = line_count > 2 * _HEAD_ROWS and separator != " " and _is_bytewise(encoding)
    if not (bulky and options.count_rows):
        check_size(source, cell_count)
    preview = list(_rows(source, sample, separator, cut_short=True))
    notes.sentences.insert(
        0, f"Read {source} as {encoding} text, separated by {_SEPARATORS[separator]}."
    )
    comments: list[tuple[int, str]] = []

    def uncommented() -> Iterator[str]:
        for number, line in enumerate(lines(), 1):
            if not is_comment(line):
                yield line
            elif number == header.line:
                yield line.lstrip("#%/ ")
            else:
                comments.append((number, line))
                yield ""

    rows = _rows(source, uncommented(), separator)
    first = list(islice(rows, 1))
    if first and comments and header.line is None and header.find(preview) is None:
        first = _commented_header(source, comments, first[0], separator, header) + first
    first += islice(rows, max(_HEAD_ROWS, header.line or 0))
    table = None
    if bulky:
        of_head = Notes()
        head = to_table(source, first, header, of_head, separator)
        needed = _columns_of_a_log(head, options) if options.count_rows else None
        check_size(source, cell_count if needed is None else line_count * len(needed))
        if (table := with_body(head, raw, encoding, needed)) is not None:
            notes.sentences += of_head.sentences
            notes.cautions += of_head.cautions
    if table is None:
        check_size(source, cell_count)
        table = to_table(source, chain(first, rows), header, notes, separator)
    if skipped := [number for number, _ in comments if number != first[0][0]]:
        notes.add(f"Comment lines were skipped: {listed(skipped, most=5)}.")
    return table


def _is_bytewise(encoding: str) -> bool:
    """Whether a byte that looks like a separator, a quote or a line's end always is one."""
    return codecs.lookup(encoding).name.startswith(("utf-8", "cp125", "iso8859", "ascii"))


def _columns_of_a_log(head: Table, options: Options) -> list[int] | None:
    """The columns that counting rows can use, if there is a time among them."""
    named = [*options.columns, *options.where, *each_name(options.species)]
    if not all(map(head.has, named)) or not (options.time or names_time(head.names)):
        return None
    given = {head.find(name) for name in named}

    def may_matter(column: int) -> bool:
        texts = head.distinct(column)[1]
        seasonal = any(time_of_year(text) is not None for text in texts[:20])
        return seasonal or has_a_role(head.names[column])

    return [at for at in range(len(head.names)) if at in given or may_matter(at)]


def _commented_header(
    source: str, comments: list[tuple[int, str]], first: Row, separator: str, header: Header
) -> list[Row]:
    """The comment over the first record, if it is a header as NumPy's `savetxt` writes one."""
    number, line = comments[-1]
    for _, cells in _rows(source, [line.lstrip("#%/ ")], separator):
        if len(cells) == len(first[1]) and (names_time(cells) or header.hits(cells)):
            return [(number, cells)]
    return []


def _mend_utf8(raw: bytes, notes: Notes) -> bytes:
    """UTF-8 into which a few Western bytes were pasted, as UTF-8 throughout."""
    if b"\0" in raw or _decodes(raw, "UTF-8"):
        return raw
    text = raw.decode(errors="surrogateescape")
    mended, strays = _STRAY_BYTE.subn(lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    if len(raw) - len(text) < 2 * strays and not raw.startswith(codecs.BOM_UTF8):
        return raw
    notes.add(f"Bytes that are not UTF-8 ({strays}) were read as Latin-1.")
    return mended.encode()


def _detect_encoding(source: str, raw: bytes, notes: Notes) -> str:
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return encoding
    opening = raw[:4096]
    even, odd = opening[::2].count(0), opening[1::2].count(0)
    if max(even, odd) > len(opening) / 4 > 4 * min(even, odd):
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    if b"\0" in raw or raw.startswith(b"%PDF"):
        raise InputError(f"{source} is not text, a workbook or an R file. Save the table as CSV.")
    if _decodes(raw, "UTF-8"):
        return "UTF-8"
    guess = "Windows-1252" if _decodes(raw, "Windows-1252") else "Latin-1"
    # Western accents stand among ASCII letters; detectors misjudge the few that a table has.
    western = not re.search(rb"[\x80-\xff]{4}", raw)
    if not western:
        import charset_normalizer

        best = charset_normalizer.from_bytes(raw).best()
        guess = best.encoding if best else guess
    tell = notes.add if western else notes.warn
    tell(f"The encoding, {guess}, is a guess: if names look wrong, pass {option('encoding')}.")
    return guess


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _count_lines(source: str, raw: bytes, encoding: str) -> int:
    """Count the lines, which also shows that all of the text decodes."""
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f'Unknown encoding "{encoding}". Try utf-8, cp1252 or utf-16.') from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{source}, line {line}: this is not {encoding} text. Save the file as UTF-8, or "
            f"name its encoding with {option('encoding')}."
        ) from None
    return text.count("\n") or text.count("\r")


def _detect_separator(source: str, sample: list[str], decimal: str | None) -> str:
    """The separator that leaves the most cells looking like numbers."""
    records = [line[:10_000] for line in sample if re.search(r"\d", line)] or sample

    def score(separator: str) -> int:
        rows = [cells for line in records for _, cells in _rows(source, [line], separator)]
        if 3 * sum(len(cells) > 1 for cells in rows) < max(len(rows), 1):
            return -1
        # A comma at the edge of a cell is a separator that was missed.
        missed = sum("," in (cell[:1], cell[-1:]) for cells in rows for cell in cells)
        return max(0, sum(is_value(cell) for cells in rows for cell in cells) - missed)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    if decimal == "," and not any('"' in line for line in records):
        scores[","] = -1
    # Names such as "plot 1" hold spaces, so spaces never win over tabs or semicolons.
    if max(scores["\t"], scores[";"], scores["|"]) > 0:
        scores[" "] = -1
    # Nor over commas that part every line alike, the header too, as in "2 Mar 2020,14".
    commas = {line.count(",") for line in sample}
    if scores[","] > 0 and len(commas) == 1 and names_time(sample[0].split(",")):
        scores[" "] = -1
    return max(scores, key=scores.__getitem__)


def _rows(
    source: str, lines: Iterable[str], separator: str, cut_short: bool = False
) -> Iterator[Row]:
    """The rows that are not empty. A sample that was `cut_short` may end inside a quote."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and not cut_short and _swallows_rows(cells, separator):
                raise csv.Error
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if not cut_short:
            raise InputError(
                f"{source}, line {line}: a cell runs on and on. Look for a quote that is opened "
                "and not closed."
            ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds records, as it does after a stray quote."""
    inner = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(row) >= len(cells) and sum(map(is_value, row)) > 1 for row in inner)
