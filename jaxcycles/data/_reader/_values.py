"""Abundances, efforts and covariates, and what is wrong with them: logs, codes, totals, copies."""

import math
from collections.abc import Sequence

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._layout import Layout
from jaxcycles.data._reader._messages import Notes, option, quoted
from jaxcycles.data._reader._numbers import Numbers
from jaxcycles.data._reader._table import Table

_BASES = {"e": math.e, "true": math.e, "ln": math.e, "10": 10.0, "2": 2.0, "false": 0, "no": 0}
_MISSING_CODES = (-99, -999, -9999, -99999, -99.9, -999.9, -99.99)
_SAY_LOGGED = f"pass {option('logged', 'e')} for natural logs or {option('logged', 10)} for log10"
# A total may have been summed before its parts were rounded.
_ROUNDING = 2e-3
# Short or sparse records can be equal by chance.
_DISTINCT_IN_A_COPY = 5


def log_base(logged: object) -> float | None:
    """The base of the logs, 0 if the user says that there are none, and None if nothing is said."""
    if logged is None or logged == math.e:
        return None if logged is None else math.e
    key = str(logged).casefold().removesuffix(".0")
    if key not in _BASES:
        raise InputError(f'logged must be "e", 10, 2 or "no", not {logged!r}.')
    return _BASES[key]


def _first(table: Table, columns: Sequence[int], bad: np.ndarray) -> tuple[int, int]:
    """The row and the table's column of the first cell of a mask over `columns`."""
    row, at = np.unravel_index(bad.argmax(), bad.shape)
    return int(row), columns[int(at) % len(columns)]


def read_abundance(
    layout: Layout, base: float | None, numbers: Numbers, notes: Notes
) -> np.ndarray:
    """The abundances, of shape (rows, abundance columns), on their natural scale."""
    table, columns = layout.table, layout.abundance
    values = np.column_stack([numbers.read(table, column, logs=bool(base)) for column in columns])
    count = int((~np.isnan(values)).sum())
    if not count:
        raise InputError(f"{table.source} has no values in {table.list_names(columns)}.")
    coded = np.isin(values, _MISSING_CODES)
    negative = coded if base or coded.any() else values < 0
    if negative.any():
        row, column = _first(table, columns, negative)
        fix = f"Correct it, or if it is a code, pass {option('missing', [table.cell(row, column)])}"
        if base is None and not coded.any():
            fix += f". If the values are logs, {_SAY_LOGGED}"
            if len(np.unique(values[negative])) > 1 and np.nanmax(values) < 30:
                fix = f"So are {negative.sum()} of the {count} values: they look like logs. "
                fix += f"If they are, {_SAY_LOGGED}"
        raise table.error(row, column, f"is negative, which no abundance is. {fix}.")
    named_log = [at for at in columns if vocabulary.mentions(table.names[at], vocabulary.LOG)]
    if base is None and named_log:
        raise InputError(
            f"{table.source}: by its name, {quoted(table.name(named_log[0]))} holds logs. If so, "
            f"{_SAY_LOGGED}. If not, pass {option('logged', 'no')}."
        )
    if not base:
        return values + 0.0  # which turns -0 into 0
    if (huge := values * math.log(base) > 100).any():
        raise table.error(
            *_first(table, columns, huge), "is too large for a log. Leave out logged."
        )
    notes.add(
        f"The {count} values are logs to base {'e' if base == math.e else f'{base:g}'}, with a sum "
        f"of {values[np.isfinite(values)].sum():.3f} as written, and were turned into abundances."
    )
    return base**values


def read_effort(
    layout: Layout, abundance: np.ndarray, numbers: Numbers, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The abundances and their efforts. Nothing caught with no effort is missing, not zero."""
    table, columns = layout.table, layout.effort
    effort = np.column_stack([numbers.read(table, column) for column in columns])
    effort = np.broadcast_to(effort, abundance.shape)
    if (bad := effort < 0).any():
        row, column = _first(table, columns, bad)
        fix = option("missing", [table.cell(row, column)])
        raise table.error(row, column, f"is a negative effort. Correct it, or pass {fix}.")
    if (bad := (effort == 0) & (abundance > 0)).any():
        raise table.error(
            *_first(table, columns, bad), "is no effort, yet there is a catch. Correct one of them."
        )
    if (idle := (effort == 0) & (abundance == 0)).any():
        notes.add(f"Zeros with no effort count as missing: {table.places(idle.any(axis=1))}.")
    if (unknown := np.isnan(effort) & ~np.isnan(abundance)).any():
        notes.warn(
            f"Counts without an effort give no density: {table.places(unknown.any(axis=1))}."
        )
    return np.where(idle, np.nan, abundance), np.where(effort == 0, np.nan, effort)


def read_covariate(table: Table, column: int, numbers: Numbers, notes: Notes) -> np.ndarray:
    """A covariate, of shape (rows, 1)."""
    values = numbers.read(table, column)
    if (coded := np.isin(values, _MISSING_CODES)).any():
        code = table.cell(int(coded.argmax()), column)
        notes.warn(
            f"{code} in {quoted(table.name(column))} was read as a number ({table.places(coded)}). "
            f"If it stands for missing, pass {option('missing', [code])}."
        )
    return values[:, None]


def named_summaries(labels: Sequence[str]) -> list[int]:
    """The labels that say that they are a total or a mean of the others."""
    found = [
        at
        for at, label in enumerate(labels)
        if vocabulary.is_called(label, vocabulary.SUMMARY)
        or vocabulary.mentions(label, vocabulary.TOTAL - {"tot", "sum"})
    ]
    return found if len(found) < len(labels) else []


def hidden_summary(values: np.ndarray) -> tuple[int, str] | None:
    """The column of `values` that is the "sum" or the "mean" of the others, if there is one."""
    if values.shape[1] < 3:
        return None
    seen = ~np.isnan(values)
    totals = np.nansum(values, axis=1, keepdims=True)
    others = np.maximum(seen.sum(axis=1, keepdims=True) - 1, 1)
    # Rows of zeros, or of equal values, would fit by chance.
    telling = seen & ((values > 0).sum(axis=1, keepdims=True) > 2)
    telling &= (np.fmax.reduce(values, axis=1) > 1.1 * np.fmin.reduce(values, axis=1))[:, None]
    for kind, divisor, rows in (("sum", 1, 3), ("mean", others, 8)):
        fits = np.abs((totals - values) / divisor - values) <= _ROUNDING * values
        matches = (fits | ~seen).all(axis=0) & (telling.sum(axis=0) >= rows)
        # People put a total at either end.
        matches[1:-1] &= kind == "sum"
        if matches.sum() == 1:
            return int(matches.argmax()), kind
    return None


def copied_sites(values: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of sites (the middle axis) with the same whole record, the earlier site first."""
    records = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    distinct = 1 + (np.diff(np.sort(records), axis=1) > 0).sum(axis=1)
    first_with: dict[bytes, int] = {}
    pairs = (
        (first_with.setdefault(records[at].tobytes(), at), at)
        for at in np.flatnonzero(distinct >= _DISTINCT_IN_A_COPY).tolist()
    )
    return [(first, at) for first, at in pairs if first != at]
