"""The engine: the likelihood, its error, and the hidden densities."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import logsumexp

from jaxcycles.engines._base import Account, Solution
from jaxcycles.engines._gradient import AbstractGradient
from jaxcycles.engines._hidden import NORMAL_REACH, expected_from, state_table
from jaxcycles.engines._laplace._banded import BandedNormal
from jaxcycles.engines._laplace._joint import Joint
from jaxcycles.engines._laplace._mode import Approximation, approximate
from jaxcycles.engines._laplace._quadrature import GRIDS, refine
from jaxcycles.engines._problem._censuses import Censuses
from jaxcycles.engines._problem._parameters import PEAK_ABOVE, SIGMA_YEAR, Values
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._slopes import value_and_grad
from jaxcycles.runtime import bound

# A weight that scores nothing, but keeps a year tied to those before it.
_TRACE = 1e-30
_DRAWS, _DRAWS_AT_ONCE = 4000, 100
_NOTED_ERROR = 0.1


class _Aside(NamedTuple):
    laplace: Approximation
    trust: Array


class Laplace(AbstractGradient):
    """Laplace's method; refined by quadrature where each site has one or two lags to itself."""

    def lacks(self, problem: Problem) -> str | None:
        process = problem.process
        if process.within_year or problem.first_kind != "normal" or process.noise == "other":
            return "is not a map with normal noise on its log densities, seen with error"
        if not (process.full_noise or "sigma_process" in problem.parameters):
            return "has a variable that its noise does not reach"
        if not process.sees_state:
            return "is seen through a quantity that is none of its variables"
        if (
            PEAK_ABOVE in problem.parameters
            and problem.estimated[problem.parameters.index(PEAK_ABOVE)]
        ):
            return "has no peak_above, which only exact densities can estimate"
        if _jumps(problem, problem.parameters.inside(problem.given), _transects(problem)):
            return "jumps at a threshold of density, and Laplace's method needs a smooth map"
        return None

    def log_likelihood(
        self, problem: Problem, values: Values, data: Censuses, key: PRNGKeyArray | None = None
    ) -> tuple[Array, _Aside]:
        joint = Joint(problem, values, data)
        laplace = approximate(joint)
        totals, trust = laplace.log_likelihood, jnp.zeros(())
        if _has_grid(problem):
            totals, trust, _ = refine(joint, laplace, GRIDS[joint.lags][0])
        return totals.sum(), _Aside(laplace, trust)

    def predict(
        self, problem: Problem, found: Solution, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        seen = np.append(np.unique(problem.survey.cells[0]), len(problem.survey.times))
        following = seen[np.searchsorted(seen, at, side="right")]
        before = {t: self._up_to(problem, found.values, t - 1, t) for t in {*at, *following}}
        terms = [before[after][0] - before[t][0] for t, after in zip(at, following, strict=True)]
        logs = np.array([before[t][1].mode[t].reshape(problem.places, -1) for t in at])
        return np.array(terms), expected_from(problem, found.values, logs, at)

    def moments_at(
        self, problem: Problem, vector: np.ndarray, at: int
    ) -> tuple[float, np.ndarray, np.ndarray]:
        total, laplace = self._up_to(problem, vector, at, at)
        groups, block = laplace.mode.shape[1:]
        lags = max(problem.process.order, 1)
        # From the oldest block first, to each place's newest log density first.
        order = np.arange(lags * block).reshape(lags, block)[::-1].T.ravel()
        mean = laplace.mode[at - lags + 1 : at + 1].swapaxes(0, 1).reshape(groups, -1)
        return total, mean[:, order], laplace.covariances[at - lags + 1][:, order][:, :, order]

    def account(self, problem: Problem, found: Solution, covariance: np.ndarray) -> Account:
        values, total = found.values, -found.loss / 2
        laplace, trust = jax.device_get(self.evaluator(problem)(values)[2])
        last = len(problem.survey.times) - 1
        whole = self._up_to(problem, values, last, last)[1]
        logs, block = whole.mode, whole.mode.shape[-1]
        variances = np.diagonal(whole.covariances, axis1=-2, axis2=-1)[..., :block]
        method, error = "Laplace's method", None
        if trust.min() > 0:
            finer, fine_trust, mean, spread = jax.device_get(
                bound(_on_a_finer_grid, problem)(values, laplace)
            )
            method = "quadrature around Laplace's mode"
            if fine_trust.min() == 1:
                error, alike = abs(finer - total), np.isclose(logs, laplace.mode, rtol=0, atol=1e-4)
                logs, variances = np.where(alike, mean, logs), np.where(alike, spread, variances)
        if error is None:
            error = _error_by_sampling(problem, values, laplace, total)
        notes = [f"The log-likelihood is accurate to about {max(error, 1e-6):.1g}."]
        if not error < _NOTED_ERROR:
            notes[0] += (
                " Smaller differences between fits mean nothing. infer approximates nothing."
            )
        shape = (len(logs), problem.places, -1)
        reach = NORMAL_REACH * np.sqrt(variances).reshape(shape)
        states = state_table(problem, problem.survey.time_of(), logs.reshape(shape), reach)
        return self.summarise(
            problem, found, method, *notes, states=states, log_likelihood_error=float(error)
        )

    def _up_to(
        self, problem: Problem, vector: np.ndarray, last: int, tied: int
    ) -> tuple[float, Any]:
        """The fit to the censuses up to `last`, with the states run on to the census `tied`."""
        data = problem.censuses
        at = np.arange(len(data.weight))[:, None, None]
        weight = np.maximum(data.weight * (at <= last), _TRACE * (at == tied))
        total, _, aside = self.evaluator(problem, data._replace(weight=weight))(vector)
        return total, jax.device_get(aside.laplace)


def _has_grid(problem: Problem) -> bool:
    lags = max(problem.process.order, 1)
    return (
        len(problem.process.species) == 1 and lags in GRIDS and SIGMA_YEAR not in problem.parameters
    )


def _on_a_finer_grid(problem: Problem, vector: Any, laplace: Approximation) -> tuple[Array, ...]:
    """The log-likelihood, the trust in it, and each log density's mean and variance."""
    joint = Joint(problem, problem.parameters.named(vector), problem.censuses)
    grid = GRIDS[joint.lags][1]

    def total(tilt: Array) -> tuple[Array, tuple]:
        totals, *aside = refine(joint, laplace, grid, tilt)
        return totals.sum(), tuple(aside)

    tilt = jnp.zeros((*laplace.mode.shape[:2], grid.nodes))
    (value, (trust, nodes)), shares = value_and_grad(total, has_aux=True)(tilt)
    mean = (shares * nodes).sum(axis=-1, keepdims=True)
    return value, trust, mean, (shares * (nodes - mean) ** 2).sum(axis=-1, keepdims=True)


def _error_by_sampling(
    problem: Problem, vector: Any, laplace: Approximation, total: float
) -> float:
    """How far importance sampling from Laplace's normal puts the log-likelihood from `total`."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(_DRAWS // _DRAWS_AT_ONCE):
        normals = rng.standard_normal((_DRAWS_AT_ONCE // 2, *laplace.mode.shape))
        ratios.append(_log_ratios(problem, vector, laplace, np.concatenate([normals, -normals])))
    logs = np.nan_to_num(np.concatenate(ratios), nan=-np.inf)
    corrections = logsumexp(logs, axis=0) - np.log(len(logs))
    with np.errstate(invalid="ignore"):
        variances = np.nan_to_num(np.exp(logs - corrections).var(axis=0), nan=np.inf) / len(logs)
    correction = np.choose(variances.argmin(axis=0), corrections)
    noise = np.sqrt(variances.min(axis=0).sum())
    return float(np.hypot((laplace.log_likelihood + correction).sum() - total, noise))


@eqx.filter_jit
def _log_ratios(problem: Problem, vector: Any, laplace: Approximation, normals: Any) -> Array:
    """By draw, sampler and group.

    With little noise the likely states lie in a curved valley, which a straight move leaves. The
    second sampler follows the model, but then chaos throws it off the data.
    """
    joint = Joint(problem, problem.parameters.named(vector), problem.censuses)

    def ratio(normals: Array) -> Array:
        move = jax.vmap(BandedNormal.solve, (0, 1), 1)(laplace.chain, normals)
        logs = jnp.stack([laplace.mode + move, joint.along_the_model(laplace.mode, move)])
        return (normals**2).sum(axis=(0, 2)) / 2 - jax.vmap(joint.cost)(logs)

    return jax.vmap(ratio)(normals) + joint.cost(laplace.mode)


def _transects(problem: Problem) -> np.ndarray:
    """For each variable, a line of states along which it alone runs far beyond the data."""
    logs, size = problem.survey.rough_logs(), len(problem.process.variables)
    along = np.linspace(min(logs.min(), 0) - 2, max(logs.max(), 0) + 2, 2000)
    return np.where(np.eye(size, dtype=bool)[:, None], along[:, None], logs.mean())


@eqx.filter_jit
def _jumps(problem: Problem, vector: Any, transects: Any) -> Array:
    """Whether growth changes anywhere by much more than its slopes on both sides can explain."""
    values = problem.parameters.named(vector)

    def growth(logs: Array) -> Array:
        return problem.process.growth(values, jnp.exp(logs), jnp.zeros(2), None, None)[0]

    stride = jnp.broadcast_to(transects[:, 1:2] - transects[:, :1], transects.shape)
    level, change = jax.jvp(jax.vmap(jax.vmap(growth)), (transects,), (stride,))
    explained = 3 * (jnp.abs(change[:, 1:]) + jnp.abs(change[:, :-1]))
    return (jnp.abs(jnp.diff(level, axis=1)) > 0.01 + explained).any()
