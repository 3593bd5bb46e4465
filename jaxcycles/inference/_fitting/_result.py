"""What `fit` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles._plottable import Plottable
from jaxcycles.engines import AbstractLikelihood, Problem, Solution, describe_left_out
from jaxcycles.inference._fitting._derived import delta_method
from jaxcycles.inference._tables import explained, format_table
from jaxcycles.models import AbstractModel, model_name
from jaxcycles.runtime import small_work

if TYPE_CHECKING:
    from jaxcycles.data import Panel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Plottable):
    """A model fitted to its data.

    Attributes:
        model: the model with its estimates, ready to simulate.
        method: what was optimised.
        parameters: every parameter by name, the fixed ones too.
        standard_errors, intervals: for the estimated parameters. The intervals are Wald's, at
            95%, taken on the log scale for a positive parameter. Both are NaN for a threshold, and
            for a parameter that is not identified.
        fixed: the parameters that were held.
        n: how many observations were fitted: for growth rates, pairs of censuses.
        rss: the residual sum of squares.
        log_likelihood_error: how far an approximate log-likelihood may be off.
        converged: whether the optimiser could improve the fit no further.
        unidentified: the parameters that lie on a ridge or at a limit.
        residuals: the year, site, observed and fitted value, and residual of each observation.
            In another unit, `year` numbers the steps, and `time` says when each is. Under
            `Synthetic`, a row is a `statistic`, and its residual is in SDs.
        left_out: the year, site and reason of each that could not be used.
        states: where it is hidden, the true `density` at each `time`, by `site` or `variable`, in
            the model's units, with a 95% interval from `low` to `high`.
        terms: for such a fit, the log-likelihood of each census, given those before it, and a
            particle filter's `ess` there.
        notes: what to know before using the estimates, one sentence each.
    """

    model: AbstractModel
    panel: "Panel"
    method: str
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    fixed: tuple[str, ...]
    n: int
    rss: float
    log_likelihood: float
    log_likelihood_error: float = 0.0
    converged: bool
    unidentified: tuple[str, ...] = ()
    residuals: pd.DataFrame
    left_out: pd.DataFrame
    notes: tuple[str, ...] = ()
    states: pd.DataFrame | None = None
    terms: pd.DataFrame | None = None
    _engine: AbstractLikelihood = None  # type: ignore[assignment]
    _problem: Problem = None  # type: ignore[assignment]
    _found: Solution = None  # type: ignore[assignment]
    _covariance: Any = None
    _pinned: Any = None

    @property
    def _plotter(self) -> str:  # type: ignore[override]
        return "fit" if self._on_rates else "statistics" if self._on_statistics else "trajectory"

    @property
    def _on_statistics(self) -> bool:
        return "statistic" in self.residuals

    @property
    def _on_rates(self) -> bool:
        return "density" in self.residuals

    @property
    def status(self) -> str:
        """One of "converged", "not identified" and "not converged"."""
        if self.unidentified:
            return "not identified"
        return "converged" if self.converged else "not converged"

    @property
    def aic(self) -> float:
        """Akaike's criterion. Noise levels and an estimated threshold count as parameters."""
        return 2 * (len(self.parameters) - len(self.fixed)) - 2 * self.log_likelihood

    @property
    def r2(self) -> float:
        """The share of the observations' variance, within each variable, that the fit explains."""
        return np.nan if self._on_statistics else explained(self.residuals, self.rss)

    @small_work
    def derived(self) -> pd.DataFrame:
        """The equilibrium, the slope there and whether the map overcompensates.

        The intervals are by the delta method, at 95%. `Bootstrap.derived` gives better ones.
        """
        doubtful = np.isin(list(self.parameters), self.unidentified) & ~self._problem.is_noise
        return delta_method(self._engine, self._problem, self._values, self._pinned, doubtful.any())

    def to_pandas(self) -> pd.DataFrame:
        """A row for each parameter: estimate, standard error, 95% interval and a note."""
        notes = dict.fromkeys(self.fixed, "fixed")
        notes |= dict.fromkeys(self.unidentified, "not identified")
        rows = {
            name: (
                value,
                self.standard_errors.get(name, np.nan),
                *self.intervals.get(name, (np.nan, np.nan)),
                notes.get(name, ""),
            )
            for name, value in self.parameters.items()
        }
        columns = ["estimate", "se", "low", "high", "note"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")

    @property
    def _values(self) -> np.ndarray:
        return np.array(list(self.parameters.values()))

    def __repr__(self) -> str:
        headings = {"se": "SE", "low": "2.5%", "high": "97.5%", "note": ""}
        unit = "pairs" if self._on_rates and "variable" not in self.residuals else "observations"
        unit = "statistics" if self._on_statistics else unit
        squares = f"RSS {self.rss:.6g}, R2 {self.r2:.3f}, "
        squares = "Synthetic " if self._on_statistics else squares
        error = f" +- {self.log_likelihood_error:.2g}" * bool(self.log_likelihood_error >= 0.001)
        return "\n".join(
            [
                f"{model_name(self.model)} fitted by {self.method}: {self.status}",
                f"{self.n} {unit}; left out: {describe_left_out(self.left_out)}",
                format_table(self.to_pandas().rename(columns=headings)),
                f"{squares}log-likelihood {self.log_likelihood:.3f}{error}, AIC {self.aic:.3f}",
                *(f"Note: {note}" for note in self.notes),
            ]
        )


def refittable(fit: Fit, tool: str) -> tuple[AbstractLikelihood, Problem]:
    """The engine and the problem behind a fit."""
    if not isinstance(fit, Fit) or fit._problem is None:
        raise InputError(
            f"{tool} takes the result of fit(model, panel), not a {type(fit).__name__}."
        )
    return fit._engine, fit._problem
