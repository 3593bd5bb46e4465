"""The long, even body of a large text file, through pandas' parser."""

import io
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcycles.data._reader._table import Table

_CHUNK = 2**22
_NEWLINE, _QUOTE = ord("\n"), ord('"')
# A line that begins so may be a comment.
_DOUBTFUL = np.frombuffer(b"#%/` ", np.uint8)


def with_body(
    head: Table, raw: bytes, encoding: str, columns: Collection[int] | None = None
) -> Table | None:
    """`head` with all the lines after it, or None unless each of them is one whole record.

    Only `columns` are read, if they are given, and the others left empty.
    """
    if b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n"):
        return None
    start = 0
    for _ in range(int(head.lines[-1])):
        start = raw.find(b"\n", start) + 1
    width, separator = len(head.names), str(head.separator)
    filled = _filled_lines(raw, start, ord(separator), width)
    if filled is None or not start:
        return None
    stream = io.BytesIO(raw)
    stream.seek(start)
    try:
        body = pd.read_csv(
            stream,
            sep=separator,
            names=range(width),
            usecols=columns and list(columns),
            dtype=object,
            encoding=encoding,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    if len(body) != len(filled):
        return None
    lines = np.concatenate([head.lines, head.lines[-1] + 1 + np.flatnonzero(filled)])
    empty = np.broadcast_to(np.array("", object), lines.shape)
    cells = [
        np.concatenate([first.astype(object), body.pop(at).to_numpy()[filled]])
        if at in body
        else empty
        for at, first in enumerate(head.columns)
    ]
    return replace(head, columns=cells, lines=lines)


def _filled_lines(raw: bytes, start: int, separator: int, width: int) -> np.ndarray | None:
    """Which lines hold anything, if all those have `width` cells and none may be a comment."""
    filled = []
    while start < len(raw):
        end = raw.find(b"\n", start + _CHUNK) + 1 or len(raw)
        text = np.frombuffer(raw[start:end].removesuffix(b"\n") + b"\n", np.uint8)
        ends, splits = np.flatnonzero(text == _NEWLINE), np.flatnonzero(text == separator)
        if len(quotes := np.flatnonzero(text == _QUOTE)):
            if (np.searchsorted(quotes, ends) % 2).any():
                return None
            splits = splits[np.searchsorted(quotes, splits) % 2 == 0]
        begins = np.concatenate([[0], ends[:-1] + 1])
        counts = np.diff(np.searchsorted(splits, ends), prepend=0)
        holds = ends - begins - (text[ends - 1] == ord("\r")) > counts
        opening = text[begins + (text[begins] == _QUOTE)]
        if (counts[holds] != width - 1).any() or np.isin(opening, _DOUBTFUL).any():
            return None
        filled.append(holds)
        start = end
    return np.concatenate(filled) if filled else None
