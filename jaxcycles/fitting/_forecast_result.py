"""What `forecast` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcycles._plottable import Plottable
from jaxcycles.fitting._tables import format_table, percent_labels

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
    """

    draws: np.ndarray
    years: np.ndarray
    sites: tuple[str, ...]
    observed: pd.Series
    peak_above: float | None = None
    level: float = 0.95
    name: str = "abundance"
    notes: tuple[str, ...] = ()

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
        """For each year, the regional median, its interval, and the chance of a peak."""
        shares, rows = [0.5, (1 - self.level) / 2, (1 + self.level) / 2], []
        for runs in self.regional.T:
            valid = runs[~np.isnan(runs)]
            if len(valid):
                ends = np.quantile(valid, shares, method="inverted_cdf")
                rows.append([*ends, (valid > self.peak_above).mean()])
            else:
                rows.append([np.nan] * 4)
        columns = ["median", "low", "high", "peak_probability"]
        return pd.DataFrame(rows, pd.Index(self.years, name="year"), columns)

    def to_xarray(self) -> "xr.DataArray":
        """The draws, over "replicate", "year" and "site"."""
        import xarray as xr

        coords = {"year": self.years, "site": list(self.sites)}
        return xr.DataArray(self.draws, coords, ("replicate", "year", "site"), self.name)

    def __repr__(self) -> str:
        headings = percent_labels(self.level) | {"peak_probability": f"P(> {self.peak_above:.4g})"}
        what = (
            self.name if len(self.sites) == 1 else f"{self.name}, mean of {len(self.sites)} sites"
        )
        lines = [
            f"Forecast of {what}, from {len(self.draws)} runs",
            format_table(self.to_pandas().rename(columns=headings), 4),
            *(f"Note: {note}" for note in self.notes),
        ]
        if self.failed:
            lines.append(f"Note: {self.failed} runs failed; each year's figures are of the rest.")
        return "\n".join(lines)
