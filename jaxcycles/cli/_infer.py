"""`jaxcycles infer`."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcycles.cli._data import reads_data
from jaxcycles.cli._fit import CovariateYear, YearEffects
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
    from jaxcycles import Forecast, Panel, Posterior

_ADDED = ("sigma_", "effect_", "sd_", "offset_", "share_")


def _names(meaning: str) -> Any:
    return typer.Option(metavar="NAME[,NAME]", help=meaning)


@reads_data
def infer(
    panel: "Panel",
    model: ModelOption,
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=PRIOR", help='A prior, such as "r=Normal(0,1)". Repeatable.'),
    ] = None,
    settings: Settings = None,
    peak_above: PeakAbove = None,
    census: Census = None,
    year_effects: YearEffects = False,
    by_site: Annotated[str | None, _names("Parameters that vary by site, partly pooled.")] = None,
    shared: Annotated[str | None, _names("Parameters that all phases have in common.")] = None,
    covariate_year: CovariateYear = 0,
    observation: Annotated[
        str | None,
        typer.Option(help="A state-space model's error: lognormal, poisson or negative-binomial."),
    ] = None,
    one_region: Annotated[
        bool, typer.Option("--one-region", help="Let all sites observe one density.")
    ] = False,
    detection_limit: Annotated[
        float | None, typer.Option(help="Under lognormal error, a zero is an abundance below this.")
    ] = None,
    observe: Observe = None,
    free: Free = None,
    process_error: ProcessError = False,
    year_start: YearStart = None,
    chains: Annotated[int, typer.Option(help="Chains to run side by side.")] = 4,
    warmup: Annotated[int, typer.Option(help="Steps of each chain that tune the sampler.")] = 400,
    draws: Annotated[
        int | None, typer.Option(help="Steps of each chain to keep. Default: 1000, or as needed.")
    ] = None,
    target_accept: Annotated[
        float | None, typer.Option(help="The acceptance rate to tune to. Default: as needed.")
    ] = None,
    forecast: Annotated[
        int | None, typer.Option(metavar="YEARS", min=1, help="Forecast this many years.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Save the posterior here, as netCDF.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the posterior to this file.")] = None,
    as_json: Json = False,
) -> None:
    """Draw from the posterior of a model's parameters, and say whether to trust the draws."""
    import jax

    import jaxcycles as jc

    check_destination(out)
    check_destination(plot, picture=True)
    chosen, fixed = _model_and_fixed(model, settings, peak_above, free_names(shared) or [])
    with warnings.catch_warnings():
        # The summary says so itself.
        warnings.filterwarnings("ignore", "Do not trust this posterior")
        result = jc.infer(
            chosen,
            panel,
            key=key_from(seed),
            priors=assignments(prior, "--prior"),
            fixed=fixed,
            census=census,
            covariates=dict.fromkeys(getattr(panel, "covariates", ()), covariate_year) or None,
            year_effects=year_effects,
            by_site=free_names(by_site),
            shared=free_names(shared),
            observation=observation,
            regions="all" if one_region else None,
            detection_limit=detection_limit,
            free=free_names(free),
            process_error=process_error,
            year_start=year_start,
            chains=chains,
            warmup=warmup,
            draws=draws,
            target_accept=target_accept,
        )
    if out:
        result.save(out)
    if plot:
        save_plot(result.plot(), plot)
    ahead = None
    if forecast:
        ahead = result.forecast(forecast, key=jax.random.fold_in(key_from(seed), 1))
    if as_json:
        print_json(_payload(result, ahead))
        for reason in result.warnings:
            print(f"Warning: {reason}", file=sys.stderr)
        return
    print(result)
    for group, probability in result._overcompensation().items():
        where = "" if group == "all" else f" in phase {group}"
        print(f"Probability of overcompensation{where}: {probability:.3f}")
    if ahead:
        print(f"\n{ahead}")


def _model_and_fixed(
    text: str, settings: list[str] | None, peak_above: float | None, shared: list[str]
) -> tuple[Any, dict[str, float]]:
    """The model, and every value that `--set` fixes, in it or in what `infer` adds to it."""
    given = assignments(settings, "--set")
    added = [
        name for name in given if name.startswith(_ADDED) or name in shared or added_for_flow(name)
    ]
    extras = {name: number(given.pop(name), f"--set {name}") for name in added}
    model, fixed = load_model(text, [f"{name}={x}" for name, x in given.items()], peak_above)
    return model, fixed | extras


def _payload(result: "Posterior", ahead: "Forecast | None") -> dict[str, Any]:
    kept = ("divergences", "converged", "warnings", "priors", "fixed", "notes")
    payload = {"parameters": result.to_pandas().to_dict("index")}
    payload |= {name: getattr(result, name) for name in kept}
    payload["overcompensation"] = result._overcompensation()
    if ahead:
        payload["forecast"] = ahead.to_pandas().reset_index().to_dict("records")
    return payload
