"""What the engines for hidden densities share: new data, predictions, and the account of a fit."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcycles._errors import InputError
from jaxcycles.engines._base import AbstractLikelihood, Account, Generator, Solution
from jaxcycles.engines._problem._censuses import Censuses
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._running import key_of, over_runs, seeds, simulate_logs

NORMAL_REACH = 1.959964

IMPLAUSIBLE = 4.0
"""Values whose log-likelihood is below the best by this, plus one for each parameter that is
estimated, are no draw for a forecast."""


class AbstractHidden(AbstractLikelihood):
    """An engine that is fitted to the observations themselves."""

    burn_in: ClassVar[int] = 0

    @abc.abstractmethod
    def predict(
        self, problem: Problem, found: Solution, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For some censuses: their log-likelihood given those before, and the log expected."""

    def scored(self, problem: Problem) -> np.ndarray:
        """Which rows of the survey's table the likelihood counts."""
        return np.ones(len(problem.survey.table), bool)

    def resample(
        self, problem: Problem, found: Solution, method: str, count: int, rng: Generator
    ) -> Censuses:
        data: Censuses = problem.censuses
        shared = (found.values, self.burn_in)
        drawn = over_runs(
            _one_data_set, problem, (seeds(rng, count),), *shared, cells=data.value.size
        )
        failed = (np.isnan(drawn) & (data.weight > 0)).any(axis=(1, 2, 3), keepdims=True)
        zeros = np.array([problem.keeps_zeros(column) for column in range(drawn.shape[-1])])
        weight = data.weight * ((drawn > 0) | zeros) * ~failed
        density = np.ma.masked_array(drawn / np.exp(data.log_effort), weight == 0)[..., 0]
        regional = density.mean(axis=-1).filled(np.nan)
        return data._replace(
            value=np.where(weight > 0, drawn, 1.0), weight=weight, regional=regional
        )

    def to_predict(self, problem: Problem, found: Solution) -> tuple[pd.DataFrame, np.ndarray]:
        table, rows = problem.survey.table, self._predictable(problem)
        with np.errstate(divide="ignore"):
            observed = np.log(table["value"] / table["effort"]).where(table["value"] > 0)
        labels = _labels(problem).assign(observed=observed)[rows].reset_index(drop=True)
        return labels, problem.censuses.year.ravel()[problem.survey.cells[0][rows]]

    def held_out(self, problem: Problem, found: Solution, year: int) -> tuple[np.ndarray, float]:
        at, site, column = problem.survey.cells
        rows = self._predictable(problem) & (problem.censuses.year.ravel()[at] == year)
        censuses, which = np.unique(at[rows], return_inverse=True)
        terms, expected = self.predict(problem, found, censuses)
        logs = expected - problem.censuses.log_effort[censuses]
        return logs[which, site[rows], column[rows]], float(terms.sum())

    def batch_size(self, problem: Problem) -> int:
        # Each refit takes long enough that a progress bar should see it soon.
        return 16

    def summarise(
        self, problem: Problem, found: Solution, method: str, *notes: str, **more: Any
    ) -> Account:
        """The account, with residuals and terms from `predict`."""
        survey, rows = problem.survey, self.scored(problem)
        at, site, column = survey.cells
        censuses, which = np.unique(at, return_inverse=True)
        terms, expected = self.predict(problem, found, censuses)
        observed, fitted = survey.table["value"].to_numpy(), expected[which, site, column]
        if problem.on_logs:
            limits = np.array([getattr(x, "detection_limit", 0) or 0 for x in problem.observations])
            logs = np.log(np.maximum(observed, limits[column] / 2))
            observed, fitted = (
                x - np.log(survey.table["effort"].to_numpy()) for x in (logs, fitted)
            )
        else:
            fitted = np.exp(fitted)
        residuals = _labels(problem).assign(observed=observed, fitted=fitted)
        residuals = residuals.assign(residual=observed - fitted)[rows].reset_index(drop=True)
        measured = "log indices" if problem.on_logs else "counts"
        ahead = "" if more.pop("one_trajectory", False) else " predicted a census ahead"
        lines = [f"RSS and R2 are of {measured}{ahead}.", *notes]
        if (survey.left_out["reason"] == "zero").any():
            lines.append(
                "A zero has no log, and leaving zeros out makes the lows look milder. Counts keep "
                'them in (observation="negative-binomial"), and so does a detection_limit.'
            )
        by_census = {"time": survey.time_of(censuses), "log_likelihood": terms}
        left_out = survey.left_out.drop(
            columns=["time", *["variable"] * bool(problem.process.order)]
        )
        fields = {"log_likelihood": -float(found.loss) / 2, "terms": pd.DataFrame(by_census)} | more
        return Account(method, residuals=residuals, left_out=left_out, notes=lines, **fields)

    def _predictable(self, problem: Problem) -> np.ndarray:
        """The rows of the table but those of a first state, which may be centred on them."""
        at, site, _ = problem.survey.cells
        follows = problem.first.linked[at, problem.place[site]]
        # A census is predicted whole or not at all.
        return ~np.isin(at, at[~(follows & self.scored(problem))])


