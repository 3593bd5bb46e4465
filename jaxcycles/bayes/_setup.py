"""From the arguments of `infer` to a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxcycles._errors import InputError
from jaxcycles.bayes._growth import growth_problem
from jaxcycles.bayes._map_parameters import MapOptions
from jaxcycles.bayes._priors import Priors
from jaxcycles.bayes._problem import AbstractProblem, Layout
from jaxcycles.bayes._state_space_setup import Regions, state_space_problem
from jaxcycles.fitting._fit import is_flow
from jaxcycles.fitting._rates import Covariates, check_panel, covariate_offsets
from jaxcycles.models._base import AbstractModel, check_model
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._phases import PhaseDependent

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Recipe:
    """All that `set_up` needs but the priors, which is what a saved posterior keeps.

    Attributes:
        model: None for a user's own model that was not passed to `load_posterior`.
        options: keywords of `set_up`, in types that JSON can hold.
    """

    model: AbstractModel | None
    panel: Any
    options: dict[str, Any]


def set_up(
    model: AbstractModel, panel: Any, *, priors: Priors | None = None, **options: Any
) -> tuple[AbstractProblem, Layout]:
    """The problem that `infer` samples, and its labels."""
    check_model(model)
    if any(value.ndim for value in model.parameters.values()):
        raise InputError("infer takes one model, not a batch: give each parameter one number.")
    if is_flow(model):
        from jaxcycles.bayes._flow_setup import flow_problem

        return flow_problem(model, panel, priors, **options)  # type: ignore[arg-type]
    if for_flows := options.keys() & {"free", "process_error", "year_start"}:
        raise InputError(f"{for_flows.pop()} does not apply to a map. Leave it out.")
    if not isinstance(model, AbstractLaggedModel):
        raise InputError(
            f"{type(model).__name__} has no likelihood to infer from. Give a map, such as "
            "Hassell(), or a flow."
        )
    return _set_up_map(model, panel, priors, **options)


def _set_up_map(
    model: AbstractLaggedModel,
    panel: Any,
    priors: Priors | None,
    *,
    fixed: Mapping[str, float] | Names = None,
    census: str | None = None,
    covariates: Covariates = None,
    year_effects: bool = False,
    by_site: Names = None,
    shared: Names = None,
    observation: str | None = None,
    regions: Regions = None,
    detection_limit: float | None = None,
) -> tuple[AbstractProblem, Layout]:
    check_panel(panel)
    if isinstance(model, PhaseDependent) and model.peak_above is None:
        raise InputError(
            "infer needs the density above which a year is a Peak. Give peak_above, or pass "
            "fit(model, panel).model, in which it is estimated."
        )
    options = MapOptions(
        priors=priors,
        fixed=fixed_values(model, fixed),
        year_effects=year_effects,
        by_site=_names(by_site),
        shared=_names(shared),
        census=census,
        covariates=covariate_offsets(covariates, panel),
    )
    if observation is not None:
        return state_space_problem(
            model,
            panel,
            options,
            observation=observation,
            regions=regions,
            detection_limit=detection_limit,
        )
    if regions is not None or detection_limit is not None:
        raise InputError(
            "regions and detection_limit belong to a state-space model. Choose its observation "
            "model too: lognormal, poisson or negative-binomial."
        )
    return growth_problem(model, panel, options)


def fixed_values(model: AbstractModel, fixed: Mapping[str, float] | Names) -> dict[str, Any]:
    """Values by name, from those or from the names of parameters to hold as they are."""
    if isinstance(fixed, Mapping):
        return dict(fixed)
    for name in _names(fixed):
        if name not in model.parameters:
            raise InputError(
                f'{type(model).__name__} has no value of "{name}" to hold; it has '
                f'{", ".join(model.parameters)}. Give one, as in fixed={{"{name}": 0.5}}.'
            )
    return {name: float(model.parameters[name]) for name in _names(fixed)}


def _names(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else list(dict.fromkeys(given or ()))
