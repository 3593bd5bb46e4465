"""Abundances by year, site and season."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, unknown_name
from jaxcycles._plottable import Plottable


@dataclass(frozen=True, eq=False, repr=False)
class Panel(Plottable):
    """Abundances by year, site and season. NaN is missing, and zero is an observation.

    Attributes:
        abundance: shape (years, sites, seasons).
        years: consecutive years; one without data is all NaN.
        sites, seasons: labels. Seasons are in calendar order.
        season_times: when each season is sampled, as a fraction of the year.
        effort: trap effort, shaped like `abundance`, or None.
        covariates: named arrays, shaped like `abundance`.
        name: what was counted.
        notes: how the data were read, one sentence each.
    """

    abundance: np.ndarray
    years: np.ndarray
    sites: tuple[str, ...] = ("all",)
    seasons: tuple[str, ...] = ("annual",)
    season_times: tuple[float, ...] = (0.0,)
    effort: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    name: str = "abundance"
    notes: tuple[str, ...] = ()

    _plotter = "series"

    @property
    def density(self) -> np.ndarray:
        """Abundance per unit of effort, or abundance itself where no effort was given."""
        return self.abundance if self.effort is None else self.abundance / self.effort

    def census_index(self, census: str | None = None) -> int:
        """Which season stands for the year: the one named, or else the last."""
        if census is None:
            return len(self.seasons) - 1
        folded = [season.casefold() for season in self.seasons]
        if census.casefold() not in folded:
            raise unknown_name("season", census, self.seasons)
        return folded.index(census.casefold())

    def regional(self, census: str | None = None) -> np.ndarray:
        """Each year's mean density over the sites that were sampled; NaN if none was."""
        return pd.DataFrame(self.density[:, :, self.census_index(census)]).mean(axis=1).to_numpy()

    def __post_init__(self) -> None:
        if self.abundance.shape != (len(self.years), len(self.sites), len(self.seasons)):
            raise InputError("abundance must have the shape (years, sites, seasons).")
