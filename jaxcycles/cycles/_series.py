"""Statistics of a series: pure JAX over the last axis, with NaN for a gap.

`autocorrelation`, `partial_autocorrelation`, `periodogram` and the periods take the series as
given, so pass logs for the usual analysis. The others take densities.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcycles._errors import InputError, check_count
from jaxcycles.runtime._memory import check_memory

Series = Float[ArrayLike, "... years"]

_OVERSAMPLING = 8
# Variation below this many rounding errors of the mean is not a signal.
_ROUNDING_ERRORS = 64


def as_series(x: Series) -> Float[Array, "... years"]:
    """`x` as floats, with an axis of time."""
    series = jnp.asarray(x, dtype=float)
    if series.ndim == 0 or series.shape[-1] == 0:
        raise InputError(f"A series needs values along its last axis; its shape is {series.shape}.")
    return series


def _centred(x: Series) -> tuple[Array, Array, Array]:
    """Deviations from the mean (0 in a gap), where there are values, and whether they vary."""
    series = as_series(x)
    seen = ~jnp.isnan(series)
    filled = jnp.where(seen, series, 0.0)
    mean = filled.sum(-1, keepdims=True) / jnp.maximum(seen.sum(-1, keepdims=True), 1)
    deviations = jnp.where(seen, filled - mean, 0.0)
    noise = _ROUNDING_ERRORS * jnp.finfo(series.dtype).eps * jnp.abs(mean[..., 0])
    return deviations, seen, jnp.abs(deviations).max(-1) > noise


def _lagged_products(x: Array, lags: int) -> Array:
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, lags)])

    def at(lag: Array) -> Array:
        return (x * jax.lax.dynamic_slice_in_dim(padded, lag, x.shape[-1], axis=-1)).sum(-1)

    return jnp.moveaxis(jax.lax.map(at, jnp.arange(lags + 1)), 0, -1)


def _enough(x: Series) -> Array:
    """Whether a series has the three values that a period needs, and no infinite one."""
    series = as_series(x)
    return (jnp.isfinite(series).sum(-1) >= 3) & ~jnp.isinf(series).any(-1)


def default_lags(years: int) -> int:
    """How many lags R's `acf` shows for a series of this length."""
    return min(years - 1, math.floor(10 * math.log10(years) + 1e-9))


