"""Each record's site and region. A row with no count may have none: its index is -1."""

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.data._reader import _labels
from jaxcycles.data._reader._labels import Axis
from jaxcycles.data._reader._layout import Layout
from jaxcycles.data._reader._messages import Notes, quoted
from jaxcycles.data._reader._numbers import Numbers


def _drop_labels(axis: Axis, unwanted: np.ndarray) -> Axis:
    """The axis without the labels of a mask."""
    index = np.where(unwanted, -1, np.cumsum(~unwanted) - 1)
    return Axis(index[axis.codes], [x for at, x in enumerate(axis.labels) if not unwanted[at]])


def across(layout: Layout) -> Axis:
    """The sites or seasons that head the columns of a wide table."""
    if len({label.casefold() for label in layout.labels}) < len(layout.labels):
        names = layout.table.list_names(layout.abundance)
        raise InputError(
            f"{layout.table.source}: two of the {layout.wide} {names} share a name. Rename one."
        )
    return Axis(np.arange(len(layout.labels)), layout.labels)


def find_sites(layout: Layout, counted: np.ndarray, numbers: Numbers, notes: Notes) -> Axis:
    table = layout.table
    if layout.wide == "sites":
        return across(layout)
    if not layout.site:
        return Axis(np.zeros(len(table), int), ["all"])
    axis = _labels.column_axis(table, layout.site, notes)
    unnamed = np.array([numbers.is_missing(label) for label in axis.labels])
    for at in np.flatnonzero(unnamed).tolist():
        if (rows := counted & (axis.codes == at)).any():
            if not axis.labels[at]:
                problem = "leaves a record without its site. Fill it in, or write NA."
                raise table.error(rows.argmax(), layout.site[0], problem)
            notes.warn(
                f"{quoted(axis.labels[at])} was kept as a site of its own: {table.places(rows)}."
            )
            unnamed[at] = False
    return _drop_labels(axis, unnamed)


def find_regions(
    layout: Layout, sites: Axis, counted: np.ndarray, numbers: Numbers, notes: Notes
) -> tuple[Axis, list[str] | None]:
    """Each site's region. A name that several regions use, as "1" may be, is a site in each."""
    if layout.region is None:
        return sites, None
    regions = _labels.column_axis(layout.table, [layout.region], notes)
    unnamed = np.array([not label for label in regions.labels])[regions.codes]
    if (unnamed & counted).any():
        problem = "leaves a record without its region. Fill it in."
        raise layout.table.error((unnamed & counted).argmax(), layout.region, problem)
    placed, codes = (sites.codes >= 0) & ~unnamed, np.full(len(counted), -1)
    combined = (regions.codes * len(sites.labels) + sites.codes)[placed]
    pairs, codes[placed] = np.unique(combined, return_inverse=True)
    region, site = np.divmod(pairs, len(sites.labels))
    names = [regions.labels[at] for at in region]
    shared = np.bincount(site) > 1
    labels = [
        f"{name}/" * int(shared[at]) + sites.labels[at]
        for name, at in zip(names, site, strict=True)
    ]
    return Axis(codes, labels), names
