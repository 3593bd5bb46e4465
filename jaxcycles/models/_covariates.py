"""Covariates: keyword-only arguments of a model's methods, which have a value each year."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp

from jaxcycles._errors import InputError
from jaxcycles.models._base import AbstractModel, map_parts, parts
from jaxcycles.models._variants import recast, variant

Model = TypeVar("Model", bound=AbstractModel)

_METHODS = ("growth", "derivative", "break_times", "after_break", "log_noise", "step")


def covariate_names(model: AbstractModel) -> tuple[str, ...]:
    """The covariates that a model needs, and has not been given by `with_covariates`."""
    kind: type = type(model)
    own = [name for names in _wanted(kind).values() for name in names]
    inner = [name for part in parts(model) for name in covariate_names(part)]
    return tuple(dict.fromkeys(own + inner))


def with_covariates(model: Model, values: Mapping[str, Any]) -> Model:
    """The model for one year, with that year's values. Those that it does not need are ignored."""
    if not (needed := covariate_names(model)):
        return model
    if missing := [name for name in needed if name not in values]:
        raise _unbound(model, missing)
    model = map_parts(lambda part: with_covariates(part, values), model)
    if not (own := covariate_names(model)):
        return model
    bound = {name: jnp.asarray(values[name], float) for name in own}
    kind: type = type(model)
    return recast(model, variant(kind, _binding), _covariates=bound)


def with_any_covariates(model: Model) -> Model:
    """The model with an arbitrary value for each covariate, for a question about its form."""
    return with_covariates(model, dict.fromkeys(covariate_names(model), 0.618))


def check_bound(model: AbstractModel) -> None:
    """Refuse to go on with a model that lacks its covariates."""
    if missing := covariate_names(model):
        raise _unbound(model, missing)


def _unbound(model: AbstractModel, missing: Any) -> InputError:
    example = ", ".join(f'"{name}": series' for name in missing)
    return InputError(
        f"{type(model).__name__} needs a value of {' and '.join(missing)} for each year. A fit "
        f"takes covariates from its panel, and simulate and forecast from covariates={{{example}}}."
        " For any other tool, declare a parameter in place of the keyword-only argument."
    )


@functools.cache
def _wanted(kind: type) -> dict[str, tuple[str, ...]]:
    """The covariates of each method that has any."""
    fields = {field.name for field in dataclasses.fields(kind)}
    found = {}
    for name in _METHODS:
        method = getattr(kind, name, None)
        if inspect.isfunction(method) and name not in fields:
            arguments = inspect.signature(method).parameters.values()
            found[name] = tuple(
                each.name
                for each in arguments
                if each.kind is each.KEYWORD_ONLY and each.default is each.empty
            )
    return {name: covariates for name, covariates in found.items() if covariates}


def _binding(kind: type) -> dict[str, Any]:
    methods = {name: _bound(getattr(kind, name), names) for name, names in _wanted(kind).items()}
    field = {"__annotations__": {"_covariates": dict}, "_covariates": eqx.field(kw_only=True)}
    return methods | field


def _bound(method: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    @functools.wraps(method)
    def bound(self: Any, *arguments: Any, **keywords: Any) -> Any:
        return method(self, *arguments, **{n: self._covariates[n] for n in names} | keywords)

    signature = inspect.signature(method)
    rest = [each for each in signature.parameters.values() if each.name not in names]
    bound.__signature__ = signature.replace(parameters=rest)  # type: ignore[attr-defined]
    return bound
