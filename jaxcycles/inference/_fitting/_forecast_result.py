"""What `forecast` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcycles._plottable import Plottable
from jaxcycles.data._clock import Clock
from jaxcycles.inference._fitting._tables import format_table, percent_labels

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Plottable):
    """Simulated futures.

    Attributes:
        draws: densities of shape (runs, years, sites); NaN from the year in which a run failed.
        years, sites: their labels.
        observed: the regional density by year, so far.
        peak_above: the regional density above which a year is a peak. By default it is the mean
            of `observed`.
        level: the coverage of the intervals.
        name: what was counted.
        notes: how the runs were started, one sentence each.
        zero_probability: for each year, the chance that a census of one site, with the usual
            effort, records a zero; None if the observation has no zeros.
    """

    draws: np.ndarray
    years: np.ndarray
    sites: tuple[str, ...]
    observed: pd.Series
    peak_above: float | None = None
    level: float = 0.95
    name: str = "abundance"
    notes: tuple[str, ...] = ()
    zero_probability: np.ndarray | None = None
    _clock: Clock = field(default_factory=Clock)

    _plotter = "forecast"

    def __post_init__(self) -> None:
        if self.peak_above is None:
            object.__setattr__(self, "peak_above", float(self.observed.mean()))

    @property
    def regional(self) -> np.ndarray:
        """The mean over sites, of shape (runs, years)."""
        return np.asarray(self.draws).mean(axis=-1)

    @property
    def failed(self) -> int:
        """How many runs reached a density at which the model has no value."""
        return int(np.isnan(self.regional).any(axis=-1).sum())

    @property
    def peak_probability(self) -> float:
        """The chance that the first year of the forecast is a peak."""
        return float(self.to_pandas()["peak_probability"].iloc[0])

    def to_pandas(self) -> pd.DataFrame:
        """By year, the regional median, its interval, and the chances of a peak and a zero."""
        shares, rows = [0.5, (1 - self.level) / 2, (1 + self.level) / 2], []
        for runs in self.regional.T:
            valid = runs[~np.isnan(runs)]
            if len(valid):
                ends = np.quantile(valid, shares, method="inverted_cdf")
                rows.append([*ends, (valid > self.peak_above).mean()])
            else:
                rows.append([np.nan] * 4)
        columns = ["median", "low", "high", "peak_probability"]
        table = pd.DataFrame(rows, pd.Index(self.years, name="year"), columns)
        if self.zero_probability is not None:
            table["zero_probability"] = self.zero_probability
        if not self._clock.yearly:
            table.index = pd.Index(self._clock.time(self.years), name=self._clock.unit)
        return table

    def to_xarray(self) -> "xr.DataArray":
        """The draws, over "replicate", "year" and "site"; in another unit, with their "time"."""
        import xarray as xr

        coords: dict[str, Any] = {"year": self.years, "site": list(self.sites)}
        if not self._clock.yearly:
            coords["time"] = ("year", self._clock.time(self.years))
        return xr.DataArray(self.draws, coords, ("replicate", "year", "site"), self.name)

    def __repr__(self) -> str:
        headings = percent_labels(self.level) | {"peak_probability": f"P(> {self.peak_above:.4g})"}
        headings["zero_probability"] = "P(zero)"
        what = (
            self.name if len(self.sites) == 1 else f"{self.name}, mean of {len(self.sites)} sites"
        )
        lines = [
            f"Forecast of {what}, from {len(self.draws)} runs"
            + f", by {self._clock.unit}" * (not self._clock.yearly),
            format_table(
                self.to_pandas().round({"zero_probability": 4}).rename(columns=headings), 4
            ),
            *(f"Note: {note}" for note in self.notes),
        ]
        if self.failed:
            lines.append(f"Note: {self.failed} runs failed; each year's figures are of the rest.")
        return "\n".join(lines)
