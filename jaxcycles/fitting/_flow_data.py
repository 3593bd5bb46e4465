"""Panels laid out as a flow sees them: observations of its variables, at their times of year."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.data import Panel
from jaxcycles.models import AbstractFlow

Panels = Panel | Mapping[str, Panel]


@dataclass(frozen=True)
class Censuses:
    """Every census from the first observation to the last, and what was seen at each.

    Attributes:
        panels: the data, by the name of the variable that they observe.
        times: the calendar time of each census. One that was missed is here too.
        year_start: the time of year at which the flow's own clock reads zero.
        table: the variable, year, site, season, time, value and effort of each observation.
        census, variable, series: for each observation, its index in `times`, in the flow's
            variables, and in `panels`.
        left_out: the variable, year, site, season and reason ("zero" or "gap") of each cell that
            gives no observation.
    """

    panels: dict[str, Panel]
    times: np.ndarray
    year_start: float
    table: pd.DataFrame
    census: np.ndarray
    variable: np.ndarray
    series: np.ndarray
    left_out: pd.DataFrame

    def __len__(self) -> int:
        return len(self.table)

    @property
    def clock(self) -> np.ndarray:
        """`times` as the flow's `derivative` gets them."""
        return self.to_clock(self.times)

    def to_clock(self, times: np.ndarray) -> np.ndarray:
        """Calendar times on the flow's clock, on which the first census falls in year 0."""
        return times - self.year_start - math.floor(self.times[0] - self.year_start)

    @property
    def last_year(self) -> int:
        """The year after which forecasts begin."""
        return max(int(panel.years[-1]) for panel in self.panels.values())

    @property
    def times_of_year(self) -> list[float]:
        """When in the year any panel has a census, in order."""
        return _times_of_year(self.panels)

    @property
    def value(self) -> np.ndarray:
        return self.table["value"].to_numpy()

    @property
    def log_effort(self) -> np.ndarray:
        return np.log(self.table["effort"].to_numpy())

    @property
    def scale_names(self) -> tuple[str, ...]:
        """The names of the factors that turn each observed density into its index."""
        return ("scale",) if len(self.panels) == 1 else tuple(f"scale_{v}" for v in self.panels)

    def rough_logs(self, series: int) -> np.ndarray:
        """A log index at every census, for a start: gaps are bridged, and zeros lifted."""
        rows = self.table.assign(census=self.census)[self.series == series]
        totals = rows.groupby("census")[["value", "effort"]].sum()
        index = (totals["value"] / totals["effort"]).to_numpy()
        lifted = np.maximum(index, index[index > 0].min() / 2)
        return np.interp(self.times, self.times[totals.index], np.log(lifted))


def lay_out(flow: AbstractFlow, data: Panels, *, year_start: float, zeros: bool) -> Censuses:
    """The observations in `data`. Zeros are among them, or else listed as left out."""
    if not (isinstance(year_start, numbers.Real) and 0 <= year_start < 1):
        raise InputError(f"year_start is a fraction of the year, 0 to below 1, not {year_start!r}.")
    panels = _by_variable(flow, data)
    split = {name: split_cells(panel, zeros=zeros) for name, panel in panels.items()}
    table, left_out = (
        pd.concat(dict(zip(split, parts, strict=True)), names=["variable"])
        .reset_index(level="variable")
        .reset_index(drop=True)
        for parts in zip(*split.values(), strict=True)
    )
    first, last = table["time"].min(), table["time"].max()
    if first == last:
        raise InputError("A flow needs observations at two times or more; these data have one.")
    every = (np.arange(math.floor(first), last + 1)[:, None] + _times_of_year(panels)).ravel()
    times = every[(every >= first) & (every <= last)]
    return Censuses(
        panels=panels,
        times=times,
        year_start=float(year_start),
        table=table,
        census=np.searchsorted(times, table["time"]),
        variable=pd.Index(flow.variables).get_indexer(table["variable"]),
        series=pd.Index(list(panels)).get_indexer(table["variable"]),
        left_out=left_out,
    )


def _by_variable(flow: AbstractFlow, data: Panels) -> dict[str, Panel]:
    given = {flow.variables[0]: data} if isinstance(data, Panel) else data
    if not (
        isinstance(given, Mapping)
        and given
        and all(isinstance(panel, Panel) for panel in given.values())
    ):
        example = ", ".join(f'"{name}": panel' for name in flow.variables)
        raise InputError(
            f"Pass a panel from read_panel, or one for each observed variable: {{{example}}}."
        )
    for name, panel in given.items():
        if name not in flow.variables:
            raise unknown_name("variable", name, flow.variables, f"of {type(flow).__name__}")
        if not (panel.density > 0).any():
            raise InputError(f"The panel for {name} has no value above zero.")
    return {name: given[name] for name in flow.variables if name in given}


def _times_of_year(panels: Mapping[str, Panel]) -> list[float]:
    return sorted({time for panel in panels.values() for time in panel.season_times})


def split_cells(
    panel: Panel, *, zeros: bool, season: int | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The observations of one season or all, and the cells that give none, with the reason.

    Years before the first record of a site and season, or after the last, are not gaps.
    """
    seen = ~np.isnan(panel.abundance)
    within = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    if season is not None:
        within &= np.arange(len(panel.seasons)) == season
    years, sites, seasons = cell = np.nonzero(within)
    cells = pd.DataFrame(
        {
            "year": panel.years[years],
            "site": np.asarray(panel.sites)[sites],
            "season": np.asarray(panel.seasons)[seasons],
            "time": panel.years[years] + np.asarray(panel.season_times)[seasons],
            "value": panel.abundance[cell],
            "effort": 1.0 if panel.effort is None else panel.effort[cell],
        }
    )
    used = cells["value"].notna() if zeros else cells["value"] > 0
    lost = cells[~used].reset_index(drop=True)
    reason = np.where(lost["value"] == 0, "zero", "gap")
    return cells[used].reset_index(drop=True), lost[["year", "site", "season"]].assign(
        reason=reason
    )