def autocorrelation(x: Series, lags: int | None = None) -> Float[Array, "... lags+1"]:
    """The sample autocorrelation at lags 0 to `lags`, as R's `acf(x, na.action = na.pass)`.

    It is NaN for a constant series, and at a lag that no pair of values spans.
    """
    deviations, seen, varies = _centred(x)
    lags = default_lags(seen.shape[-1]) if lags is None else check_count("lags", lags, 0)
    size = 64 * lags * (seen.size // max(seen.shape[-1], 1))
    check_memory(f"An autocorrelation to lag {lags:,}", size, "Ask for fewer lags.")
    pairs = _lagged_products(seen.astype(deviations.dtype), lags)
    divisor = pairs + jnp.broadcast_to(jnp.arange(lags + 1), pairs.shape)
    covariance = _lagged_products(deviations, lags) / jnp.maximum(divisor, 1)
    varies = varies[..., None]
    correlation = covariance / jnp.where(varies, covariance[..., :1], 1.0)
    return jnp.where(varies & (pairs > 0), jnp.clip(correlation, -1, 1), jnp.nan)


def partial_autocorrelation(x: Series, lags: int | None = None) -> Float[Array, "... lags+1"]:
    """The partial autocorrelation at lags 0 (which is 1) to `lags`, as R's `pacf`."""
    return jnp.vectorize(_durbin_levinson, signature="(k)->(k)")(autocorrelation(x, lags))


def _durbin_levinson(acf: Float[Array, " lags"]) -> Float[Array, " lags"]:
    lags = jnp.arange(len(acf))

    def extend(weights: Array, order: Array) -> tuple[Array, Array]:
        earlier = (lags >= 1) & (lags < order)
        mirrored = jnp.where(earlier, order - lags, 0)
        explained = weights @ acf[mirrored]
        partial = (acf[order] - explained) / (1 - weights @ jnp.where(earlier, acf, 0.0))
        return (weights - partial * weights[mirrored]).at[order].set(partial), partial

    return jnp.concatenate([acf[:1], jax.lax.scan(extend, jnp.zeros_like(acf), lags[1:])[1]])


def acf_period(x: Series) -> Float[Array, "..."]:
    """The period by the rule of Radchuk et al. (2016): 0 for no cycle, NaN under three values.

    With m values, a correlation counts if it is beyond 2/sqrt(m), at a lag of up to 10 log10(m).
    The period is the lag (2 or more) of the highest or twice the lag of the lowest, whichever
    of the two is the larger in magnitude. So a trend, or any smooth series, may get 2.
    """
    series = as_series(x)
    acf = autocorrelation(series)
    count = jnp.maximum((~jnp.isnan(series)).sum(-1), 1).astype(acf.dtype)
    lags = jnp.broadcast_to(jnp.arange(acf.shape[-1]), acf.shape)
    longest = jnp.minimum(count - 1, 10 * jnp.log10(count) + 1e-5)
    acf = jnp.where((lags <= longest[..., None]) & ~jnp.isnan(acf), acf, 0.0)
    peaks, troughs = jnp.where(lags >= 2, acf, 0.0), -acf
    peak, trough = peaks.max(-1), troughs.max(-1)
    period = jnp.where(peak >= trough, peaks.argmax(-1), 2 * troughs.argmax(-1))
    significant = jnp.maximum(peak, trough) > 2 / jnp.sqrt(count)
    return jnp.where(_enough(series), jnp.where(significant, period, 0).astype(acf.dtype), jnp.nan)


def only_decays(x: Series) -> Array:
    """Whether that rule's period is lag 2 on the way down from lag 1, as in any smooth series."""
    acf = autocorrelation(x, 2)
    return (acf_period(x) == 2) & (acf[..., 1] > acf[..., 2])


def periodogram(x: Series) -> tuple[Float[Array, " k"], Float[Array, "... k"]]:
    """Frequencies from 0 to 1/2 in cycles a step, and the power |FFT|^2 / m at each.

    The mean is removed, a gap counts as the mean, and padding makes the grid eight times as fine.
    """
    deviations, seen, _ = _centred(x)
    size = _OVERSAMPLING * deviations.shape[-1]
    transform = jnp.fft.rfft(deviations, size)
    power = (transform.real**2 + transform.imag**2) / seen.sum(-1, keepdims=True)
    return jnp.arange(size // 2 + 1) / size, power


def spectral_period(x: Series) -> Float[Array, "..."]:
    """The period of the periodogram's highest peak, from 2 up to the length of the series.

    It is 0 for a constant series, and NaN under three values.
    """
    frequency, power = periodogram(x)
    # The spectrum is symmetric about its last frequency, which gives that one two neighbours.
    power = jnp.concatenate([power, power[..., -2:-1]], axis=-1)
    lowest = min(_OVERSAMPLING, len(frequency) - 1)
    top = lowest + power[..., lowest:-1].argmax(-1, keepdims=True)
    left, middle, right = (jnp.take_along_axis(power, top + k, -1)[..., 0] for k in (-1, 0, 1))
    curvature = left - 2 * middle + right
    is_peak = (curvature < 0) & (left <= middle)
    shift = jnp.where(is_peak, (left - right) / jnp.where(is_peak, 2 * curvature, 1.0), 0.0)
    period = 1 / ((top[..., 0] + shift) * frequency[1])
    return jnp.where(_enough(x), jnp.where(_centred(x)[2], period, 0.0), jnp.nan)


def amplitude(density: Series) -> Float[Array, "..."]:
    """The highest density over the lowest. A zero makes it infinite."""
    series = as_series(density)
    return jnp.nanmax(series, axis=-1) / jnp.nanmin(series, axis=-1)


def s_index(density: Series) -> Float[Array, "..."]:
    """The standard deviation of log10 density. A zero makes it infinite."""
    series = as_series(density)
    zero = series == 0
    deviations, seen, _ = _centred(jnp.log10(jnp.where(zero, 1.0, series)))
    count = seen.sum(-1)
    spread = jnp.sqrt((deviations**2).sum(-1) / jnp.maximum(count - 1, 1))
    undefined = (count < 2) | (series < 0).any(-1)
    return jnp.where(undefined, jnp.nan, jnp.where(zero.any(-1), jnp.inf, spread))


def growth_rates(density: Series) -> Float[Array, "... years-1"]:
    """ln(N[t+1] / N[t]), and NaN where either is a zero or a gap."""
    series = as_series(density)
    positive = series > 0
    logs = jnp.log(jnp.where(positive, series, 1.0))
    return jnp.where(positive[..., 1:] & positive[..., :-1], jnp.diff(logs), jnp.nan)
