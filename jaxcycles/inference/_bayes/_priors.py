"""Default priors, and the checks on those that replace them."""

import math
from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.inference._bayes._prior_text import TRUNCATABLE, describe_prior, parse_prior, shifted
from jaxcycles.models._parameters import Declaration, Range, as_parameter

Priors = Mapping[str, Distribution | str]


def default_prior(
    declaration: Declaration, value: float, log_scale: float, width: float = 5.0
) -> Distribution:
    """A weak prior for one of a model's parameters.

    Args:
        declaration: the parameter's range and units.
        value: its value in the model, of which only the order of magnitude is used.
        log_scale: the mean log density of the data, which a parameter with units follows.
        width: the SD for a parameter with no bound and no units.
    """
    low, high = declaration.range.low, declaration.range.high
    if math.isfinite(low) and math.isfinite(high):
        return dist.Uniform(low, high)
    log_size = {"density": log_scale, "1/density": -log_scale, None: 0.0}[declaration.units]
    if not (math.isfinite(low) or math.isfinite(high)):
        if declaration.units:
            return dist.Normal(0.0, rounded(10 * math.exp(log_size)))
        return dist.Normal(0.0, rounded(max(width, 2 * abs(value))))
    bound, sign = (low, 1.0) if math.isfinite(low) else (high, -1.0)
    if not declaration.units and value != bound:
        log_size = math.log(10) * round(math.log10(abs(value - bound)))
    prior = dist.LogNormal(round(log_size, 2) + 0.0, 2.0 if declaration.units else 1.0)
    return prior if (bound, sign) == (0, 1) else shifted(prior, bound, sign)


def rounded(value: float) -> float:
    """Three significant digits, so that a default prior is exactly what is printed."""
    return float(f"{value:.3g}")


def settle(
    defaults: Mapping[str, tuple[Distribution, Range]],
    priors: Priors | None,
    fixed: Mapping[str, float],
) -> tuple[dict[str, Distribution], dict[str, np.ndarray]]:
    """The priors of the free parameters and the values of the fixed, each held to its range.

    Args:
        defaults: every parameter's default prior and range.
        priors, fixed: what the user chose in their place.
    """
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError(f'priors must be a dict, such as {{"r": "Normal(0, 1)"}}, not {priors!r}.')
    priors = priors or {}
    for name in [*fixed, *priors]:
        if name not in defaults:
            raise unknown_name("parameter", name, defaults)
        if name in fixed and name in priors:
            raise InputError(f"{name} is fixed and also has a prior. Choose one.")
    held = {name: as_parameter(value) for name, value in fixed.items()}
    chosen = {}
    for name, (default, allowed) in defaults.items():
        if name in held:
            allowed.check(held[name], name, "fixed")
        else:
            prior = _within(allowed, _checked(priors.get(name, default), name), name)
            # As arrays, a prior's numbers can change without a new compilation.
            chosen[name] = jax.tree.map(lambda x: np.asarray(x, float), prior)
    if not chosen:
        raise InputError("Every parameter is fixed, so there is nothing to infer.")
    return chosen, held


def support_of(prior: Distribution) -> tuple[float, float]:
    """The lowest and highest value that a prior allows."""
    support = prior.support
    return (
        float(getattr(support, "lower_bound", -math.inf)),
        float(getattr(support, "upper_bound", math.inf)),
    )


def _checked(prior: object, name: str) -> Distribution:
    if isinstance(prior, str):
        return parse_prior(prior)
    if not isinstance(prior, Distribution):
        raise InputError(
            f'The prior of {name} must be a NumPyro distribution or text such as "Normal(0, 1)", '
            f"not {prior!r}. To give {name} one value, use fixed."
        )
    if prior.shape() or prior.is_discrete:
        raise InputError(f"The prior of {name} must be a continuous distribution of one number.")
    return prior


def _within(allowed: Range, prior: Distribution, name: str) -> Distribution:
    low, high = support_of(prior)
    if allowed.low <= low and high <= allowed.high:
        return prior
    if isinstance(prior, TRUNCATABLE):
        ends = [end if math.isfinite(end) else None for end in (allowed.low, allowed.high)]
        return dist.TruncatedDistribution(prior, low=ends[0], high=ends[1])
    raise InputError(
        f"{name} must be {allowed}, but its prior {describe_prior(prior)} reaches beyond that. "
        "Choose one that does not, or a Normal, which is truncated for you."
    )
