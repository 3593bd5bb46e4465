"""What the Monte Carlo tests share.

The usual tables do not hold for short, autocorrelated series with gaps. So each statistic is
ranked among those of simulated series that have the data's length and gaps, and lack the feature.
"""

import numpy as np

from jaxcycles._errors import InputError

CLEAR, WEAK = 0.05, 0.2
FEWEST_YEARS = 10
SURROGATES = 1999
MOST_PERSISTENT = 0.98
NO_VARIATION = 1e-7


def check(logs: np.ndarray) -> None:
    """Refuse a series that is too short, or too smooth, for any test."""
    if (years := np.count_nonzero(~np.isnan(logs))) < FEWEST_YEARS:
        raise InputError(
            f"The test needs at least {FEWEST_YEARS} counts, and the data have {years}."
        )
    if np.nanstd(detrended(logs)) < NO_VARIATION:
        raise InputError("The series does not fluctuate about its trend.")


def without_line(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each row less its straight line in time."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(time)), time - time[0]]))[0]
    return values - values @ basis @ basis.T


def detrended(series: np.ndarray) -> np.ndarray:
    """Series that share their gaps, each less its own straight line."""
    seen = np.flatnonzero(~np.isnan(np.atleast_2d(series)[0]))
    if len(seen) == series.shape[-1]:
        return without_line(series, seen)
    residuals = np.full(series.shape, np.nan)
    residuals[..., seen] = without_line(series[..., seen], seen)
    return residuals


def lag_one(residuals: np.ndarray) -> np.ndarray:
    """The correlation of consecutive years."""
    products = residuals[..., 1:] * residuals[..., :-1]
    covariance = np.nansum(products, axis=-1) / (np.isfinite(products).sum(axis=-1) + 1)
    correlation = covariance / np.nanmean(residuals**2, axis=-1)
    return np.clip(correlation, -MOST_PERSISTENT, MOST_PERSISTENT)


def unbiased(correlation: np.ndarray, years: int) -> float:
    """Undo, to first order, the downward bias of a correlation about a fitted line."""
    corrected = (years * correlation + 2) / (years - 5)
    return float(np.clip(corrected, -MOST_PERSISTENT, MOST_PERSISTENT))


def surrogates(
    logs: np.ndarray,
    rng: np.random.Generator,
    first: float | np.ndarray,
    second: float | np.ndarray = 0.0,
    error: float | np.ndarray = 0.0,
) -> np.ndarray:
    """The data, then autoregressions with their gaps, and with this `error` share of the noise."""
    series = rng.standard_normal((len(logs), SURROGATES))
    correlation = np.clip(first / (1 - second), -1, 1)
    if np.max(np.abs(correlation)) < 1:
        series[:2] /= np.sqrt(1 - np.square(second))
        series[0] /= np.sqrt(1 - correlation**2)
    series[1] += correlation * series[0]
    for year in range(2, len(logs)):
        series[year] += first * series[year - 1] + second * series[year - 2]
    if np.any(error):
        series = np.sqrt(1 - error) * series + np.sqrt(error) * rng.standard_normal(series.shape)
    return np.vstack([logs, np.where(np.isnan(logs), np.nan, series.T)])


def rank(statistics: np.ndarray) -> float:
    """The share of all the statistics that are as low as the first."""
    return float((statistics <= statistics[0]).mean())
