"""The results that a report is written from."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxcycles.cycles import Description, Patterns
from jaxcycles.cycles._evidence import CycleTest, DependenceTest
from jaxcycles.data import Panel
from jaxcycles.fitting import Bootstrap, CrossValidation, Forecast

_MOST_SITES_TESTED = 30


@dataclass
class Analysis:
    """Filled in step by step. A step that could not be done leaves None, and its reason.

    Attributes:
        trend: the yearly change in log density, and its share of the variance.
        site_cycles: the test for a cycle at each site that allows one.
        comparison: the table of `compare`, and `chosen` the label of the model taken from it.
        forecaster: the label of the model behind the forecast.
        not_done: for each step that was skipped, why.
        not_tried: for each model that was not fitted, why.
        notes: what was done to the data, one sentence each.
    """

    panel: Panel
    description: Description
    trend: tuple[float, float] | None = None
    cycle: CycleTest | None = None
    site_cycles: dict[str, CycleTest] = field(default_factory=dict)
    dependence: DependenceTest | None = None
    comparison: pd.DataFrame | None = None
    chosen: str | None = None
    bootstrap: Bootstrap | None = None
    derived: pd.DataFrame | None = None
    validation: CrossValidation | None = None
    patterns: Patterns | None = None
    check: pd.DataFrame | None = None
    forecast: Forecast | None = None
    forecaster: str | None = None
    not_done: dict[str, str] = field(default_factory=dict)
    not_tried: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def years(self) -> int:
        """How many years have a value at the census."""
        return int(pd.notna(self.description.density).sum())

    @property
    def by_site(self) -> np.ndarray:
        """The densities at the census, of shape (years described, sites)."""
        rows = self.description.years - self.panel.years[0]
        return self.panel.density[rows, :, self.panel.census_index(self.description.census)]

    @property
    def sites_sampled(self) -> np.ndarray:
        """How many sites each year's mean is over."""
        return pd.notna(self.by_site).sum(axis=1)

    @property
    def sites_tried(self) -> bool:
        """Whether there are several sites, and few enough to test each for a cycle."""
        return 1 < len(self.panel.sites) <= _MOST_SITES_TESTED

    @property
    def zero_years(self) -> int:
        """In how many years nothing was found at any site."""
        return int((self.description.density == 0).sum())
