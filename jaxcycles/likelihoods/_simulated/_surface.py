"""The top of a noisy log-likelihood and its curvature, from quadratics fitted to points around it.

The points are spread over about a standard error each way, so that the curvature stands well above
the noise. Their spread is learnt along with the top.
"""

from typing import NamedTuple

import numpy as np

from jaxcycles.likelihoods._base import Generator
from jaxcycles.likelihoods._simulated._annealing import Score

_MOST_ROUNDS = 12
_LONGEST_STEP = 2.0
_SMALL_GAIN = 0.15
# The spread may double in a round, or shrink to a quarter.
_CURVATURES = (0.25, 16.0)


class Top(NamedTuple):
    """Where a climb ended, and the `root` of the covariance of points to put around there.

    `information` is zero for a coordinate whose curvature is lost in the noise.
    """

    centre: np.ndarray
    root: np.ndarray
    information: np.ndarray
    converged: bool


def climb(
    score: Score, centre: np.ndarray, root: np.ndarray, widest: np.ndarray, rng: Generator
) -> Top:
    """Newton's steps on fitted quadratics. No coordinate's spread passes `widest`."""
    size = len(centre)
    pairs, reach = max(24, (size + 1) * (size + 2)), size + 3 * np.sqrt(2 * size)
    points, scores = np.empty((0, size)), np.empty(0)
    top = Top(centre, root, np.zeros((size, size)), False)
    for _ in range(_MOST_ROUNDS):
        moves = rng.standard_normal((pairs, size)) @ root.T
        drawn = centre + np.concatenate([moves, -moves, np.zeros((3, size))])
        points, scores = np.concatenate([points, drawn]), np.append(scores, new := score(drawn))
        if not np.isfinite(middle := np.median(new[-3:])):
            if not np.isfinite(scores.max()):
                break
            centre, root = points[scores.argmax()], root / 2
            continue
        sag = middle - np.median(new[:-3].reshape(2, -1).mean(axis=0))
        if sag > 5 + 3 * size:
            # So far out, a quadratic says nothing of the top.
            root = root * max(np.sqrt(size / sag), 0.1)
            continue
        standard = np.linalg.solve(root, (points - centre).T).T
        near = (standard**2).sum(axis=1) <= reach
        slope, curvature, error = _quadratic(standard[near], scores[near])
        limit = (root.T / widest**2) @ root
        bends, axes = np.linalg.eigh(curvature)
        sizes, turns = np.linalg.eigh((axes * np.maximum(bends, 0.0)) @ axes.T + limit)
        spread = turns / np.sqrt(np.clip(sizes, *_CURVATURES))
        step = spread @ spread.T @ slope
        converged = slope @ step / 2 < _SMALL_GAIN + size * error**2
        converged &= sizes.min() > 0.45 - 2 * error and sizes.max() < 2.2 + 2 * error
        centre = centre + root @ step / max(1.0, float(np.linalg.norm(step)) / _LONGEST_STEP)
        information = _information(root, bends, axes, max(error, 0.05), widest)
        top = Top(centre, root := root @ spread, information, bool(converged))
        # One round alone gives a rough curvature.
        if converged and near.sum() > 2.5 * pairs:
            break
    return top


def _quadratic(points: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The slope, minus the curvature, and the standard error of a slope.

    Huber's weights keep the few runs that collapse from bending the fit.
    """
    size = points.shape[1]
    first, second = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])
    scores = np.maximum(scores, scores[np.isfinite(scores)].min()) - scores.max()
    roots, spare = np.ones(len(points)), len(points) - terms.shape[1]
    for _ in range(12):
        found = np.linalg.lstsq(terms * roots[:, None], scores * roots)[0]
        misses = np.abs(scores - terms @ found)
        noise = 1.48 * np.median(misses) * np.sqrt(len(points) / spare) + 1e-9
        roots = np.sqrt(1 / np.maximum(misses / (2 * noise), 1.0))
    upper = np.zeros((size, size))
    upper[first, second] = found[size + 1 :]
    return found[1 : size + 1], -(upper + upper.T), float(noise / np.sqrt(spare))


def _information(
    root: np.ndarray, bends: np.ndarray, axes: np.ndarray, least: float, widest: np.ndarray
) -> np.ndarray:
    """The curvature in the caller's coordinates, less those that lead along a flat direction."""
    back = np.linalg.solve(root.T, axes)
    shares = np.abs(root @ axes[:, bends < least]) / widest[:, None]
    bent = ~(shares > 0.5 * shares.max(axis=0, initial=0.0)).any(axis=1)
    return (back * np.maximum(bends, least)) @ back.T * np.outer(bent, bent)
