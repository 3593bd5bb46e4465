"""What the sampler and `Posterior` may ask of a statistical model, be it of a map or of a flow."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import equinox as eqx
import numpyro
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution

from jaxcycles._errors import InputError
from jaxcycles.models._base import AbstractModel

Draw = dict[str, Array]
"""One value of every parameter and latent quantity, by name."""


class AbstractProblem(eqx.Module):
    """A model, its priors and its data. Calling it runs the NumPyro model.

    Data and priors are leaves, so one compiled sampler serves all problems of the same shape.
    Every sample and deterministic site is kept, except those named with a leading underscore: these
    are the sampler's own coordinates. The other methods see only what is kept, so that a saved
    posterior outlives a change of parameterisation.

    Attributes:
        priors: one for each free scalar parameter.
        fixed: the value of every other one.
        jitter: the SD of the chains' starts around `start`, on the unconstrained scale.
        rank: how many directions of correlation the sampler's metric may learn.
        target_accept: the acceptance rate that the step size is tuned to by default.
        one_kernel: whether the sampler should try to compile the gradient as one function.
    """

    model: AbstractModel
    priors: dict[str, Distribution]
    fixed: dict[str, Any]

    jitter: ClassVar[float] = 0.5
    rank: ClassVar[int] = 32
    target_accept: ClassVar[float] = 0.8
    one_kernel: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self) -> None:
        """The NumPyro model."""

    @abc.abstractmethod
    def log_likelihood(self, draw: Draw) -> Float[Array, " observations"]:
        """The log-likelihood of each observation, as leave-one-out cross-validation needs it."""

    @abc.abstractmethod
    def replicate(self, draw: Draw, key: PRNGKeyArray) -> Float[Array, " observations"]:
        """New data in place of those observed."""

    @abc.abstractmethod
    def forecast(self, draw: Draw, key: PRNGKeyArray, years: int) -> Float[Array, "years columns"]:
        """True densities in the years that follow the data."""

    def start(self) -> Mapping[str, Any]:
        """Values that chains start near. A site left out starts at 0 on the unconstrained scale."""
        return {}

    def bend(self, straight: Draw) -> Draw:
        """Each site's unconstrained value, from the coordinates that the sampler moves in.

        A model whose posterior is curved in a known way can straighten it here. The map must
        preserve volume, and `start` is taken to be in the sampler's coordinates.
        """
        return straight

    def model_at(self, values: Mapping[str, Any]) -> AbstractModel:
        """The model with those of its parameters that are among `values`."""
        own = self.model.parameters
        return self.model.replace(**{name: x for name, x in values.items() if name in own})

    def complete(self, draw: Draw, key: PRNGKeyArray) -> Draw:
        """The draw, with a draw of whatever the model integrates out."""
        return draw

    def prior_draw(self, key: PRNGKeyArray) -> Draw:
        """A draw from the prior, with all that `replicate` needs."""
        return numpyro.handlers.seed(self.sample_priors, key)()

    def lowest_slope(self, draw: Draw, phase: str | None, densities: Array | None) -> Array:
        """The lowest slope of next year's log density on this year's, among `densities`.

        None stands for all densities, or all phases.
        """
        raise InputError(
            f"Overcompensation is a property of maps, and {type(self.model).__name__} is not one."
        )

    def sample_priors(self) -> Draw:
        """Sample each free scalar parameter at a site of its own name, and add the fixed ones."""
        free = {name: numpyro.sample(name, self.priors[name]) for name in sorted(self.priors)}
        return self.fixed | free  # type: ignore[operator]


@dataclass(frozen=True)
class Layout:
    """The labels that go with a problem's arrays.

    Attributes:
        title: what kind of model it is, such as "state-space, with Poisson counts".
        quantity: the name of what is observed.
        observed: a row for each observation: its "value", its "year", "site" and "season", its
            "time" in years and, if several species are counted, its "variable".
        dims, coords: the axes of each kept site that is an array, and their labels.
        columns: labels for the last axis of a forecast.
        notes: whatever was left out or assumed, one sentence each.
    """

    title: str
    quantity: str
    observed: pd.DataFrame
    columns: Sequence[str]
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
