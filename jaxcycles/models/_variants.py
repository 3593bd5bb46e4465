"""A model with something added that its author's class has no field for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

Model = TypeVar("Model")


@functools.cache
def variant(kind: type, additions: Callable[..., dict[str, Any]], *options: Any) -> type:
    """A subclass of the same name, whose body is `additions(kind, *options)`.

    As a subclass, it is also what the model's own methods see when they call each other.
    """
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    return type(kind)(kind.__name__, (kind,), names | additions(kind, *options))


def recast(model: Model, kind: type, **added: Any) -> Model:
    """The model as an instance of a variant of its class, with values for the `added` fields."""
    copy: Any = object.__new__(kind)
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}  # type: ignore[arg-type]
    for name, value in (fields | added).items():
        object.__setattr__(copy, name, value)
    return copy
