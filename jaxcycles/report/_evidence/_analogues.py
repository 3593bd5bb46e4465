"""What followed the past years that were most like the last: Sugihara's (1994) S-map."""

import numpy as np

from jaxcycles.report._evidence._monte_carlo import FEWEST_YEARS

# How sharply a local regression favours near neighbours. At 0 it is a plain AR(2).
_LOCALITIES = (0.0, 1.0, 2.0, 4.0)
_MOST_YEARS = 500
_RIDGE = 1e-3


def analogue(logs: np.ndarray, ahead: int) -> float:
    """The value so many steps after the last, or NaN if there are too few precedents.

    Each locality is weighted by how well it predicts the years that are left out.
    """
    logs = logs[-_MOST_YEARS:]
    centre, scale = np.nanmean(logs), np.nanstd(logs)
    logs = (logs - centre) / scale
    states = np.column_stack([logs[1:], logs[:-1]])
    later = np.append(logs, np.full(ahead, np.nan))[1 + ahead :]
    known = np.isfinite(states.sum(axis=1) + later)
    if known.sum() < FEWEST_YEARS or np.isnan(states[-1]).any():
        return np.nan
    past, later = states[known], later[known]
    targets = np.vstack([past, states[-1]])
    distances = np.linalg.norm(targets[:, None] - past, axis=-1)
    distances /= distances.mean(axis=1, keepdims=True)
    design, at = (np.column_stack([np.ones(len(x)), x]) for x in (past, targets))
    predictions = np.empty((len(_LOCALITIES), len(targets)))
    for row, locality in enumerate(_LOCALITIES):
        weights = np.exp(-locality * distances) * (1 - np.eye(*distances.shape))
        weighted = (weights / weights.sum(axis=1, keepdims=True))[:, None] * design.T
        gram = weighted @ design + np.diag([0, _RIDGE, _RIDGE])
        predictions[row] = np.vecdot(np.linalg.solve(gram, weighted @ later[:, None])[..., 0], at)
    errors = np.maximum(((predictions[:, :-1] - later) ** 2).mean(axis=1), 1e-300)
    odds = (errors.min() / errors) ** (len(later) / 2)
    return float(centre + scale * (odds @ predictions[:, -1]) / odds.sum())
