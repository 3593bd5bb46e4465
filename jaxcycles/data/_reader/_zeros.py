"""The zeros that a survey implies: nothing of a kind was recorded at a census that was made."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.data._reader._layout import Layout
from jaxcycles.data._reader._messages import Notes, listed, option, quoted
from jaxcycles.data._reader._rows import Filters, matching_rows
from jaxcycles.data._reader._table import Table
from jaxcycles.data._reader._times import read_times
from jaxcycles.data._reader._vocabulary import is_value

# A site with no record for more rows than this, at either end, may not have been in the study.
_LONGEST_LOW = 3


def implied(
    recorded: np.ndarray, of_others: np.ndarray, layout: Layout, sites: Sequence[str], notes: Notes
) -> np.ndarray:
    """Which censuses are zeros. All three masks are of years, sites and seasons.

    Args:
        recorded: those that have a record, even one that says "missing".
        of_others: those that have a record of another species.
    """
    made: np.ndarray
    if layout.options.absent == "all-zero":
        made, rule = np.ones(recorded.shape, bool), "at every time, first to last"
        made &= _between_ends((recorded | of_others).any(axis=1))[:, None]
    elif layout.of_catch:
        made, rule = of_others, "where the site has other rows from that time"
    else:
        rule = "where another site has one"
        made = recorded.any(axis=1, keepdims=True) & _in_study(recorded, sites, notes)
    zeros = made & ~recorded
    if zeros.any():
        notes.add(f"Censuses without a record count as zeros {rule}: {zeros.sum()} of them.")
    return zeros


def empty_visits(layout: Layout, own: np.ndarray, others: np.ndarray, notes: Notes) -> np.ndarray:
    """One row of each visit that found only other species: a zero in a mean, and effort spent."""
    visits, wanted = layout.visits, layout.wanted
    averaged = layout.options.duplicates == "mean"
    if (averaged or layout.effort) and not pd.Index(visits[own.any(axis=1)]).is_unique:
        notes.warn(
            "No date tells the records of a visit apart, so samples with only other species are "
            f"not in its {'mean' if averaged else 'effort'}. If a column names the samples, add it "
            f"to {option('site')}."
        )
    rows = np.flatnonzero(others.any(axis=1) & ~np.isin(visits, visits[wanted]))
    first = np.zeros(len(visits), bool)
    first[rows[np.unique(visits[rows], return_index=True)[1]]] = True
    return others & first[:, None]


def _between_ends(seen: np.ndarray) -> np.ndarray:
    """A mask of years and seasons, filled in from its first census to its last."""
    flat = seen.ravel()
    inside = np.maximum.accumulate(flat) & np.maximum.accumulate(flat[::-1])[::-1]
    return inside.reshape(seen.shape) if seen.shape[1] > 4 else np.ones_like(seen)


def _in_study(recorded: np.ndarray, sites: Sequence[str], notes: Notes) -> np.ndarray:
    """Each site's years, less an empty run at either end that outlasts all its other lows."""
    rows = np.flatnonzero(recorded.any(axis=(1, 2)))
    inside = np.ones(recorded.shape[:2], bool)
    for site, seen in enumerate(np.transpose(recorded[rows].any(axis=2))):
        if not len(at := np.flatnonzero(seen)):
            continue
        longest = max(_LONGEST_LOW, 2 * (np.diff(at).max(initial=1) - 1))
        if at[0] > longest:
            inside[: rows[at[0]], site] = False
        if len(rows) - 1 - at[-1] > longest:
            inside[rows[at[-1]] + 1 :, site] = False
    if partial := np.flatnonzero(~inside.all(axis=0)).tolist():
        notes.warn(
            f"The records of {listed(quoted(sites[k]) for k in partial)} begin late or end "
            "early, and the time beyond them is missing. If traps were set then and caught "
            f"nothing, pass {option('absent', 'all-zero')}."
        )
    return inside[..., None]


def warn_of_gaps(known: np.ndarray, notes: Notes) -> None:
    """In a log of captures, a census that caught nothing leaves no row, like one not made."""
    usual = known.any(axis=1).mean(axis=0) > 0.5
    by_site = known[:, :, usual].swapaxes(1, 2).reshape(-1, known.shape[1])
    begun = np.maximum.accumulate(by_site) & np.maximum.accumulate(by_site[::-1])[::-1]
    if gaps := int((begun & ~by_site).sum()):
        notes.warn(
            f"Censuses with no row at all are missing: {gaps} of them. If traps were set then and "
            f"caught nothing, pass {option('absent', 'all-zero')}."
        )


def warn_of_dropped(survey: Table, of_catch: Filters, layout: Layout, notes: Notes) -> None:
    """Warn if a survey writes no zeros, and other rows show censuses that a filter leaves empty."""
    if layout.time is None or layout.wide or layout.options.logged:
        return
    codes, texts = survey.distinct(layout.abundance[0])
    values = [text for text in texts if is_value(text)]
    if not all(text.strip("0.,") for text in values):
        return
    census = survey.groups(layout.census_columns)
    wanted, counted = matching_rows(survey, of_catch), np.isin(texts, values)[codes]
    kinds = survey.groups([*layout.census_columns, *map(survey.find, of_catch)])
    if kinds.max() == census.max():  # the filter picks censuses, and not a part of each
        return
    empty = counted & ~np.isin(census, census[wanted])
    try:
        times = read_times(survey, layout.time, layout.options, Notes())
    except InputError:
        return
    # Records that merely begin later than those of another species imply nothing.
    during = (times.at >= np.nanmin(times.at[wanted])) & (times.at <= np.nanmax(times.at[wanted]))
    if (empty & during).any():
        notes.warn(
            f"{len(np.unique(census[empty]))} censuses have rows, but none that the filter keeps, "
            "and the file holds no zeros. They are missing, which may hide the lows. If none were "
            f"found then, pass {option('absent', 'zero')}; if not, {option('absent', 'missing')}."
        )
