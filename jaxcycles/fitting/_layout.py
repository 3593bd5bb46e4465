"""A fit's parameters as one vector, and the growth rates that they predict."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles._errors import InputError
from jaxcycles.models._base import declarations
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._parameters import Declaration, Range, non_negative, positive, real
from jaxcycles.models._phases import PhaseDependent, classify_phase

PEAK_ABOVE = "peak_above"
SIGMA_YEAR = "sigma_year"


# Not an Equinox module, whose methods are too slow to look up in the host's loops.
@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["template"],
    meta_fields=["names", "declared", "effects", "noise", "by_likelihood"],
)
@dataclass(frozen=True, eq=False)
class Layout:
    """The order and ranges of the parameters: the map's, the covariates', then the noise levels.

    It holds no data and nothing about what is fixed, so all fits of a model share compiled code.

    Attributes:
        noise: the name of each group's sigma.
        by_likelihood: whether the fit maximises the likelihood, or else is by least squares.
    """

    template: AbstractLaggedModel
    names: tuple[str, ...]
    declared: tuple[Declaration, ...]
    effects: tuple[str, ...]
    noise: tuple[str, ...]
    by_likelihood: bool

    @classmethod
    def of(cls, model: AbstractLaggedModel, effects: Sequence[str], year_effects: bool) -> "Layout":
        """The layout for a map, with the covariates' coefficients named in `effects`."""
        own = declarations(model)
        added = dict.fromkeys(effects, Declaration(real, None, None))
        sigmas = ["sigma"]
        if isinstance(model, PhaseDependent):
            # The threshold moves into the vector, where it can vary without a new compilation.
            model = PhaseDependent(model.maps)
            sigmas = [f"sigma_{group}" for group in model.maps]
            added[PEAK_ABOVE] = Declaration(positive, "density", None)
        if clash := own.keys() & {*added, SIGMA_YEAR}:
            raise InputError(f"Rename the model's parameter {clash.pop()}: a fit uses that name.")
        noise = {name: own.pop(name) for name in sigmas}
        if year_effects:
            noise[SIGMA_YEAR] = Declaration(non_negative, None, None)
        everything = own | added | noise
        # Least squares is maximum likelihood unless groups with unequal noise share a parameter.
        by_likelihood = bool(year_effects or (effects and len(sigmas) > 1))
        names, declared = tuple(everything), tuple(everything.values())
        return cls(model, names, declared, tuple(effects), tuple(sigmas), by_likelihood)

    @functools.cached_property
    def is_noise(self) -> np.ndarray:
        return np.isin(self.names, [*self.noise, SIGMA_YEAR])

    @functools.cached_property
    def moving(self) -> np.ndarray:
        """Which parameters the optimiser can move."""
        return (self.by_likelihood | ~self.is_noise) & (np.array(self.names) != PEAK_ABOVE)

    @functools.cached_property
    def ranges(self) -> list[Range]:
        return [declaration.range for declaration in self.declared]

    @functools.cached_property
    def bounded(self) -> np.ndarray:
        """Which parameters have a finite limit, and so a log or logit as their free scale."""
        return np.array([math.isfinite(r.low) or math.isfinite(r.high) for r in self.ranges])

    def axis_scale(self, index: int) -> str:
        """The scale to draw a parameter on: "log" for one that is only positive, else "linear"."""
        limits = self.ranges[index]
        return "log" if (limits.low, limits.high) == (0, math.inf) else "linear"

    def to_free(self, values: np.ndarray) -> np.ndarray:
        """`Range.unconstrain` along the last axis, in NumPy, which compiles nothing."""
        above, below = self._margins(values)
        with np.errstate(divide="ignore"):
            logit = self._direction * (np.log(above) - np.log(below))
        return np.where(self.bounded, logit, values)

    def from_free(self, free: np.ndarray) -> np.ndarray:
        """The inverse of `to_free`."""
        low, high = self._limits
        with np.errstate(over="ignore", invalid="ignore"):
            between = low + (high - low) / (1 + np.exp(-free))
            cases = [between, low + np.exp(free), high - np.exp(free)]
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        values = np.select([has_low & has_high, has_low, has_high], cases, free)
        # Rounding must not carry a value onto a limit that its range excludes.
        return np.clip(values, np.nextafter(low, high), np.nextafter(high, low))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each parameter with respect to its free scale."""
        above, below = self._margins(values)
        low, high = self._limits
        width = np.where(np.isfinite(high - low), high - low, 1.0)
        return self._direction * above * below / width

    @functools.cached_property
    def _direction(self) -> np.ndarray:
        low, high = self._limits
        return np.where(np.isfinite(high) & ~np.isfinite(low), -1.0, 1.0)

    @functools.cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([r.low for r in self.ranges]), np.array([r.high for r in self.ranges])

    def _margins(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._limits
        return (
            np.where(np.isfinite(low), values - low, 1.0),
            np.where(np.isfinite(high), high - values, 1.0),
        )

    def moments(
        self, values: Any, history: Array, regional: Array | None, covariates: Array | None
    ) -> tuple[Array, Array]:
        """The mean and SD of each growth rate, from one sequence of parameter values."""
        named = dict(zip(self.names, values, strict=True))
        model = self.template.replace(**{name: named[name] for name in self.template.parameters})
        phase = None
        if regional is not None:
            phase = classify_phase(regional[:, 0], regional[:, 1], named[PEAK_ABOVE])
        mean, sd = jax.vmap(model.growth_moments)(history, phase)
        for column, name in enumerate(self.effects if covariates is not None else ()):
            mean = mean + named[name] * jnp.asarray(covariates)[:, column]
        return mean, sd
