"""The four patterns of Radchuk et al. (2016) in a set of series, simulated or observed."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcycles.cycles._periods import acf_period, only_decays
from jaxcycles.cycles._series import amplitude, growth_rates

FEWEST_YEARS = 3
STATISTICS = ("mean", "sd", "period", "amplitude", "growth_sd")
PERIOD_CLASSES = ("none", "2", "3", "4", "5", ">5")

# The last column of their Table 2: Fennoscandian voles, in autumn.
FIELD = {
    ("density", "maximum"): 480.0,
    ("amplitude", "mean"): 20.1,
    ("amplitude", "SD"): 14.2,
    ("amplitude", "median"): 13.5,
    ("amplitude", "5th percentile"): 7.0,
    ("amplitude", "95th percentile"): 40.8,
    ("growth", "median"): 0.0,
    ("growth", "SD"): 1.389,
    ("growth", "5th percentile"): -2.543,
    ("growth", "95th percentile"): 2.265,
}
FIELD_MEAN_DENSITY = (70.0, 200.0)
FIELD_PERIODS = (3, 5)


@dataclass(frozen=True)
class Sample:
    """Series to be summarised together.

    Attributes:
        density: a row for each series. NaN is a gap, or a year after extinction or failure.
        extinct, failed: for each series.
        offset: added to densities before a log or a ratio is taken.
        max_trend: the largest mean log growth rate of a stationary series.
        filtered: whether only stationary series enter the patterns.
        cyclic_growth: whether only series with a cycle give growth rates.
        within_year: (series, years, records), if there are several records a year.
    """

    density: np.ndarray
    extinct: np.ndarray
    failed: np.ndarray
    offset: float
    max_trend: float
    filtered: bool = True
    cyclic_growth: bool = True
    within_year: np.ndarray | None = None

    @cached_property
    def _measured(self) -> dict[str, np.ndarray]:
        return jax.tree.map(np.asarray, _measure(self.density + self.offset))

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row of statistics for each series, with its status."""
        density, measured = pd.DataFrame(self.density), self._measured
        years = density.count(axis=1).to_numpy()
        status = np.select(
            [self.failed, years < FEWEST_YEARS, np.abs(measured["trend"]) > self.max_trend],
            ["failed", "too short", "trending"],
            "stationary",
        )
        statistics = pd.DataFrame(
            {
                "trend": measured["trend"],
                "mean": density.mean(axis=1),
                "sd": density.std(axis=1),
                "period": measured["period"],
                "amplitude": measured["amplitude"],
                "growth_sd": pd.DataFrame(measured["growth"]).std(axis=1),
            }
        )
        statistics.loc[np.isin(status, ["failed", "too short"])] = np.nan
        labels = pd.DataFrame({"status": status, "extinct": self.extinct, "years": years})
        return labels.join(statistics)

    @property
    def kept(self) -> np.ndarray:
        """Which series enter the patterns."""
        allowed = ["stationary"] if self.filtered else ["stationary", "trending"]
        return self.series["status"].isin(allowed).to_numpy()

    @property
    def smooth_share(self) -> float:
        """The share of the kept series whose period of 2 is no cycle."""
        return float(self._measured["smooth"][self.kept].sum() / max(self.kept.sum(), 1))

    def values(self, pattern: str) -> np.ndarray:
        """The numbers behind "density", "period", "amplitude" or "growth"."""
        if pattern == "density":
            values = self.density[self.kept]
        elif pattern == "growth":
            cyclic = (self._measured["period"] > 0) | (not self.cyclic_growth)
            values = self._measured["growth"][self.kept & cyclic]
        else:
            values = self._measured[pattern][self.kept]
        return values[~np.isnan(values)]

    def column(self) -> dict[tuple[str, str], float]:
        """This sample's column of Table 2, and what became of its series."""
        density, amplitudes, growth = (
            pd.Series(self.values(name)) for name in ("density", "amplitude", "growth")
        )
        periods = pd.Series(np.minimum(self.values("period"), 6))
        with warnings.catch_warnings():
            # An amplitude can overflow, and its SD is then rightly NaN.
            warnings.simplefilter("ignore", RuntimeWarning)
            rows = {
                "density": {"mean": density.mean(), "SD": density.std()}
                | _percentiles(density, 25, 75)
                | {"maximum": density.max()},
                "period": {
                    f"{label} %": 100 * (periods == years).mean()
                    for label, years in zip(PERIOD_CLASSES, (0, 2, 3, 4, 5, 6), strict=True)
                },
                "amplitude": {"mean": amplitudes.mean(), "SD": amplitudes.std()}
                | {"median": amplitudes.median()}
                | _percentiles(amplitudes, 5, 95),
                "growth": {"median": growth.median(), "SD": growth.std()}
                | _percentiles(growth, 5, 95),
                "series": {
                    "number": len(self.density),
                    "stationary %": 100 * (self.series["status"] == "stationary").mean(),
                    "extinct %": 100 * self.extinct.mean(),
                    "failed %": 100 * self.failed.mean(),
                },
            }
        return {(name, row): float(x) for name, part in rows.items() for row, x in part.items()}

    def typical(self) -> int | None:
        """The kept series with the commonest period, and an amplitude nearest to their median."""
        kept = self.series[self.kept]
        if kept.empty:
            return None
        longest = kept[kept["years"] == kept["years"].max()]
        alike = longest[longest["period"] == longest["period"].mode().iloc[0]]
        return int(alike["amplitude"].sort_values(kind="stable").index[len(alike) // 2])


def _percentiles(values: pd.Series, *points: int) -> dict[str, float]:
    return {f"{point}th percentile": values.quantile(point / 100) for point in points}


@jax.jit
def _measure(density: jax.Array) -> dict[str, jax.Array]:
    logs, seen = jnp.log(density), ~jnp.isnan(density)
    first, last = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    rows = jnp.arange(len(logs))
    return {
        "trend": (logs[rows, last] - logs[rows, first]) / (last - first),
        "period": acf_period(logs),
        "smooth": only_decays(logs),
        "amplitude": amplitude(density),
        "growth": growth_rates(density),
    }
