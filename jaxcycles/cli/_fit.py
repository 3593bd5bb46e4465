"""`jaxcycles fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcycles._errors import InputError
from jaxcycles.cli._data import reads_data
from jaxcycles.cli._flows import Free, Observe, ProcessError, YearStart, added_for_flow, free_names
from jaxcycles.cli._models import load_model
from jaxcycles.cli._options import (
    Census,
    Json,
    ModelOption,
    PeakAbove,
    Seed,
    Settings,
    assignments,
    key_from,
    number,
)
from jaxcycles.cli._output import check_destination, print_json, save_plot

if TYPE_CHECKING:
    from jaxcycles import Bootstrap, CrossValidation, Fit, Forecast, Panel, Profile

_ADDED = ("sigma_year", "sigma_obs")
_KEPT = (
    "method",
    "status",
    "converged",
    "n",
    "rss",
    "r2",
    "log_likelihood",
    "aic",
    "parameters",
    "standard_errors",
    "fixed",
    "unidentified",
    "notes",
)

Until = Annotated[
    str | None, typer.Option(help="Fit seasonal growth, from --census to this season.")
]
YearEffects = Annotated[
    bool, typer.Option("--year-effects", help="Let sites share a random effect each year.")
]
CovariateYear = Annotated[
    int, typer.Option(help="Take covariates this many years after a growth rate's first year.")
]


@reads_data
def fit(
    panel: "Panel",
    model: ModelOption,
    settings: Settings = None,
    peak_above: PeakAbove = None,
    census: Census = None,
    until: Until = None,
    year_effects: YearEffects = False,
    covariate_year: CovariateYear = 0,
    observation_error: Annotated[
        bool,
        typer.Option("--observation-error", help="For a log-linear map: the Kalman likelihood."),
    ] = False,
    observe: Observe = None,
    free: Free = None,
    observation: Annotated[
        str | None,
        typer.Option(help="For a flow: lognormal (the default), poisson or negative-binomial."),
    ] = None,
    process_error: ProcessError = False,
    year_start: YearStart = None,
    bootstrap: Annotated[
        int | None, typer.Option(metavar="N", help="Take the intervals from N refits.")
    ] = None,
    resample: Annotated[
        str | None, typer.Option(help="The bootstrap: residual (the default), years or parametric.")
    ] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Add profile intervals.")] = False,
    cv: Annotated[bool, typer.Option("--cv", help="Leave out each year in turn.")] = False,
    forecast: Annotated[
        int | None, typer.Option(metavar="YEARS", help="Forecast this many years.")
    ] = None,
    seed: Seed = 0,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit to this file.")] = None,
    as_json: Json = False,
) -> None:
    """Fit a model to data: estimates, their intervals, and what was left out."""
    import jaxcycles as jc

    check_destination(plot, picture=True)
    if resample and bootstrap is None:
        raise InputError("--resample goes with --bootstrap, as in --bootstrap 999.")
    # With a forecast, --peak-above says what a peak is for a model without phases too.
    by_phase = "=" in model or forecast is None
    settings, extras = _split_settings(settings)
    chosen, fixed = load_model(model, settings, peak_above if by_phase else None)
    result = jc.fit(
        chosen,
        panel,
        fixed=fixed | extras,
        census=census,
        until=until,
        covariates=dict.fromkeys(getattr(panel, "covariates", ()), covariate_year),
        year_effects=year_effects,
        observation_error=observation_error,
        free=free_names(free),
        observation=observation,
        process_error=process_error,
        year_start=year_start,
    )
    profiled = jc.profile(result) if profile else None
    validated = jc.cross_validate(result) if cv else None
    resampled = ahead = None
    if bootstrap is not None:
        method = resample or "residual"
        resampled = jc.bootstrap(
            result, bootstrap, key=key_from(seed), method=method, progress=True
        )
    if forecast is not None:
        ahead = jc.forecast(
            resampled or result, forecast, key=key_from(seed), peak_above=peak_above
        )
    if plot:
        save_plot(jc.plot.fit(result, bootstrap=resampled), plot)
    if as_json:
        print_json(_payload(result, resampled, profiled, validated, ahead))
    else:
        print(*filter(None, [result, resampled, profiled, validated, ahead]), sep="\n\n")


def _split_settings(settings: list[str] | None) -> tuple[list[str], dict[str, float]]:
    """The model's own settings, and those of the parameters that a fit adds."""
    given = assignments(settings, "--set")
    added = [
        name
        for name in given
        if name in _ADDED or name.startswith("effect_") or added_for_flow(name)
    ]
    extras = {name: number(given.pop(name), f"--set {name}") for name in added}
    return [f"{name}={value}" for name, value in given.items()], extras


def _payload(
    result: "Fit",
    resampled: "Bootstrap | None",
    profiled: "Profile | None",
    validated: "CrossValidation | None",
    ahead: "Forecast | None",
) -> dict[str, Any]:
    from jaxcycles.models._catalogue import model_name

    payload = {"model": model_name(result.model)} | {name: getattr(result, name) for name in _KEPT}
    payload["intervals"] = (resampled or profiled or result).intervals
    payload["interval_method"] = "bootstrap" if resampled else "profile" if profiled else "wald"
    payload["r2_pred"] = validated.r2_pred if validated else None
    payload["left_out"] = result.left_out.to_dict("records")
    if resampled:
        counts = ("method", "replicates", "not_converged", "not_identified")
        payload["bootstrap"] = {name: getattr(resampled, name) for name in counts}
    if result._problem and result._problem.rates.annual:
        payload["derived"] = (resampled or result).derived().to_dict("index")
    if profiled:
        payload["profile"] = {
            "intervals": profiled.intervals,
            "unidentified": profiled.unidentified,
        }
    if validated:
        payload["cross_validation"] = validated.folds.reset_index().to_dict("records")
    if ahead:
        payload["forecast"] = ahead.to_pandas().reset_index().to_dict("records")
    return payload
