"""A map of latent log densities, which are seen with error."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcycles.bayes._guide import Rough, deviation
from jaxcycles.bayes._map_problem import AbstractMapProblem
from jaxcycles.bayes._observation import Observations
from jaxcycles.bayes._problem import Draw
from jaxcycles.models._map import is_noise_level

_NOT_IN_THE_SUM = ("sigma_obs", "sigma_year")


class Plots(eqx.Module):
    """Sites that observe their region's density, each with its own lasting factor.

    Attributes:
        membership: 1 where a plot is in a region, and 0 elsewhere.
    """

    membership: Float[np.ndarray, "plots regions"]
    rough: Rough

    def centred(self, effects: Any) -> Any:
        """Effects that sum to zero in each region, whose density is thus that of a typical plot."""
        return effects - self.membership @ (effects @ self.membership / self.membership.sum(axis=0))


class StateSpace(AbstractMapProblem):
    """The map links each place's log density from census to census.

    Any other season lies between two censuses: at the earlier one, plus `offset`, plus `share` of
    the change to the later one, plus noise. A log density with no earlier years to follow from has
    a wide normal prior around `log_scale`.

    Attributes:
        observations: the whole panel, with a harmless value in each cell that is not `sampled`.
        cell: the flat index of each cell that is.
        begun: whether a place has had its first census.
        linked: whether a log density follows from others.
        wide: the SD of the wide prior.
        seasons: the name that each season's parameters end in.
    """

    observations: Observations
    sampled: Bool[np.ndarray, "years sites seasons"]
    cell: Int[np.ndarray, " observations"]
    rough: Rough
    plots: Plots | None
    begun: Bool[np.ndarray, "years places"]
    linked: Bool[np.ndarray, "years places seasons"]
    wide: np.ndarray
    seasons: tuple[str, ...] = eqx.field(static=True)
    census: int = eqx.field(static=True)

    target_accept: ClassVar[float] = 0.9
    one_kernel: ClassVar[bool] = True

    def __call__(self) -> None:
        values = self.sample_priors()
        precision = self.rough.precision(values)
        z = _coordinates("_log_density", self.linked.shape)
        censuses, log_prior = self._censuses(values, z[..., self.census], precision)
        seasons = []
        for season in range(len(self.seasons)):
            x = censuses
            if season != self.census:
                mean, sd = self._between(values, censuses, season)
                gap = self.rough.value[..., season] - mean
                moved, own = deviation(z[..., season], sd, precision[..., season], gap)
                x, log_prior = mean + moved, log_prior + own
            seasons.append(x)
        values["log_density"] = jnp.stack(seasons, axis=-1)
        numpyro.deterministic("log_density", self._defined(values["log_density"]))
        if self.plots:
            rough = self.plots.rough
            z = _coordinates("_plot_effect", rough.value.shape)
            effects, own = deviation(z, values["sigma_plot"], rough.precision(values), rough.value)
            values["plot_effect"] = numpyro.deterministic(
                "plot_effect", self.plots.centred(effects)
            )
            log_prior += own
        numpyro.factor("_latent", log_prior)
        # Masking is quicker than picking out the cells, which would need a scatter in the gradient.
        seen = self._distribution(values).mask(self.sampled)
        numpyro.sample("abundance", seen, obs=self.observations.abundance)

    def bend(self, straight: Draw) -> Draw:
        """The noise levels' logs, from the logs of their total and of their ratios to `sigma_obs`.

        With one lognormal observation of each density, only the sum of its two variances is well
        known, which bends the posterior of their logs into an L.
        """
        noise = [name for name in straight if is_noise_level(name) and name not in _NOT_IN_THE_SUM]
        if self.plots or "sigma_obs" not in straight or not noise:
            return straight
        least_ratio = -jax.nn.logsumexp(-2 * jnp.stack([straight[name] for name in noise]))
        error = straight["sigma_obs"] - jax.nn.softplus(least_ratio) / 2
        return straight | {"sigma_obs": error} | {name: straight[name] + error for name in noise}

    def log_likelihood(self, draw: Draw) -> Array:
        distribution = self._distribution(self.fixed | draw)
        return distribution.log_prob(self.observations.abundance).ravel()[self.cell]

    def replicate(self, draw: Draw, key: PRNGKeyArray) -> Array:
        drawn = self.observations.replicate(self._behind(draw), self.fixed | draw, key)
        return drawn.ravel()[self.cell]

    def forecast(self, draw: Draw, key: PRNGKeyArray, years: int) -> Array:
        known = draw["log_density"][..., self.census]
        return jnp.exp(self.run(self.fixed | draw, known, self.regional, key, years)[-years:])

    def prior_draw(self, key: PRNGKeyArray) -> Draw:
        keys = jax.random.split(key, 5)
        values = super().prior_draw(keys[0])
        if self.year_effects:
            shocks = jax.random.normal(keys[1], self.regional.shape)
            values["year_effect"] = values["sigma_year"] * shocks
        if self.plots:
            shocks = jax.random.normal(keys[2], self.plots.rough.value.shape)
            values["plot_effect"] = self.plots.centred(values["sigma_plot"] * shocks)
        shocks = jax.random.normal(keys[3], self.linked.shape)
        first = self.log_scale + self.wide * shocks[..., self.census]
        known = jnp.where(self.linked[..., self.census], jnp.nan, first)
        censuses = self.run(values, known, self.regional, keys[4])
        seasons = [censuses] * len(self.seasons)
        for season in set(range(len(self.seasons))) - {self.census}:
            mean, sd = self._between(values, censuses, season)
            seasons[season] = mean + sd * shocks[..., season]
        return values | {"log_density": self._defined(jnp.stack(seasons, axis=-1))}

    def _censuses(self, values: Draw, z: Array, precision: Array) -> tuple[Array, Array]:
        """The log densities at the censuses, year by year, and the log prior density of `z`."""

        def step(memory: tuple, given: dict[str, Any]) -> tuple[tuple, tuple]:
            linked, seen, precision = given["linked"], given["seen"], given["precision"]
            mean, sd = self.predict(values, memory, given["covariates"])
            mean, sd = jnp.where(linked, mean, self.log_scale), jnp.where(linked, sd, self.wide)
            effect, log_prior = jnp.zeros(()), jnp.zeros(())
            if self.year_effects:
                weight = linked * precision / (1 + sd**2 * precision)
                total = weight.sum()
                gap = jnp.sum(weight * (seen - mean)) / jnp.where(total > 0, total, 1.0)
                effect, log_prior = deviation(given["year_z"], values["sigma_year"], total, gap)
                mean = mean + linked * effect
            moved, own = deviation(given["z"], sd, precision, seen - mean)
            now = mean + moved
            return self.remember(memory, now, given["regional"]), (now, effect, log_prior + own)

        given = {
            "z": z,
            "linked": self.linked[..., self.census],
            "seen": self.rough.value[..., self.census],
            "precision": precision[..., self.census],
            "regional": self.regional,
            "covariates": jnp.roll(self.covariates, 1, axis=0),
        }
        if self.year_effects:
            given["year_z"] = _coordinates("_year_effect", self.regional.shape)
        censuses, effects, log_prior = jax.lax.scan(step, self.blank_memory(self.log_scale), given)[
            1
        ]
        if self.year_effects:
            # An effect takes the year in which its growth starts. The first step's acts on nothing,
            # so it is a draw from the prior, as that of the last year should be.
            numpyro.deterministic("year_effect", jnp.roll(effects, -1))
        return censuses, log_prior.sum()

    def _between(self, values: Draw, censuses: Array, season: int) -> tuple[Array, Array]:
        """The mean and SD of the log densities in a season that is not the census."""
        name, linked = self.seasons[season], self.linked[..., season]
        earlier = jnp.roll(censuses, 1, axis=0) if season < self.census else censuses
        change = jnp.roll(earlier, -1, axis=0) - earlier
        mean = earlier + values[f"offset_{name}"] + values[f"share_{name}"] * change
        return (
            jnp.where(linked, mean, self.log_scale),
            jnp.where(linked, values[f"sigma_{name}"], self.wide),
        )

    def _defined(self, log_density: Array) -> Array:
        """NaN where neither the model nor the data say anything."""
        is_census = np.arange(len(self.seasons)) == self.census
        defined = self.linked | (self.rough.count > 0) | (self.begun[..., None] & is_census)
        return jnp.where(defined, log_density, jnp.nan)

    def _behind(self, values: Draw) -> Array:
        """The true log density behind each cell of the panel."""
        behind = jnp.where(self.rough.count > 0, values["log_density"], 0.0)
        if self.plots:
            behind = jnp.einsum("yrs,pr->yps", behind, self.plots.membership)
            behind += values["plot_effect"][:, None]
        return jnp.where(self.sampled, behind, 0.0)

    def _distribution(self, values: Draw) -> dist.Distribution:
        return self.observations.distribution(self._behind(values), values)


def _coordinates(name: str, shape: tuple[int, ...]) -> Array:
    """The sampler's own coordinates, whose prior density is added as a factor."""
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))  # type: ignore[return-value]
