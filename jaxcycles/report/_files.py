"""Writing the page and its tables, without touching anyone else's file."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcycles._errors import InputError

_MANIFEST, _FORMAT = ".jaxcycles-report.json", 1
_NAMES = (
    *("data", "series", "statistics", "sites", "tests", "models"),
    *("parameters", "derived", "check", "forecast", "left_out"),
)
# Where a spreadsheet could start a cell, whichever separator it expects, and find a formula.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def tables_folder(page: Path) -> Path:
    """Where the tables of this page go."""
    return page.with_name(f"{page.stem}_tables")


def check_paths(page: Path, source: Path | None = None) -> None:
    """Refuse to write over `source`, or over any table that a report did not leave as it is."""
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f'Cannot write the report to "{page}": end its name in .html.')
    if page.is_dir() or not page.parent.is_dir():
        why = "it is a folder" if page.is_dir() else f'there is no folder "{page.parent}"'
        raise InputError(f'Cannot write "{page}": {why}.')
    folder = tables_folder(page)
    if folder.exists() and not folder.is_dir():
        raise InputError(f'The tables go in a folder "{folder}", and that is a file. Rename one.')
    existing = [path for name in _NAMES if (path := folder / f"{name}.csv").exists()]
    for path in [page, *existing]:
        if source and path.exists() and path.samefile(source):
            raise InputError(f'The report would replace its data, "{path}". Give it another name.')
    ours = _written(folder)
    for path in existing:
        if not path.is_file() or ours.get(path.name) != _digest(path.read_bytes()):
            raise InputError(
                f'The report would replace "{path}", which has been edited or is not from a '
                "report. Move that file, or give the report another name."
            )


def write(page: Path, html: str, tables: Mapping[str, pd.DataFrame]) -> None:
    """Save a page that has passed `check_paths`. An earlier report's tables go."""
    folder = tables_folder(page)
    files = {f"{name}.csv": _as_csv(table) for name, table in tables.items()}
    folder.mkdir(exist_ok=True)
    for name in _NAMES:
        (folder / f"{name}.csv").unlink(missing_ok=True)
    digests = {name: _digest(content) for name, content in files.items()}
    (folder / _MANIFEST).write_text(json.dumps({"format": _FORMAT, "sha256": digests}, indent=2))
    for name, content in files.items():
        (folder / name).write_bytes(content)
    page.write_bytes(html.encode(errors="replace"))


def _written(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _MANIFEST).read_bytes())["sha256"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _as_csv(table: pd.DataFrame) -> bytes:
    safe = table.rename(columns=_as_text)
    for column in safe.select_dtypes(exclude="number"):
        safe[column] = safe[column].map(_as_text)
    # Without the byte-order mark, Excel misreads accents.
    text = safe.to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8-sig", errors="replace")


def _as_text(value: Any) -> Any:
    """An apostrophe before what a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