def check_enough_data(problem: Problem) -> None:
    """Refuse data that cannot determine what is to be estimated."""
    table, size = problem.survey.table, int(problem.estimated.sum())
    if len(table) <= size:
        raise InputError(
            f"Too few observations: {len(table)} can be used, and estimating {size} quantities "
            f"takes at least {size + 1}. Hold some parameters fixed."
        )
    if size and problem.on_logs and np.ptp(table["value"] / table["effort"]) == 0:
        raise InputError("Every observation has the same value, so there is nothing to fit.")


def each_data_set(problem: Problem, data: Censuses | None, count: int) -> Iterator[Censuses]:
    """The data sets of a batch, one by one."""
    own = problem.censuses
    for row in range(count):
        pairs = zip(data or own, own, strict=True)
        yield Censuses(*(x[row] if np.ndim(x) > np.ndim(usual) else x for x, usual in pairs))


def state_table(problem: Problem, times: np.ndarray, logs: np.ndarray, reach: Any) -> pd.DataFrame:
    """`Fit.states`, from log densities by (time, place, species) and how far their bands reach.

    `reach` may have a first axis of two, for below and above.
    """
    below, above = np.broadcast_to(reach, (2, *logs.shape))
    return band_table(problem, times, problem.process.species, logs, logs - below, logs + above)


def band_table(
    problem: Problem, times: np.ndarray, variables: tuple[str, ...], *logs: np.ndarray
) -> pd.DataFrame:
    """`Fit.states`, from the middle, lower and upper log densities by (time, place, variable)."""
    survey, process = problem.survey, problem.process
    axes = {"time": times, "site": survey.places, "variable": variables}
    table = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    with np.errstate(over="ignore"):
        columns = dict(zip(("density", "low", "high"), logs, strict=True))
        table = table.assign(**{name: np.exp(x).ravel() for name, x in columns.items()})
    return table.drop(columns="variable" if process.order else ["site"] * (problem.places == 1))


def _one_data_set(problem: Problem, seed: Array, vector: Array, burn_in: int) -> Array:
    """One data set simulated from the model, by (census, site, quantity)."""
    values, (run_key, key) = problem.parameters.named(vector), jax.random.split(key_of(seed))
    logs = simulate_logs(problem, values, run_key, burn_in)
    return problem.record(values, problem.expected(values, logs), key)


def expected_from(problem: Problem, vector: np.ndarray, logs: np.ndarray, at: Any) -> np.ndarray:
    """`Problem.expected` at some censuses, from log densities by (census, place, species)."""
    process, parameters = problem.process, problem.parameters
    seen = logs[..., [process.species.index(name) for name in process.observed]]
    expected = seen[:, problem.place] + problem.censuses.log_effort[at]
    for column, name in enumerate(problem.scale_names):
        if name in parameters or name in dict(parameters.by_site):
            expected[..., column] += np.log(vector[parameters.entries(name)])
    return expected


def _labels(problem: Problem) -> pd.DataFrame:
    unwanted = ["value", "effort", *["variable"] * bool(problem.process.order)]
    return problem.survey.table.drop(columns=unwanted)
