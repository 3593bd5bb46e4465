"""A table from whatever was passed: a path, an open file, a data frame or an array."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.data._reader._grid import Header
from jaxcycles.data._reader._messages import MAX_BYTES, Notes, check_size
from jaxcycles.data._reader._table import TEXT, Table
from jaxcycles.data._reader._text import read_text
from jaxcycles.data._reader._vocabulary import tidy
from jaxcycles.data._reader._workbook import read_workbook

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or callable(getattr(type(source), "read", None))


def read_file(
    source: Any,
    header: Header,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    notes: Notes,
) -> Table:
    """The table in a file, whose kind is told from its content and not from its name."""
    if isinstance(source, str | os.PathLike):
        name, raw = Path(source).name, _read_path(os.fspath(source))
    else:
        name, raw = Path(str(getattr(source, "name", "the file"))).name, source.read(MAX_BYTES + 1)
    if isinstance(raw, str):
        raw, encoding = raw.encode(errors="replace"), "UTF-8"
    check_size(name, len(raw), "bytes", MAX_BYTES)
    if raw.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or a locked Excel file. Save it as .xlsx or CSV.")
    if raw.startswith(_ZIP):
        return read_workbook(name, raw, header, sheet, notes)
    if sheet is not None:
        raise InputError(f'{name} is text, not a workbook, so it has no sheet "{sheet}".')
    return read_text(name, raw, header, encoding, decimal, notes)


def _read_path(name: str) -> bytes:
    if "://" in name:
        raise InputError(f'"{name}" is an address. Download the file, and give its path.')
    path = Path(name).expanduser()
    try:
        if path.is_dir():
            raise InputError(f'"{name}" is a folder. Name a file in it.')
        check_size(path.name, path.stat().st_size, "bytes", MAX_BYTES)
        with path.open("rb") as file:
            return file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f'There is no file "{name}".') from None
    except OSError as error:
        raise InputError(f'Cannot read "{name[:200]}": {error.strerror}.') from None


def as_frame(source: Any) -> pd.DataFrame | None:
    """Anything with named columns as a data frame; None for a plain array."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame(source.name or "abundance")
    if hasattr(source, "data_vars"):
        return source.to_dataframe()
    if hasattr(source, "dims"):
        return source.to_dataframe(source.name or "abundance")
    if hasattr(source, "to_pandas"):
        return source.to_pandas()
    if isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        try:
            return pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"These columns do not make a table: {error}.") from None
    return None


def frame_table(frame: pd.DataFrame, source: str = "the data frame") -> Table:
    """A data frame's columns, with its index first if that says more than the row's number."""
    check_size(source, frame.size)
    if frame.empty:
        raise InputError(f"{source.capitalize()} is empty.")
    named = [("" if name is None else name, frame.index.get_level_values(level))
             for level, name in enumerate(frame.index.names)]  # fmt: skip
    counts_rows = frame.index.dtype.kind == "i" and not 1500 <= frame.index.min() <= 2200
    if frame.index.names == [None] and counts_rows:
        named = []
    named = [(name, cells) for name, cells in named if name not in frame.columns]
    named += list(frame.items())
    names = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x, _ in named]
    columns = [_column(pd.Series(cells)) for _, cells in named]
    return Table(source, list(map(tidy, names)), columns, np.arange(1, len(frame) + 1), "row")


def _column(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(cells)
    return np.array([*(str(cell).strip() for cell in distinct), "NA"], TEXT)[codes]
