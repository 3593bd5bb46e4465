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
        left_out: the year, site and reason ("zero" or "gap") of each pair that gives no rate.
    """

    year: np.ndarray
    site: np.ndarray
    history: np.ndarray
    growth: np.ndarray
    left_out: pd.DataFrame

    def __len__(self) -> int:
        return len(self.growth)


def growth_pairs(panel: Panel, order: int = 1, census: str | None = None) -> Pairs:
    """Year-to-year growth rates that have `order` years of positive densities behind them."""
    density = panel.density[:, :, panel.census_index(census)]
    padded = np.concatenate([np.full((order - 1, density.shape[1]), np.nan), density])
    # The last axis runs from next year back to the oldest lag.
    windows = np.stack(
        [padded[order - back : len(padded) - back] for back in range(order + 1)], axis=-1
    )
    usable = (windows > 0).all(axis=-1)
    seen = ~np.isnan(density)
    # Years before a site's first record or after its last are not gaps.
    begun = np.maximum.accumulate(seen)[:-1]
    continues = np.maximum.accumulate(seen[::-1])[::-1][1:]
    lost_year, lost_site = np.nonzero(begun & continues & ~usable)
    left_out = pd.DataFrame(
        {
            "year": panel.years[lost_year],
            "site": np.asarray(panel.sites)[lost_site],
            "reason": np.where((windows[lost_year, lost_site] == 0).any(axis=-1), "zero", "gap"),
        }
    )
    year, site = np.nonzero(usable)
    kept = windows[year, site]
    return Pairs(year, site, kept[:, 1:], np.log(kept[:, 0] / kept[:, 1]), left_out)
