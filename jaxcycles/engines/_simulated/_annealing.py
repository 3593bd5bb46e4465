"""From a broad distribution to the bulk of a noisy likelihood, by importance sampling.

Each round draws from a t distribution, weighs all draws so far against the mixture of all rounds
(Cornuet et al. 2012), and fits the next t to them. The likelihood is raised to the highest power,
up to 1, that leaves enough draws with weight.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcycles.engines._base import Generator

Score = Callable[[np.ndarray], np.ndarray]
"""A log density for each row."""

_FREEDOM = 6
_POWERS = np.geomspace(1, 1e-9, 120)
_MOST_ROUNDS = 40


class Student(NamedTuple):
    """A t distribution, by its centre and a lower triangular root of its scale."""

    centre: np.ndarray
    root: np.ndarray

    def draw(self, count: int, rng: Generator) -> np.ndarray:
        normal = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return self.centre + normal / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Less a constant that depends only on the dimension."""
        squares = (((points - self.centre) @ np.linalg.inv(self.root).T) ** 2).sum(axis=1)
        power = (_FREEDOM + len(self.centre)) / 2
        return -power * np.log1p(squares / _FREEDOM) - np.log(np.diagonal(self.root)).sum()


class Cloud(NamedTuple):
    """Weighted draws, the power of the likelihood that they stand for, and the t that fits them."""

    points: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    power: float
    fitted: Student


def anneal(
    score: Score,
    log_prior: Score,
    first: Sequence[Student],
    rng: Generator,
    enough: float = 0.0,
    budget: int = 0,
) -> Cloud | None:
    """Draws from the prior times the likelihood; None if that is zero wherever it was tried.

    `first` are the distributions to begin with. Once the power is 1, it goes on until it has
    `enough` effective draws, or has scored `budget` in all.
    """
    size = len(first[0].centre)
    least, each = 6 + 3 * size, 16 + 10 * size
    used, fitted, cloud = [], first[0], None
    points, scores, priors = np.empty((0, size)), np.empty(0), np.empty(0)
    while True:
        for source in first if cloud is None else [fitted]:
            used.append(source)
            points = np.concatenate([points, drawn := source.draw(each, rng)])
            scores, priors = np.append(scores, score(drawn)), np.append(priors, log_prior(drawn))
        possible = np.isfinite(scores + priors)
        if not possible.any():
            if len(used) >= 3 * len(first):
                return None
            continue
        mixture = logsumexp([source.log_density(points) for source in used], axis=0)
        tempered = priors - mixture + _POWERS[:, None] * scores
        weights = softmax(np.where(possible, tempered, -np.inf), axis=1)
        effective = 1 / (weights**2).sum(axis=1)
        chosen = int(np.argmax(np.minimum(effective, least)))
        fitted = _fitted(points, weights[chosen], fitted)
        cloud = Cloud(points, scores, weights[chosen], float(_POWERS[chosen]), fitted)
        arrived = chosen == 0 and effective[0] >= least
        if arrived and (effective[0] >= enough or len(points) >= budget):
            return cloud
        if len(used) >= _MOST_ROUNDS and len(points) >= budget:
            return cloud


def _fitted(points: np.ndarray, weights: np.ndarray, before: Student) -> Student:
    """The moments of the draws. The scale before steadies them where they are few."""
    centre, size = weights @ points, points.shape[1]
    deviations, share = points - centre, size / (size + 2 / (weights**2).sum())
    scale = (1 - share) * (
        deviations.T * weights
    ) @ deviations + share * before.root @ before.root.T
    return Student(centre, np.linalg.cholesky(scale))
