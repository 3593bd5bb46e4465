"""The `Fit` of a model whose true densities are hidden: a flow, or a map with observation error."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcycles._keys import check_key
from jaxcycles.fitting._forecast_result import Forecast
from jaxcycles.fitting._likelihood import Coordinates, Optimum
from jaxcycles.fitting._result import Fit
from jaxcycles.fitting._uncertainty import _LOOSE_LOG_ERROR, critical_values

# Information comes from differences of large numbers, so a flat direction is only nearly flat.
_FLAT = 1e-7


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HiddenStateFit(Fit):
    """A `Fit` to the observations themselves, and not to their growth rates.

    Attributes:
        states: the true `density` at each `time`, by `variable` (for a flow) or `site` (for a
            map), in the model's units, with a 95% interval from `low` to `high`.
    """

    states: pd.DataFrame
    _panels: Mapping[str, Any]
    _scales: Mapping[str, float]
    _last_year: int
    _columns: tuple[str, ...]
    _forecast_is_plug_in: bool = True
    _census: str | None = None
    _draw_future: Callable

    _plotter = "trajectory"
    _observations = "observations"

    @property
    def r2(self) -> float:
        """The share of the observations' variance, within each variable, that the fit explains."""
        observed = self.residuals["observed"]
        groups = observed.groupby(self.residuals.get("variable", np.zeros(self.n)))
        total = float(((observed - groups.transform("mean")) ** 2).sum())
        return 1 - self.rss / total if total else np.nan

    def _forecast(self, years: int, *, key: Any, replicates: int, **options: Any) -> Forecast:
        notes = ["These are runs of the true density, in the units of the index, without error."]
        if self._forecast_is_plug_in:
            notes.append("The parameters are taken as known. infer carries their uncertainty too.")
        return Forecast(
            draws=np.asarray(self._draw_future(check_key(key), replicates, years)),
            years=self._last_year + 1 + np.arange(years),
            sites=self._columns,
            observed=pd.Series(self.panel.regional(self._census), self.panel.years),
            name=self.panel.name,
            notes=tuple(notes),
            **options,
        )


class Estimates(NamedTuple):
    """The fields of a `Fit` that describe its parameters."""

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    fixed: tuple[str, ...]
    unidentified: tuple[str, ...]
    log_likelihood: float
    converged: bool


def estimates(
    order: Mapping[str, Any],
    held: Mapping[str, float],
    coordinates: Coordinates,
    optimum: Optimum,
    freedom: float = math.inf,
) -> Estimates:
    """Estimates in the given order, with Wald intervals on the unconstrained scale."""
    variances = np.diagonal(covariance_from(optimum.information))
    limited = [math.isfinite(r.low) or math.isfinite(r.high) for r in coordinates.ranges]
    loose = np.array(limited, bool) & (variances > _LOOSE_LOG_ERROR**2)
    loose |= variances * np.maximum(np.diagonal(optimum.information), 1.0) > 0.1 / _FLAT
    errors = np.where(loose, np.nan, np.sqrt(variances))
    nudge, reach = 1e-5, critical_values(np.asarray(freedom), 0.95)
    offsets = np.array([0.0, nudge, -reach, reach])[:, None] * np.nan_to_num(errors)
    rows = {n: np.asarray(x) for n, x in coordinates.constrain(optimum.vector + offsets).items()}
    values = dict(held) | {name: float(row[0]) for name, row in rows.items()}
    unidentified = tuple(name for name, is_loose in zip(rows, loose, strict=True) if is_loose)
    rows |= dict.fromkeys(unidentified, np.full(4, np.nan))
    return Estimates(
        parameters={name: values[name] for name in order},
        standard_errors={name: float(abs(row[1] - row[0]) / nudge) for name, row in rows.items()},
        intervals={name: tuple(np.sort(row[2:]).tolist()) for name, row in rows.items()},
        fixed=tuple(name for name in order if name in held),
        unidentified=unidentified,
        log_likelihood=optimum.log_likelihood,
        converged=optimum.converged,
    )


def covariance_from(information: np.ndarray) -> np.ndarray:
    """The inverse, in which a flat direction has a vast variance."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes / np.maximum(curvatures, _FLAT)) @ axes.T


def state_table(
    times: np.ndarray, kind: str, labels: Any, logs: np.ndarray, variances: np.ndarray
) -> pd.DataFrame:
    """`HiddenStateFit.states`, from log densities and their variances, by time and label."""
    reach = 1.959964 * np.sqrt(np.maximum(variances, 0.0))
    with np.errstate(over="ignore"):
        columns = {"density": logs, "low": logs - reach, "high": logs + reach}
        densities = {name: np.exp(x).ravel() for name, x in columns.items()}
    where = {"time": np.repeat(times, len(labels)), kind: np.tile(labels, len(times))}
    return pd.DataFrame(where | densities)


def trouble(found: Estimates, left_out: pd.DataFrame, for_zeros: str) -> list[str]:
    """Notes on what makes the estimates doubtful. `for_zeros` is the way to keep zeros in."""
    notes = []
    if found.unidentified:
        notes.append(
            f"The data do not determine {', '.join(found.unidentified)}: the best fit lies on a "
            "ridge or at a limit, such as zero. Fix a parameter, or give it a prior in infer."
        )
    elif not found.converged:
        notes.append(
            "The search stopped short of an optimum. Start from other values, or fix some."
        )
    if (left_out["reason"] == "zero").any():
        notes.append(
            f"A zero has no log, and leaving zeros out makes the lows look milder. {for_zeros}"
        )
    return notes
