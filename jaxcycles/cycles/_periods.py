"""The period of a series, by its autocorrelation or by its spectrum.

Each takes the series as given, so pass logs for the usual analysis. At even steps they are pure JAX
over the last axis, with NaN for a gap. At uneven times there is no FFT, so the spectrum is Lomb and
Scargle's, on the host.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcycles.cycles._series import Series, as_series, autocorrelation, centred

_OVERSAMPLING = 8
_MOST_FREQUENCIES = 20_000
_CELLS_AT_ONCE = 2_000_000


def _enough(x: Series) -> Array:
    """Whether a series has the three values that a period needs, and no infinite one."""
    series = as_series(x)
    return (jnp.isfinite(series).sum(-1) >= 3) & ~jnp.isinf(series).any(-1)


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
    deviations, seen, _ = centred(x)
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
    return jnp.where(_enough(x), jnp.where(centred(x)[2], period, 0.0), jnp.nan)


def shortest_period(times: np.ndarray) -> float:
    """Twice the lower quartile of the intervals: shorter periods are mostly aliases."""
    return 2 * float(np.quantile(np.diff(times), 0.25, method="lower"))


def frequencies(times: np.ndarray, cycles: float = 1) -> np.ndarray:
    """Those that these times can show, from so many `cycles` in the record."""
    span, highest = float(np.ptp(times)), 1 / shortest_period(times)
    count = min(int(_OVERSAMPLING * span * highest) + 2, _MOST_FREQUENCIES)
    return np.linspace(min(cycles / span, highest), highest, count)


def lomb_scargle(times: np.ndarray, series: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Half the sum of squares that a sine of each frequency explains, with a floating mean.

    SciPy's takes one series at a time, and a test needs thousands that share their times.
    """
    power = []
    for part in np.array_split(frequency, 1 + len(frequency) * len(times) // _CELLS_AT_ONCE):
        waves = np.exp(2j * np.pi * np.outer(times - times[0], part))
        waves -= waves.mean(axis=0)
        # This turn makes the cosine and the sine orthogonal.
        waves *= np.exp(-0.5j * np.angle((waves**2).sum(axis=0)))
        power.append(
            sum(
                (series @ wave) ** 2 / np.maximum((wave**2).sum(axis=0), 1e-6) / 2
                for wave in (waves.real.copy(), waves.imag.copy())
            )
        )
    return np.concatenate(power, axis=-1)


def uneven_period(times: np.ndarray, series: np.ndarray) -> float:
    """The period of the highest peak: 0 for a constant series, and NaN under four values."""
    if len(times) < 4:
        return np.nan
    if np.ptp(series) < 1e-12:
        return 0.0
    frequency = frequencies(times)
    top = int(lomb_scargle(times, series, frequency).argmax())
    near = np.linspace(frequency[max(top - 1, 0)], frequency[min(top + 1, len(frequency) - 1)], 41)
    return float(1 / near[lomb_scargle(times, series, near).argmax()])
