"""Metropolis-Hastings on an estimated likelihood (Andrieu, Doucet & Holenstein 2010).

A chain keeps its estimate until it moves, so an unbiased one gives the exact posterior. Estimates
are dear, so the warm-up learns a t distribution by importance sampling, and most proposals are
fresh draws from it. The rest are small steps, which get a chain out of a tail that the t misses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions.transforms import biject_to
from tqdm import tqdm

from jaxcycles._errors import InputError
from jaxcycles.checks import threads_for
from jaxcycles.engines import Cloud, Generator, Student, anneal, generator, wide_seeds
from jaxcycles.inference._bayes._form import Draw
from jaxcycles.inference._bayes._sampler import DRAWS, Arrays, Samples, more_would_help
from jaxcycles.inference._bayes._simulated import Simulated
from jaxcycles.runtime import bound, side_by_side

_FRESH_SHARE = 0.8
_BLOCK = 20
_GUESSES, _PRIOR_DRAWS = 48, 256


class _Point(NamedTuple):
    """A position on the unconstrained scale, its log posterior density, and what is kept of it."""

    position: np.ndarray
    lp: float
    kept: Arrays


class _Target:
    """The posterior over a vector: the parameters by name, then the offsets of the sites."""

    def __init__(self, form: Simulated, engine: Any, bar: tqdm) -> None:
        self.form, self.engine, self.bar = form, engine, bar
        self.threads = threads_for(form.problem.process.template)
        self._prior, self._estimate = bound(_prior_at, form), engine.estimator(form.problem)

    def values(self, position: np.ndarray) -> tuple[float, Draw]:
        """The log prior density, and the value of every parameter."""
        log_prior, values = jax.device_get(self._prior(position))
        return float(np.nan_to_num(log_prior, nan=-np.inf, neginf=-np.inf)), values

    def log_priors(self, positions: np.ndarray) -> np.ndarray:
        return np.array([self.values(each)[0] for each in positions])

    def scores(self, positions: np.ndarray, rng: Generator) -> np.ndarray:
        """An estimate of the log-likelihood at each."""

        def one(position: np.ndarray, seed: int) -> float:
            return float(self._run(self.values(position)[1], seed)[0])

        return np.array(
            side_by_side(one, positions, wide_seeds(rng, len(positions)), threads=self.threads)
        )

    def above(self, position: np.ndarray, floor: float, rng: Generator) -> _Point | None:
        """The point there, if a new estimate of its log posterior density is above `floor`."""
        log_prior, values = self.values(position)
        total, aside = self._run(values, wide_seeds(rng, 1)[0])
        if not (lp := log_prior + float(total)) > floor:
            return None
        kept = {name: x for name, x in values.items() if name not in self.form.fixed}
        return _Point(position, lp, kept | self.form.hidden(aside, rng))  # type: ignore[arg-type]

    def _run(self, values: Draw, seed: int) -> tuple:
        found = jax.block_until_ready(self._estimate(values, seed))
        with self.bar.get_lock():
            self.bar.update()
        return found


def sample_by_simulation(
    form: Simulated,
    key: PRNGKeyArray,
    *,
    chains: int,
    warmup: int,
    draws: int | None,
    progress: bool,
) -> tuple[Samples, Any]:
    """The draws, and the engine with the number of runs that proved to be needed."""
    rng, problem = generator(key, stream=1), form.engine.prepare(form.problem)
    with tqdm(desc="Warming up", unit=" estimates", disable=not progress, leave=False) as bar:
        target, cloud = _warm_up(_Target(form, form.engine, bar), chains * warmup, rng)
        centre = target.values(cloud.fitted.centre)[1]
        notes = target.engine.review(problem, target.engine.estimates(problem, centre, rng))
        streams = rng.spawn(chains)
        paths = [[_start(target, cloud, stream)] for stream in streams]
        bar.set_description("Sampling")
        for count in DRAWS if draws is None else (draws,):
            bar.total = bar.n + chains * (count + 1 - len(paths[0]))
            while left := count + 1 - len(paths[0]):

                def advance(path: list[_Point], stream: Generator, left: int = left) -> None:
                    for _ in range(min(left, _BLOCK)):
                        path.append(_step(target, cloud.fitted, path[-1], stream))

                side_by_side(advance, paths, streams, threads=target.threads, compiled=True)
            kept = {
                name: np.array([[point.kept[name] for point in path[1:]] for path in paths])
                for name in paths[0][0].kept
            }
            if not more_would_help(kept):
                break
    lp = np.array([[point.lp for point in path] for path in paths])
    moved = np.diff(lp) != 0
    stats = {"lp": lp[:, 1:], "accepted": moved, "diverging": np.zeros_like(moved)}
    notes.append(f"The chains accepted {moved.mean():.0%} of their proposals.")
    if cloud.power < 1:
        notes.append("The warm-up did not settle: lengthen it, or give tighter priors.")
    added = problem.notes[len(form.problem.notes) :]
    return Samples(kept, stats, [*added, *notes]), target.engine


def _warm_up(target: _Target, budget: int, rng: Generator) -> tuple[_Target, Cloud]:
    """From the priors to the bulk of the posterior, and there to enough runs and a closer t."""
    form, problem = target.form, target.form.problem
    names, tried = problem.parameters.names, target.engine.guesses(problem, _GUESSES)
    given = {name: tried[:, names.index(name)] for name in form.priors}
    guesses, drawn = jax.device_get(_starts(form, given, jax.random.key(rng.integers(2**31))))
    low, middle, high = np.nanquantile(drawn, [0.16, 0.5, 0.84], axis=0)
    broad = Student(middle, np.diag((high - low) / 2.5))
    guesses = np.where(np.isfinite(guesses), guesses, middle)
    # Far out in the priors a model may be stiff, and slow to run. Its own values are always tried.
    priors = target.log_priors(guesses)
    likely = np.union1d(0, np.argsort(-priors)[: _GUESSES // 3])
    best = likely[np.argsort(-(target.scores(guesses[likely], rng) + priors[likely]))[:2]]
    first = [broad, *(Student(guesses[at], broad.root / 8) for at in best)]

    def score(positions: np.ndarray) -> np.ndarray:
        return target.scores(positions, rng)

    if (cloud := anneal(score, target.log_priors, first, rng)) is None:
        raise target.engine.refusal(problem, target.values(guesses[0])[1], rng)
    engine = target.engine.sharpened(problem, target.values(cloud.fitted.centre)[1], rng)
    target, enough = _Target(form, engine, target.bar), 100 + 30 * len(middle)
    return target, anneal(score, target.log_priors, [cloud.fitted], rng, enough, budget) or cloud


def _start(target: _Target, cloud: Cloud, rng: Generator) -> _Point:
    """One of the warm-up's draws."""
    for position in rng.choice(cloud.points, 100, p=cloud.weights):
        if point := target.above(position, -np.inf, rng):
            return point
    raise InputError("Nearly every estimate of the likelihood is zero. Use more runs of the model.")


