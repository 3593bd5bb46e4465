"""The growth rates that a map is fitted to, with their phases and covariates."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.data._pairs import growth_pairs
from jaxcycles.data._panel import Panel
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._phases import PHASES, PhaseDependent

Covariates = str | Sequence[str] | Mapping[str, int] | None
"""Names in `panel.covariates`, or a mapping from each to the years after a rate's first year."""


@dataclass(frozen=True, eq=False)
class Rates:
    """One row for each growth rate.

    Attributes:
        year, site: indices into the panel; the year is the one in which the rate starts.
        history: the site's densities, newest first.
        regional: the regional density in that year and the one before.
        raw_covariates: a column for each of `offsets`.
        offsets: each covariate's year, counted from the rate's first.
        left_out: the year, site and reason of each pair that gives no rate.
    """

    panel: Panel
    census: str | None
    until: str | None
    offsets: Mapping[str, int]
    year: np.ndarray
    site: np.ndarray
    history: np.ndarray
    growth: np.ndarray
    regional: np.ndarray
    raw_covariates: np.ndarray
    left_out: pd.DataFrame

    def __len__(self) -> int:
        return len(self.growth)

    @property
    def covariates(self) -> np.ndarray:
        """Covariates less their means, so that the map describes an average year."""
        return self.raw_covariates - self.raw_covariates.mean(axis=0)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The names of the covariates' coefficients."""
        return tuple(f"effect_{name}" for name in self.offsets)

    @property
    def annual(self) -> bool:
        """Whether the rates span a whole year."""
        index = self.panel.census_index
        return self.until is None or index(self.until) == index(self.census)

    @property
    def span(self) -> str:
        """As in "April to June", or nothing if the panel has one season."""
        if len(self.panel.seasons) == 1:
            return ""
        ends = (self.census, self.until or self.census)
        return " to ".join(self.panel.seasons[self.panel.census_index(end)] for end in ends)

    @property
    def cells(self) -> np.ndarray:
        """A number for each rate's year and site."""
        return self.year * len(self.panel.sites) + self.site

    def phase(self, peak_above: float) -> np.ndarray:
        """Each rate's index into `PHASES`."""
        peak, after_peak = (self.regional > peak_above).T
        return np.select([peak, after_peak], [*map(PHASES.index, "PL")], PHASES.index("I"))

    def labels(self) -> pd.DataFrame:
        """Each rate's year and site, as the panel names them."""
        sites = np.asarray(self.panel.sites)
        return pd.DataFrame({"year": self.panel.years[self.year], "site": sites[self.site]})

    def without(self, unwanted: np.ndarray, reason: str) -> "Rates":
        """These rates less some, which join `left_out`."""
        if not unwanted.any():
            return self
        lost = pd.concat([self.left_out, self.labels()[unwanted].assign(reason=reason)])
        columns = ("year", "site", "history", "growth", "regional", "raw_covariates")
        return dataclasses.replace(
            self,
            left_out=lost.sort_values("year", kind="stable", ignore_index=True),
            **{name: getattr(self, name)[~unwanted] for name in columns},
        )


def collect_rates(
    model: AbstractLaggedModel,
    panel: Panel,
    *,
    census: str | None = None,
    until: str | None = None,
    covariates: Covariates = None,
) -> Rates:
    """Every growth rate in the panel for which the model has all that it needs."""
    check_panel(panel)
    offsets = covariate_offsets(covariates, panel)
    pairs = growth_pairs(panel, model.order, census, until)
    # As in `phase_codes`, the first year is taken not to follow a Peak.
    regional = np.concatenate([[0.0], panel.regional(census)])
    raw = np.full((len(pairs), len(offsets)), np.nan)
    for column, (name, offset) in enumerate(offsets.items()):
        year = pairs.year + offset
        inside = (year >= 0) & (year < len(panel.years))
        by_year = _by_year_and_site(panel, name, census)
        raw[inside, column] = by_year[year[inside], pairs.site[inside]]
    rates = Rates(
        panel=panel,
        census=census,
        until=until,
        offsets=offsets,
        year=pairs.year,
        site=pairs.site,
        history=pairs.history,
        growth=pairs.growth,
        regional=np.stack([regional[pairs.year + 1], regional[pairs.year]], axis=-1),
        raw_covariates=raw,
        left_out=pairs.left_out,
    )
    if isinstance(model, PhaseDependent):
        now, before = rates.regional.T
        surely_peak = now > (model.peak_above or np.inf)
        rates = rates.without(np.isnan(before) & ~surely_peak, "unknown phase")
    return rates.without(~np.isfinite(rates.raw_covariates).all(axis=-1), "missing covariate")


def check_panel(panel: object) -> None:
    """Refuse anything but a panel."""
    if not isinstance(panel, Panel):
        raise InputError(
            f"Expected a Panel, not {type(panel).__name__}: read it with jaxcycles.read_panel."
        )


def describe_left_out(left_out: pd.DataFrame) -> str:
    """As in "13 (zero 9, gap 4)"."""
    if left_out.empty:
        return "none"
    counts = left_out["reason"].value_counts()
    return f"{len(left_out)} ({', '.join(f'{why} {count}' for why, count in counts.items())})"


def covariate_offsets(covariates: Covariates, panel: Panel) -> dict[str, int]:
    """Each covariate's year, counted from the first of a rate."""
    names = [covariates] if isinstance(covariates, str) else list(covariates or ())
    for name in names:
        if name not in panel.covariates:
            error = unknown_name("covariate", name, panel.covariates, "in the panel")
            raise InputError(f"{error} Load one with read_panel(..., covariates=[...]).")
    if not isinstance(covariates, Mapping):
        return dict.fromkeys(names, 0)
    earliest = -len(panel.years)
    return {name: check_count(f"The year of {name}", covariates[name], earliest) for name in names}


def _by_year_and_site(panel: Panel, name: str, census: str | None) -> np.ndarray:
    """A covariate at the census; one that is never recorded then, as its mean over the year."""
    values = np.asarray(panel.covariates[name], float)
    at_census = values[:, :, panel.census_index(census)]
    if np.isnan(at_census).all():
        return np.ma.masked_invalid(values).mean(axis=-1).filled(np.nan)
    return at_census
