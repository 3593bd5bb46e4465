"""Growth rates from consecutive censuses, and an account of the pairs that give none."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcycles.data._panel import Panel


@dataclass(frozen=True)
class Pairs:
    """Log growth rates, each with the densities that it started from.

    Attributes:
        year, site: indices into the panel's years (a pair's first year) and sites.
        history: shape (pairs, order), newest first.
        left_out: the year, site and reason of each pair that gives no rate: "zero", "gap", or
            "lag" if only a year before the site's first record is lacking.
    """

    year: np.ndarray
    site: np.ndarray
    history: np.ndarray
    growth: np.ndarray
    left_out: pd.DataFrame

    def __len__(self) -> int:
        return len(self.growth)


def growth_pairs(
    panel: Panel, order: int = 1, census: str | None = None, until: str | None = None
) -> Pairs:
    """Growth rates that have `order` years of positive densities behind them.

    A rate runs from `census` to the next sampling of `until`, by default the same season.
    """
    first = panel.census_index(census)
    last = first if until is None else panel.census_index(until)
    density, later = panel.density[:, :, first], panel.density[:, :, last]
    if last <= first:
        later = _shifted(later, 1)
    # The last axis runs from the rate's end back to the oldest lag.
    windows = np.stack([later, *(_shifted(density, -lag) for lag in range(order))], axis=-1)
    usable = (windows > 0).all(axis=-1)
    # Years before a site's first record or after its last are not gaps.
    begun = np.maximum.accumulate(~np.isnan(density))
    continues = np.maximum.accumulate(~np.isnan(later)[::-1])[::-1]
    lost_year, lost_site = np.nonzero(begun & continues & ~usable)
    lost = windows[lost_year, lost_site]
    too_early = (lost_year - np.argmax(begun, axis=0)[lost_site] < order - 1) & (
        lost[:, :2] > 0
    ).all(-1)
    left_out = pd.DataFrame(
        {
            "year": panel.years[lost_year],
            "site": np.asarray(panel.sites)[lost_site],
            "reason": np.select([(lost == 0).any(axis=-1), too_early], ["zero", "lag"], "gap"),
        }
    )
    year, site = np.nonzero(usable)
    kept = windows[year, site]
    return Pairs(year, site, kept[:, 1:], np.log(kept[:, 0] / kept[:, 1]), left_out)


def _shifted(values: np.ndarray, years: int) -> np.ndarray:
    """Each year's row replaced by the one so many `years` later, or by NaN past either end."""
    margin = abs(years)
    padded = np.pad(values.astype(float), [(margin, margin), (0, 0)], constant_values=np.nan)
    return padded[margin + years : margin + years + len(values)]
