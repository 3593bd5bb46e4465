"""Several records of one census: what might tell them apart."""

from collections.abc import Iterator

import numpy as np

from jaxcycles.data._panel import Panel
from jaxcycles.data._reader import _vocabulary as vocabulary
from jaxcycles.data._reader._advice import Fix, Unsettled
from jaxcycles.data._reader._columns import count_rows_fix
from jaxcycles.data._reader._layout import Layout
from jaxcycles.data._reader._vocabulary import DATE_LIKE, is_called, mentions

_COLUMNS_TRIED = 4


def duplicate_error(layout: Layout, rows: np.ndarray, census: str, more: int) -> Unsettled:
    """The error for the `rows` of one `census`, with `more` such censuses after it."""
    table = layout.table
    one, other = np.flatnonzero(rows)[[0, -1]]
    measured = {*layout.abundance, *layout.effort, *layout.covariates.values()}
    differing = [
        column
        for column in range(len(table.names))
        if column not in measured and table.cell(one, column) != table.cell(other, column)
    ]
    problem = (
        f"{table.source}, {table.places(rows)}: duplicate records for {census}"
        f"{f' (and for {more} more)' if more else ''}. "
    )
    problem += f"They differ in {table.list_names(differing)}." if differing else "Remove one."
    return Unsettled(problem, list(_fixes(layout, differing, int(one))))


def _fixes(layout: Layout, differing: list[int], row: int) -> Iterator[Fix]:
    table, options = layout.table, layout.options
    if layout.picked and not mentions(table.names[layout.abundance[0]], vocabulary.ABUNDANCE):
        of_animals = any(mentions(table.names[at], vocabulary.TRAIT) for at in layout.abundance)
        yield count_rows_fix()._replace(final=of_animals)
    dates = [at for at in differing if DATE_LIKE.fullmatch(table.cell(row, at))]
    for column in dates:
        if column != layout.time:
            yield Fix("To go by the dates, pass {}.", {"time": table.name(column)}, final=True)
    if options.time_unit is None and (dates or layout.dates is not None or layout.times.dated):
        series = "If this is one series in time, pass {}."
        for unit in ("month", "week", "day"):
            yield Fix(series, {"time_unit": unit}, _fills_its_steps, final=True)
        yield Fix(series, {"time_unit": "day"})
    elif options.unit[0] in ("month", "week", "day") and layout.times.dated:
        finer = "hour" if options.unit[0] == "day" else "day"
        yield Fix("To keep them apart, pass {}.", {"time_unit": finer})
    others = [at for at in differing if at not in (*dates, *layout.census_columns)]
    for column in others[:_COLUMNS_TRIED]:
        yield from _by_column(layout, column, row)
    yield Fix("To add up the records of each census, pass {}.", {"duplicates": "sum"})
    yield Fix("To average them, pass {}.", {"duplicates": "mean"})


def _by_column(layout: Layout, column: int, row: int) -> Iterator[Fix]:
    table = layout.table
    name, many = table.name(column), len(table.distinct(column)[1])
    keep = {"where": {name: table.cell(row, column)}}
    if mentions(name, vocabulary.GROUP):
        together = "read_panels (--observe, in fit, compare and infer) reads several together."
        yield Fix(f"To keep one, pass for example {{}}; {together}", keep)
    elif is_called(name, vocabulary.VISIT) and layout.season is None:
        yield Fix("If these are censuses within the year, pass {}.", {"season": name}, _is_full)
    elif 2 * many <= len(table) and not mentions(name, vocabulary.TRAIT):
        sites = [*map(table.name, layout.site), name]
        yield Fix(
            "If these are sites, pass {}.", {"site": sites if layout.site else name}, _is_full
        )
        if layout.season is None:
            yield Fix("If they are seasons, pass {}.", {"season": name}, _is_full)
        yield Fix("To keep one, pass for example {}.", keep)


def _is_full(panel: Panel) -> bool:
    """Whether the sites and seasons come back year after year."""
    counted = ~np.isnan(panel.abundance)
    return len(panel.years) == 1 or counted.sum() >= 1.5 * counted.any(axis=0).sum()


def _fills_its_steps(panel: Panel) -> bool:
    counted = ~np.isnan(panel.abundance).all(axis=(1, 2))
    return not panel.clock.irregular and counted.mean() > 0.6