def _step(target: _Target, fitted: Student, here: _Point, rng: Generator) -> _Point:
    floor, size = here.lp - rng.exponential(), len(here.position)
    if rng.random() < _FRESH_SHARE:
        position = fitted.draw(1, rng)[0]
        floor += np.diff(fitted.log_density(np.array([here.position, position])))[0]
    else:
        position = here.position + fitted.root @ rng.standard_normal(size) * 1.5 / size**0.5
    return target.above(position, floor, rng) or here


def _prior_at(form: Simulated, position: Array) -> tuple[Array, Draw]:
    names, sites = sorted(form.priors), {}
    offsets = position[len(names) :]
    log_prior = -(offsets**2).sum() / 2
    for name, free in zip(names, position, strict=False):
        prior = form.priors[name]
        transform = biject_to(prior.support)
        sites[name] = transform(free)
        log_prior += prior.log_prob(sites[name]) + transform.log_abs_det_jacobian(free, sites[name])
    for name, count in form.pooled:
        sites[f"_{name}_site"], offsets = offsets[:count], offsets[count:]
    return log_prior, numpyro.handlers.substitute(form.sample_priors, sites)()


@jax.jit
def _positions(priors: dict, given: Draw) -> Array:
    columns = [biject_to(priors[name].support).inv(given[name]) for name in sorted(priors)]
    return jnp.stack(columns, axis=-1)


def _starts(form: Simulated, given: dict, key: PRNGKeyArray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of some values, and of draws from the priors."""
    offsets = sum(count for _, count in form.pooled)
    drawn = _positions(form.priors, _prior_draws(form.priors, key))
    standard = np.tile(np.linspace(-1.47, 1.47, _PRIOR_DRAWS)[:, None], offsets)
    return np.pad(_positions(form.priors, given), [(0, 0), (0, offsets)]), np.c_[drawn, standard]


@jax.jit
def _prior_draws(priors: dict, key: PRNGKeyArray) -> Draw:
    keys = jax.random.split(key, len(priors))
    return {n: priors[n].sample(key, (_PRIOR_DRAWS,)) for n, key in zip(priors, keys, strict=True)}
