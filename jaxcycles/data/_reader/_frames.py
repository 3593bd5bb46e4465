"""Data frames, arrays and the like, as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.data._panel import as_floats
from jaxcycles.data._reader._grid import years_across
from jaxcycles.data._reader._messages import check_size
from jaxcycles.data._reader._table import TEXT, Table
from jaxcycles.data._reader._vocabulary import tidy

ARRAY_ADVICE = (
    "read_panel takes a file, a data frame, or an array of years by sites. To give an array its "
    "years or its seasons, use Panel.from_array."
)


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


def array_table(source: Any) -> Table:
    """An array of years by sites. A first column of calendar years is the time."""
    values = as_floats(source, "The source")
    if values.ndim not in (1, 2):
        raise InputError(ARRAY_ADVICE)
    check_size("The array", values.size)
    frame = pd.DataFrame(values)
    if frame.shape[1] > 1 and years_across([f"{x:g}" for x in values[:, 0]]):
        frame = frame.set_index(0).rename_axis("year")
    else:
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="year")
    count = frame.shape[1]
    frame.columns = ["abundance"] if count == 1 else [str(site + 1) for site in range(count)]
    return frame_table(frame, "the array")


def _column(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(cells)
    return np.array([*(str(cell).strip() for cell in distinct), "NA"], TEXT)[codes]
