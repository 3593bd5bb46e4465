"""`fit`: estimates of a model's parameters from a panel."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax

from jaxcycles._errors import InputError, check_count
from jaxcycles.data._panel import Panel
from jaxcycles.fitting._layout import PEAK_ABOVE, SIGMA_YEAR
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._rates import Covariates, check_panel
from jaxcycles.fitting._result import Fit
from jaxcycles.fitting._setup import Fixed, check_enough_data, set_up
from jaxcycles.fitting._starts import search
from jaxcycles.fitting._uncertainty import assess, log_likelihood, shared_variance, wald
from jaxcycles.models._base import AbstractModel
from jaxcycles.models._phases import PHASES
from jaxcycles.models._sites import MultiSite

STARTS = 32


def fit(
    model: AbstractModel,
    panel: Panel | Mapping[str, Panel],
    *,
    fixed: Fixed = None,
    census: str | None = None,
    until: str | None = None,
    covariates: Covariates = None,
    year_effects: bool = False,
    observation_error: bool = False,
    free: str | Sequence[str] | None = None,
    observation: str | None = None,
    process_error: bool = False,
    year_start: float | None = None,
    starts: int | None = None,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> Fit:
    """Fit a model to a panel. A map is fitted by least squares on its log growth rates.

    A flow is fitted to the observations themselves, at their times of year, by multiple shooting.
    Its `Fit`, and one with `observation_error`, also has the true densities as `states`.

    Args:
        model: the model. Its values are one of the starts; the data suggest the others.
        panel: the data. Pairs of censuses with a zero or a gap are listed in `Fit.left_out`. One
            panel observes a flow's first variable; for more, pass `{"prey": ..., "predator": ...}`.
        fixed: parameters to hold: values by name, or names to hold at the model's values.
        census: the season that stands for the year; by default the last.
        until: fit seasonal growth, from `census` to the next sampling of this season.
        covariates: names in `panel.covariates`. Each adds `effect_NAME` times its departure from
            its mean to the growth rate. The value is that of the rate's first year; a mapping such
            as `{"snow": 1}` takes it so many years later.
        year_effects: let sites share a random effect each year, of SD `sigma_year`, and maximise
            the marginal likelihood. `Fit.model` is then a `MultiSite`.
        observation_error: for a log-linear map, add lognormal error of SD `sigma_obs`, and
            maximise the exact (Kalman) likelihood.
        free: for a flow, the only parameters of its own to estimate.
        observation: for a flow, "lognormal" (the default), "poisson" or "negative-binomial".
        process_error: for a flow, add random shocks of SD `sigma_process` a year to the log
            densities, in place of one trajectory through all the data.
        year_start: for a flow, the fraction of the year at which its own time is zero.
        starts: how many starts to run: by default 32 for a map, and 8 for a flow.
        optimiser: an Optax optimiser, in place of damped Gauss-Newton steps.
        max_steps: the most steps from one start: by default 500, or 5,000 with `optimiser`.
    """
    starts = None if starts is None else check_count("starts", starts)
    on_rates: dict[str, Any] = {"until": until, "optimiser": optimiser, "max_steps": max_steps}
    on_rates["covariates"] = covariates or None
    if is_flow(model):
        from jaxcycles.fitting._flow_fit import fit_flow

        _refuse("a flow", census=census, year_effects=year_effects, **on_rates)
        return fit_flow(
            model,  # type: ignore[arg-type]
            panel,
            fixed=fixed,
            free=free,
            observation=observation or "lognormal",
            process_error=process_error,
            year_start=0.0 if year_start is None else year_start,
            starts=starts,
        )
    check_panel(panel)
    assert isinstance(panel, Panel)
    if observation is not None:
        raise InputError(
            "fit takes `observation` for a flow. For a map, use infer, or observation_error=True."
        )
    _refuse("a map", free=free, process_error=process_error, year_start=year_start)
    if observation_error:
        from jaxcycles.fitting._kalman_fit import fit_kalman

        _refuse("a fit with observation error", starts=starts, **on_rates)
        return fit_kalman(model, panel, fixed=fixed, census=census, year_effects=year_effects)
    problem = set_up(
        model,
        panel,
        fixed=fixed,
        census=census,
        until=until,
        covariates=covariates,
        year_effects=year_effects,
        optimiser=optimiser,
        steps=max_steps,
    )
    return fit_problem(problem, starts or STARTS)


def is_flow(model: AbstractModel) -> bool:
    """Whether a model is a differential equation."""
    # Importing Diffrax takes a second, which a fit of a map need not wait for.
    flows = sys.modules.get("jaxcycles.models._flow")
    return flows is not None and isinstance(model, flows.AbstractFlow)


def _refuse(what: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{name} does not apply to {what}. Leave it out.")


def fit_problem(problem: Problem, starts: int = STARTS) -> Fit:
    """Search for the optimum, and describe it."""
    check_enough_data(problem)
    problem, found = search(problem, starts)
    layout, rates, values = problem.layout, problem.rates, found.values[0]
    names = np.array(layout.names)
    covariance, unidentified = (each[0] for each in assess(problem, found))
    errors, intervals = wald(problem, values, covariance, unidentified)
    parameters = dict(zip(layout.names, values.tolist(), strict=True))
    estimated = {layout.names[index]: index for index in np.flatnonzero(problem.estimated)}

    model: AbstractModel = problem.model(values)
    if SIGMA_YEAR in parameters:
        model = MultiSite(problem.model(values), len(rates.panel.sites), parameters[SIGMA_YEAR])
    fitted = found.mean[0, : len(rates)].astype(float)
    residuals = rates.labels().assign(density=rates.history[:, 0])
    if PEAK_ABOVE in parameters:
        residuals["phase"] = np.array(list(PHASES))[rates.phase(parameters[PEAK_ABOVE])]
    residuals = residuals.assign(
        observed=rates.growth, fitted=fitted, residual=rates.growth - fitted
    )
    loose, converged = tuple(names[unidentified].tolist()), bool(found.converged[0])
    return Fit(
        model=model,
        panel=rates.panel,
        method="maximum likelihood" if layout.by_likelihood else "least squares",
        parameters=parameters,
        standard_errors={name: float(errors[index]) for name, index in estimated.items()},
        intervals={name: tuple(intervals[index].tolist()) for name, index in estimated.items()},
        fixed=tuple(names[~problem.estimated].tolist()),
        n=len(rates),
        rss=float((residuals["residual"] ** 2).sum()),
        log_likelihood=log_likelihood(problem, found),
        converged=converged,
        unidentified=loose,
        residuals=residuals,
        left_out=rates.left_out,
        notes=tuple(_notes(problem, rates.growth - fitted, loose, converged)),
        _problem=problem,
        _covariance=covariance,
    )


def _notes(
    problem: Problem, residuals: np.ndarray, unidentified: tuple[str, ...], converged: bool
) -> list[str]:
    notes = []
    if problem.rates.span:
        notes.append(f"Growth rates run from {problem.rates.span}.")
    if unidentified:
        notes.append(
            f"The data do not determine {', '.join(unidentified)}: the best fit lies on a ridge or "
            "at a limit, so the values shown mean little. Hold a parameter "
            "fixed, or fit a simpler model."
        )
    elif not converged:
        notes.append(f"The fit was still improving after {problem.steps} steps. Raise max_steps.")
    for index in problem.thresholds:
        notes.append(
            f"{problem.layout.names[index]} was found by search. Standard errors take it as known; "
            "the bootstrap does not."
        )
    if (shared := shared_variance(problem, residuals)) > 0.2:
        notes.append(
            f"Residuals of the same year are correlated across sites ({shared:.2f}), so the "
            "standard errors and AIC overstate the evidence. Year effects allow for this."
        )
    return notes
