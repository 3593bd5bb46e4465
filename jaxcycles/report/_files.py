"""Writing the page and its tables, without touching anyone else's file."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles._files import replacing, without_formulas

_MANIFEST, _FORMAT = ".jaxcycles-report.json", 1
_NAMES = (
    *("data", "series", "statistics", "sites", "tests", "models"),
    *("parameters", "derived", "check", "forecast", "left_out"),
)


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
    digests = {name: _digest(content) for name, content in files.items()}
    manifest = json.dumps({"format": _FORMAT, "sha256": digests}, indent=2).encode()
    contents = {page: html.encode(errors="replace"), folder / _MANIFEST: manifest}
    contents |= {folder / name: content for name, content in files.items()}
    # No file is replaced until all are written, so a full disk leaves the earlier report whole.
    with ExitStack() as drafts:
        for path, content in contents.items():
            drafts.enter_context(replacing(path)).write_bytes(content)
    for name in set(_NAMES) - set(tables):
        (folder / f"{name}.csv").unlink(missing_ok=True)


def _written(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _MANIFEST).read_bytes())["sha256"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _as_csv(table: pd.DataFrame) -> bytes:
    # Without the byte-order mark, Excel misreads accents.
    text = without_formulas(table).to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8-sig", errors="replace")
