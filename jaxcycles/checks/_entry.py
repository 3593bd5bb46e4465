"""The checks with which every tool begins."""

from typing import Any

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.models._base import AbstractModel, parts


def check_model(model: object) -> None:
    """Refuse anything but a model that can be run. Every tool begins with this."""
    if isinstance(model, type) and issubclass(model, AbstractModel):
        raise InputError(f"Pass a model, not its class: write {model.__name__}().")
    if not isinstance(model, AbstractModel):
        raise InputError(f"Expected a model, such as jaxcycles.models.Hassell(), not {model!r}.")
    if not all_built_in(model):
        from jaxcycles.checks._trial import try_out

        try_out(model)


def all_built_in(model: AbstractModel) -> bool:
    """Whether a model and those inside it are all jaxcycles' own."""
    return type(model).__module__.startswith("jaxcycles.") and all(map(all_built_in, parts(model)))


def check_single(model: Any) -> None:
    """Refuse anything but one model with one value for each parameter."""
    check_model(model)
    if batched := [name for name, value in model.parameters.items() if np.ndim(value)]:
        raise InputError(f"{type(model).__name__}: {batched[0]} must be one number, not an array.")


def check_span(model: AbstractModel, name: str, span: Any) -> tuple[float, float]:
    """The (low, high) over which a parameter is to vary."""
    try:
        low, high = (float(end) for end in span)
    except (TypeError, ValueError):
        raise InputError(f"The range of {name} must be (low, high), not {span!r}.") from None
    check_model(model.replace(**{name: np.array([low, high])}))
    if not low < high:
        raise InputError(f"The range of {name} must run from low to high, not {span!r}.")
    return low, high
