"""`cross_validate`: each year predicted from all the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles._plottable import Plottable
from jaxcycles.data._panel import Panel
from jaxcycles.fitting._fit import fit
from jaxcycles.fitting._objectives import Sample
from jaxcycles.fitting._problem import EXACT
from jaxcycles.fitting._refit import refit
from jaxcycles.fitting._result import Fit, refittable
from jaxcycles.fitting._setup import local_map
from jaxcycles.models._base import AbstractModel
from jaxcycles.models._catalogue import model_name


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation(Plottable):
    """Predictions of years that the fit had not seen.

    Attributes:
        fit: the fit to all years.
        predictions: each pair's year, site, observed growth rate and predicted one.
        folds: for each year left out, its pairs, its sum of squared errors, the refit's status,
            and the estimates without it.
    """

    fit: Fit
    predictions: pd.DataFrame
    folds: pd.DataFrame

    _plotter = "cross_validation"

    @property
    def press(self) -> float:
        """The sum of squared prediction errors; NaN if a year could not be predicted."""
        return float(self.folds["press"].sum(skipna=False))

    @property
    def r2_pred(self) -> float:
        """One less `press` over the sum of squares about the overall mean (Turchin's measure)."""
        observed = self.predictions["observed"]
        total = float(((observed - observed.mean()) ** 2).sum())
        return 1 - self.press / total if total else np.nan

    def to_pandas(self) -> pd.DataFrame:
        """The predictions."""
        return self.predictions.copy()

    def __repr__(self) -> str:
        lines = [
            f"{model_name(self.fit.model)}, leaving out each of {len(self.folds)} years "
            f"({self.fit.n} pairs): predictive R2 {self.r2_pred:.4f}, fitted R2 {self.fit.r2:.4f}"
        ]
        for status, folds in self.folds.groupby("status"):
            if status != "converged":
                lines.append(f"Note: the fit is {status} without {_listing(folds.index)}.")
        if (lacking := self.folds["press"].isna()).any():
            years = _listing(self.folds.index[lacking])
            lines.append(f"Note: the other years give no prediction for {years}.")
        return "\n".join(lines)


def cross_validate(
    model: AbstractModel | Fit, panel: Panel | None = None, **options: Any
) -> CrossValidation:
    """Leave out each year in turn, with all of its sites, and predict its growth rates.

    Pass a model and a panel, with any options of `fit`; or a `Fit` alone. A threshold that is not
    fixed is searched for in each fold. A year effect is predicted as zero.
    """
    if isinstance(model, Fit):
        if panel is not None or options:
            raise InputError("A Fit has its own panel and options: write cross_validate(fit).")
        whole = model
    else:
        local_map(model)
        if panel is None:
            raise InputError("cross_validate needs data: write cross_validate(model, panel).")
        whole = fit(model, panel, **options)
    problem = refittable(whole, "cross_validate")
    sample, rates = problem.sample, problem.rates
    years, fold = np.unique(rates.year, return_inverse=True)
    if len(years) < 3:
        raise InputError(f"Leaving out a year takes at least 3 years of pairs, not {len(years)}.")

    def without_year(batch: slice) -> Sample:
        return sample._replace(weight=sample.weight * (sample.year != years[batch, None]))

    predicted, values, status = np.empty(len(rates)), [], []
    starts = np.array([whole._values, *problem.spare_starts])
    for batch, refits in refit(problem, starts, len(years), without_year, tolerance=EXACT):
        rows = np.flatnonzero((fold >= batch.start) & (fold < batch.stop))
        predicted[rows] = refits.mean[fold[rows] - batch.start, rows]
        values.append(refits.values)
        status.append(refits.status)
    summary = {
        "pairs": np.bincount(fold),
        "press": np.bincount(fold, (rates.growth - predicted) ** 2),
        "status": np.concatenate(status),
    }
    estimates = dict(zip(whole.parameters, np.concatenate(values).T, strict=True))
    summary |= {name: each for name, each in estimates.items() if name not in whole.fixed}
    return CrossValidation(
        fit=whole,
        predictions=whole.residuals.drop(columns=["fitted", "residual"]).assign(
            predicted=predicted
        ),
        folds=pd.DataFrame(summary, pd.Index(rates.panel.years[years], name="year")),
    )


def _listing(years: pd.Index) -> str:
    return ", ".join(map(str, years)) if len(years) <= 8 else f"{len(years)} of the years"
