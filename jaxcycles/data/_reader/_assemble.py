"""Records into the cube of years, sites and seasons."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.data._panel import Panel
from jaxcycles.data._reader import _axes, _values
from jaxcycles.data._reader._labels import Axis
from jaxcycles.data._reader._layout import Layout
from jaxcycles.data._reader._messages import Notes, check_size, listed, option, quoted
from jaxcycles.data._reader._numbers import Numbers
from jaxcycles.data._reader._vocabulary import as_year


def assemble(
    layout: Layout,
    base: float | None,
    duplicates: str | None,
    given_times: Mapping[str, float],
    numbers: Numbers,
    notes: Notes,
) -> Panel:
    """The panel of a table whose layout is known."""
    table, wide = layout.table, layout.wide
    abundance, effort = _values.read_abundance(layout, base, numbers, notes), None
    if layout.effort:
        abundance, effort = _values.read_effort(layout, abundance, numbers, notes)
    counted = ~np.isnan(abundance)
    has_count = counted.any(axis=1)
    sites = _axes.find_sites(layout, has_count, numbers, notes)
    sites, regions = _axes.find_regions(layout, sites, has_count, numbers, notes)
    seasons, times = _axes.find_seasons(layout, sites, has_count, given_times, numbers, notes)
    year = (
        np.array([as_year(x) for x in layout.labels]) if layout.times is None else layout.times.year
    )
    first = int(year.min())
    shape = (int(year.max()) - first + 1, len(sites.labels), len(seasons.labels))
    check_size(
        f"The panel of {table.source}", math.prod(shape), "cells (years by sites by seasons)"
    )

    indices = {"years": (year - first).astype(int), "sites": sites.codes, "seasons": seasons.codes}
    spread = [x[None, :] if axis == wide else x[:, None] for axis, x in indices.items()]
    cell = np.broadcast_to((spread[0] * shape[1] + spread[1]) * shape[2] + spread[2], counted.shape)
    placed = np.broadcast_to((spread[1] >= 0) & (spread[2] >= 0), counted.shape)
    repeats = np.bincount(cell[counted], minlength=math.prod(shape))
    if repeats.max() > 1:
        if duplicates is None:
            raise _duplicate_error(
                layout, np.where(counted, cell, -1), repeats, first, sites, seasons
            )
        notes.add(
            f"{(repeats > 1).sum()} censuses have several records, and hold their {duplicates}."
        )

    def cube(values: np.ndarray, how: str | None, rows: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, cell.shape)
        counts = np.bincount(cell[rows], minlength=len(repeats))
        sums = np.bincount(cell[rows], values[rows], minlength=len(repeats))
        combined = sums if how == "sum" else sums / np.maximum(counts, 1)
        return np.where(counts > 0, combined, np.nan).reshape(shape)

    covariates = {}
    for name, column in layout.covariates.items():
        values = _values.read_covariate(table, column, numbers, notes)
        covariates[name] = cube(values, "mean", placed & ~np.isnan(values))
    panel_values = cube(abundance, duplicates, counted)
    kept_sites = _without_summaries(panel_values.mT, "sites", sites.labels, layout, notes)
    kept_seasons = _without_summaries(panel_values, "seasons", seasons.labels, layout, notes)
    kept_seasons.sort(key=times.__getitem__)

    def arranged(values: np.ndarray) -> np.ndarray:
        return values[:, kept_sites][:, :, kept_seasons]

    panel_values, site_names = arranged(panel_values), [sites.labels[at] for at in kept_sites]
    _warn_of_copies(panel_values, site_names, notes)
    return Panel(
        panel_values,
        years=first + np.arange(shape[0]),
        sites=tuple(site_names),
        seasons=tuple(seasons.labels[at] for at in kept_seasons),
        season_times=tuple(times[at] for at in kept_seasons),
        effort=None if effort is None else arranged(cube(effort, duplicates, counted)),
        covariates={name: arranged(values) for name, values in covariates.items()},
        name=(len(layout.abundance) == 1 and table.names[layout.abundance[0]]) or "abundance",
        notes=tuple(notes.sentences),
        regions=None if regions is None else tuple(regions[at] for at in kept_sites),
    )


def _without_summaries(
    values: np.ndarray, kind: str, labels: Sequence[str], layout: Layout, notes: Notes
) -> list[int]:
    """The sites or seasons (the last axis of `values`) that are not totals of the rest."""
    named = _values.named_summaries(labels)
    for at in named:
        notes.warn(f"{quoted(labels[at])} was left out of the {kind}: its name says total or mean.")
    kept = sorted(set(range(len(labels))) - set(named))
    if hidden := _values.hidden_summary(values[..., kept].reshape(-1, len(kept))):
        at, relation = hidden
        finding = f"{quoted(labels[kept[at]])} is the {relation} of the other {kind}"
        if layout.picked and layout.wide == kind:
            notes.warn(
                f"{finding}, and was left out. To keep it, list all in {option('abundance')}."
            )
            del kept[at]
        else:
            notes.warn(f"{finding}. It was kept: remove it if it is not one of them.")
    return kept


def _warn_of_copies(values: np.ndarray, sites: Sequence[str], notes: Notes) -> None:
    if copies := _values.copied_sites(values):
        pairs = (f"{quoted(sites[one])} equals {quoted(sites[other])}" for one, other in copies)
        notes.warn(
            f"At every census, site {listed(pairs)}. All were kept. "
            "Remove any copy: it inflates synchrony and narrows intervals."
        )


def _duplicate_error(
    layout: Layout, cell: np.ndarray, repeats: np.ndarray, first: int, sites: Axis, seasons: Axis
) -> InputError:
    table = layout.table
    twice = cell.flat[((cell >= 0) & (repeats[cell] > 1)).argmax()]
    rows = (cell == twice).any(axis=1)
    year, rest = divmod(twice, len(sites.labels) * len(seasons.labels))
    site, season = divmod(rest, len(seasons.labels))
    census = [str(first + year)]
    census += [quoted(axis.labels[at]) for axis, at in ((sites, site), (seasons, season))
               if len(axis.labels) > 1]  # fmt: skip
    one, other = np.flatnonzero(rows)[[0, -1]]
    measured = {*layout.abundance, *layout.effort, *layout.covariates.values()}
    differing = [
        column
        for column in range(len(table.names))
        if column not in measured and table.cell(one, column) != table.cell(other, column)
    ]
    fix = "Remove one"
    if differing:
        fix = (
            f"They differ in {table.list_names(differing)}: name that with {option('site')} or "
            f"{option('season')}, keep one value of it with {option('where')}"
        )
    more = int((repeats > 1).sum()) - 1
    return InputError(
        f"{table.source}, {table.places(rows)}: duplicate records for {', '.join(census)}"
        f"{f' (and for {more} more)' if more else ''}. {fix}, or combine them with "
        f"{option('duplicates', 'sum')} or {option('duplicates', 'mean')}."
    )
