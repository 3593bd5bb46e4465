"""Whether chains have converged: the rank-normalised R-hat and ESS of Vehtari et al. (2021)."""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

MAX_R_HAT = 1.01
MIN_ESS = 400


def convergence(draws: np.ndarray) -> pd.DataFrame:
    """The bulk ESS, tail ESS and R-hat of each column of (chains, draws, columns)."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - median))
    with np.errstate(all="ignore"):
        tails = [_ess((split <= end).astype(float)) for end in (low, high)]
        return pd.DataFrame(
            {
                "ess_bulk": _ess(bulk),
                "ess_tail": np.minimum(*tails),
                "r_hat": np.maximum(gelman_rubin(bulk), gelman_rubin(folded)),
            }
        )


def varies(columns: np.ndarray) -> np.ndarray:
    """Which of (chains, draws, columns) are neither constant nor undefined."""
    return np.ptp(columns, axis=(0, 1)) > 0


def converged(table: pd.DataFrame) -> bool:
    """Whether every row of a `convergence` table is good enough to report."""
    enough = table[["ess_bulk", "ess_tail"]].to_numpy() >= MIN_ESS
    return bool(enough.all() and (table["r_hat"] < MAX_R_HAT).all())


def reasons_for_doubt(table: pd.DataFrame, diverging: np.ndarray) -> list[str]:
    """Plain sentences on why the draws should not be trusted; none if they can be."""
    reasons = []
    if divergences := int(diverging.sum()):
        reasons.append(
            f"{divergences} of {diverging.size} draws diverged, so part of the posterior "
            "may be missing. Use tighter priors or a simpler model, or raise target_accept."
        )
    r_hat = table["r_hat"].fillna(np.inf)
    if r_hat.max() >= MAX_R_HAT:
        reasons.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, and should be "
            f"under {MAX_R_HAT}. Take more draws; if that fails, the data may not determine it."
        )
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    if ess.min() < MIN_ESS:
        reasons.append(
            f"The effective sample size is only {ess.min():.0f} for {ess.idxmin()}, and should be "
            f"at least {MIN_ESS}. Take more draws."
        )
    return reasons


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _ess(draws: np.ndarray) -> np.ndarray:
    # Antithetic chains can make the estimate huge or negative, so it is capped as in Stan.
    total = draws.shape[0] * draws.shape[1]
    return total / np.maximum(total / effective_sample_size(draws), 1 / np.log10(total))
