"""The axes of sites and seasons: their labels, their order, and each record's place on them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcycles.data._reader._messages import Notes, listed, quoted
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._vocabulary import label_key, tidy


class Axis(NamedTuple):
    """Labels, and an index into them for each row, or for each column of a wide table."""

    codes: np.ndarray
    labels: Sequence[str]


def _natural(label: str) -> list[tuple[float, str]]:
    """A key that puts plot 2 before plot 10."""
    parts = re.findall(r"([0-9]+)|([^0-9]+)", label.casefold())
    return [(float(digits), digits) if digits else (np.inf, text) for digits, text in parts]


def merge_spellings(axis: Axis, keys: Sequence[object], notes: Notes) -> Axis:
    """Labels with the same key become one, under its commonest spelling."""
    counts = np.bincount(axis.codes, minlength=len(keys))
    chosen: dict[object, str] = {}
    for at in np.argsort(-counts, kind="stable").tolist():
        chosen.setdefault(keys[at], axis.labels[at])
    pairs = zip(axis.labels, keys, strict=True)
    merged = [f"{quoted(x)} as {quoted(chosen[key])}" for x, key in pairs if x != chosen[key]]
    if merged:
        notes.add(f"Took {listed(merged, most=5)}.")
    order = {key: at for at, key in enumerate(sorted(chosen, key=lambda x: _natural(chosen[x])))}
    return Axis(np.array([order[key] for key in keys])[axis.codes], [chosen[x] for x in order])


def column_axis(table: Table, columns: Sequence[int], notes: Notes) -> Axis:
    """The labels in one column, or in several joined, whatever their case and spacing."""
    codes, labels = table.distinct(columns[0])
    for column in columns[1:]:
        inner, names = table.distinct(column)
        codes, pairs = pd.factorize(codes * len(names) + inner)
        labels = [f"{labels[pair // len(names)]}/{names[pair % len(names)]}" for pair in pairs]
    labels = [tidy(label) for label in labels]
    return merge_spellings(Axis(codes, labels), [label_key(x) for x in labels], notes)
