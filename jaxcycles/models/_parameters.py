"""A parameter's declaration, which drives validation, optimisers' transforms and default priors."""

import inspect
import math
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcycles._errors import InputError
from jaxcycles.structure import ONE_EACH, place

Scalar = Any
"""A number inside a model's methods. A constructor also takes an array, for a batch of models."""

Units = Literal["density", "1/density"]


@dataclass(frozen=True)
class Range:
    """The values that a parameter may take. `closed` says whether the finite ends are allowed."""

    low: float = -math.inf
    high: float = math.inf
    closed: bool = True

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise InputError(f"A range needs low < high, not {self.low} and {self.high}.")

    def contains(self, value: ArrayLike) -> np.ndarray:
        """Whether each value is finite and inside the range."""
        x = np.asarray(value)
        if self.closed:
            return np.isfinite(x) & (x >= self.low) & (x <= self.high)
        return (x > self.low) & (x < self.high)

    def check(self, value: Any, name: str, owner: str) -> None:
        """Refuse a value outside the range. A traced value cannot be seen, and passes."""
        if isinstance(value, jax.core.Tracer):
            return
        if not eqx.is_inexact_array(value):
            raise InputError(f"{owner}: {name} must be a number, not {value!r}.")
        outside = np.asarray(value)[~self.contains(value)]
        if outside.size:
            raise InputError(f"{owner}: {name} must be {self}, not {outside.flat[0]:g}.")

    def constrain(self, free: ArrayLike) -> Array:
        """Map the real line onto the inside of the range."""
        match math.isfinite(self.low), math.isfinite(self.high):
            case True, True:
                return self.low + (self.high - self.low) * jax.nn.sigmoid(free)
            case True, False:
                return self.low + jnp.exp(free)
            case False, True:
                return self.high - jnp.exp(free)
        return jnp.asarray(free)

    def unconstrain(self, value: ArrayLike) -> Array:
        """The inverse of `constrain`."""
        x = jnp.asarray(value)
        match math.isfinite(self.low), math.isfinite(self.high):
            case True, True:
                return jnp.log(x - self.low) - jnp.log(self.high - x)
            case True, False:
                return jnp.log(x - self.low)
            case False, True:
                return jnp.log(self.high - x)
        return x

    def __str__(self) -> str:
        above, below = ("at least", "at most") if self.closed else ("above", "below")
        ends = [(above, self.low), (below, self.high)]
        limits = [f"{word} {end:g}" for word, end in ends if math.isfinite(end)]
        return " and ".join(limits) or "a finite number"


real = Range()
positive = Range(0.0, closed=False)
non_negative = Range(0.0)
unit_interval = Range(0.0, 1.0)


@dataclass(frozen=True)
class Declaration:
    """What `parameter` was told about one parameter."""

    range: Range
    units: Units | None
    plausible: tuple[float, float] | None


def parameter(
    default: float,
    range: Range = real,
    *,
    units: Units | None = None,
    plausible: tuple[float, float] | None = None,
    kw_only: bool = False,
) -> Any:
    """Declare a model's parameter.

    Args:
        default: its value when the constructor is given none.
        range: the values that it may take.
        units: "density" or "1/density" if it scales with the data. Starting values and default
            priors then follow that scale.
        plausible: the (low, high) that `sensitivity` explores by default.
        kw_only: whether the constructor takes it by name only.
    """
    if units not in (None, "density", "1/density"):
        raise InputError(f'units must be "density", "1/density" or None, not {units!r}.')
    if np.size(default) != 1:
        caller = inspect.stack(0)[1]
        raise InputError(
            f"A parameter's default is one number, not {np.size(default)}."
            f"{place(caller.filename, caller.lineno)}{ONE_EACH}"
        )
    if not isinstance(range, Range):
        raise InputError(f"A parameter's range is `positive` or Range(0, 5), say, not {range!r}.")
    return eqx.field(
        default=float(default),
        converter=as_parameter,
        kw_only=kw_only,
        metadata={"declaration": Declaration(range, units, plausible)},
    )


def as_parameter(value: Any) -> Any:
    """A float array. Plain numbers stay in NumPy, so that making a model starts no device."""
    if isinstance(value, jax.Array):
        return value if eqx.is_inexact_array(value) else value.astype(float)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return value
    # Anything else is left for `Range.check`, which knows the parameter's name.
    return array.astype(float) if array.dtype.kind in "iuf" else value
