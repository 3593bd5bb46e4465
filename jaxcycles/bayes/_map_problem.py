"""What the statistical models of a map share: its growth rates, and running it forward."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcycles._errors import InputError
from jaxcycles.bayes._problem import AbstractProblem, Draw
from jaxcycles.models._base import declarations
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._phases import PHASES, PhaseDependent


class AbstractMapProblem(AbstractProblem):
    """A map at several places, which are the panel's sites or else its regions.

    Attributes:
        sources: each of the map's parameters, and the sampled name that it takes its value from.
        by_site: the sampled names that vary among places.
        effects: the names of the covariates' coefficients.
        covariates: centred values, each in the year in which the growth that it acts on starts.
        regional: the observed mean density of each year, which sets its phase; NaN if missing.
        log_scale: the mean log density of the data.
    """

    model: AbstractLaggedModel
    starts: dict[str, np.ndarray]
    sources: tuple[tuple[str, str], ...] = eqx.field(static=True)
    by_site: tuple[str, ...] = eqx.field(static=True)
    effects: tuple[str, ...] = eqx.field(static=True)
    covariates: Float[np.ndarray, "years places effects"]
    regional: Float[np.ndarray, " years"]
    log_scale: np.ndarray

    @property
    def year_effects(self) -> bool:
        return "sigma_year" in self.priors or "sigma_year" in self.fixed

    @property
    def places(self) -> int:
        return self.covariates.shape[1]

    def start(self) -> Mapping[str, Any]:
        return self.starts

    def model_at(self, values: Mapping[str, Any]) -> AbstractLaggedModel:
        return self.model.replace(**{name: values[source] for name, source in self.sources})

    def sample_priors(self) -> Draw:
        """The scalar parameters, and each place's own value of those that are partly pooled."""
        values = super().sample_priors()
        declared = declarations(self.model)
        ranges = {source: declared[name].range for name, source in self.sources}
        for name in self.by_site:
            standard = dist.Normal().expand([self.places]).to_event(1)
            offsets = values[f"sd_{name}"] * numpyro.sample(f"_{name}_site", standard)
            own = ranges[name].constrain(ranges[name].unconstrain(values[name]) + offsets)
            values[f"{name}_site"] = numpyro.deterministic(f"{name}_site", own)
        return values

    def growth_moments(
        self, values: Draw, history: Array, phase: Any, place: Any, covariates: Any
    ) -> tuple[Array, Array]:
        """The mean and SD of growth for each row of densities, without the year effect."""

        def one(own: Draw, history: Array, phase: Any) -> tuple[Array, Array]:
            return self.model_at(values | own).growth_moments(history, phase)

        own = {name: jnp.asarray(values[f"{name}_site"])[place] for name in self.by_site}
        phase_axis = 0 if getattr(phase, "ndim", 0) else None
        mean, sd = jax.vmap(one, (0, 0, phase_axis))(own, history, phase)
        for column, name in enumerate(self.effects):
            mean = mean + values[name] * covariates[:, column]
        return mean, sd

    def remember(self, memory: tuple[Array, Array], now: Array, regional: Array) -> tuple:
        """The latest log densities and regional densities, newest first, a year on."""
        history, regional_history = memory
        regional = jnp.where(jnp.isnan(regional), jnp.nanmean(jnp.exp(now)), regional)
        return (
            jnp.concatenate([now[:, None], history[:, :-1]], axis=1),
            jnp.concatenate([regional[None], regional_history[:-1]]),
        )

    def blank_memory(self, log_density: Any) -> tuple[Array, Array]:
        """What `remember` starts from. The first year is taken not to follow a Peak."""
        history = jnp.full((self.places, self.model.order), log_density, float)
        return history, jnp.zeros(len(self.model.variables))

    def predict(self, values: Draw, memory: tuple, covariates: Array) -> tuple[Array, Array]:
        """The mean and SD of next year's log density at each place, without the year effect."""
        history, regional_history = memory
        # Far beyond any real density, an unobserved year must not overflow.
        history = jnp.clip(history, self.log_scale - 100, self.log_scale + 100)
        phase = self.model.phase(regional_history)
        mean, sd = self.growth_moments(values, jnp.exp(history), phase, slice(None), covariates)
        return history[:, 0] + mean, sd

    def run(
        self, values: Draw, known: Any, regional: Any, key: PRNGKeyArray, years: int = 0
    ) -> Float[Array, "years places"]:
        """Log densities as `known`, simulated where that is NaN and for `years` more."""
        shock_key, year_key = jax.random.split(key)
        total = len(known) + years
        year_effects = jnp.zeros(total)
        if self.year_effects:
            later = values["sigma_year"] * jax.random.normal(year_key, (years,))
            year_effects = jnp.concatenate([values["year_effect"], later])

        def extended(x: Any, fill: float) -> Array:
            return jnp.concatenate([x, jnp.full((years, *x.shape[1:]), fill)])

        def step(memory: tuple, given: tuple) -> tuple[tuple, Array]:
            known, regional, covariates, year_effect, shocks = given
            mean, sd = self.predict(values, memory, covariates)
            now = jnp.where(jnp.isnan(known), mean + year_effect + sd * shocks, known)
            return self.remember(memory, now, regional), now

        given = (
            extended(known, np.nan),
            extended(regional, np.nan),
            jnp.roll(extended(self.covariates, 0.0), 1, axis=0),
            jnp.roll(year_effects, 1),
            jax.random.normal(shock_key, (total, self.places)),
        )
        return jax.lax.scan(step, self.blank_memory(np.nan), given)[1]

    def lowest_slope(self, draw: Draw, phase: str | None, densities: Array | None) -> Array:
        model = self.model_at(self.fixed | draw)
        typical = jnp.full(model.order, jnp.exp(self.log_scale))
        grid = self.log_scale + jnp.linspace(-20, 20, 161)

        def slopes(code: int | None) -> Array:
            def following(x: Array) -> Array:
                return x + model.growth_moments(typical.at[0].set(jnp.exp(x)), code)[0]

            points = grid if densities is None else jnp.log(densities)
            value, slope = jax.vmap(jax.value_and_grad(following))(points)
            return jnp.where(jnp.isfinite(value), slope, jnp.nan)

        return jnp.nanmin(jnp.stack([slopes(code) for code in self._phase_codes(phase)]))

    def _phase_codes(self, phase: str | None) -> list[Any]:
        if not isinstance(self.model, PhaseDependent):
            if phase is not None:
                raise InputError(f"{type(self.model).__name__} has no phases, so leave phase out.")
            return [None]
        if phase is not None and not (phase and set(phase) <= set(PHASES)):
            raise InputError(f'phase must be I, P, L or a group such as IP, not "{phase}".')
        return [PHASES.index(letter) for letter in phase or PHASES]
