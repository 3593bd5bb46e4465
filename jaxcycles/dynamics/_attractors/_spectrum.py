"""The peak of a run's spectrum, and how much of its variance lies there.

The mean course of a year is taken out first, as the seasons would otherwise hide the cycle. Samples
are log densities, (years x samples in a year, runs), and the spectrum is that of the densities.
"""

from typing import Any

from jaxtyping import Array

from jaxcycles.runtime import in_tiles

# A peak's variance is that within this share of its frequency, or within the window's own blur.
_PEAK_WIDTH = 0.05
_BLUR_IN_BINS = 2
# A drift, or part of one turn, peaks at the length of the run whatever its own period.
_FEWEST_TURNS = 1.5


@in_tiles
def peak_of_cycles(xp: Any, logs: Array, per_year: int) -> tuple[Array, Array]:
    """The dominant period of exactly one turn of a cycle, and its share of the variance."""
    power = xp.abs(xp.fft.fft(_departures(xp, logs, per_year))) ** 2
    peak = 1 + power[:, 1 : len(logs) // 2 + 1].argmax(axis=1)
    sides = xp.where(2 * peak == len(logs), 1, 2)
    return len(logs) / per_year / peak, sides * power.max(axis=1) / power.sum(axis=1)


@in_tiles
def peak_of_runs(xp: Any, logs: Array, per_year: int) -> tuple[Array, Array]:
    """The same for a long run that need not repeat. The period may lie between two bins."""
    count = len(logs)
    hann = (xp.sin(xp.pi * xp.arange(count) / count) ** 2).astype(logs.dtype)
    spectrum = xp.fft.rfft(_departures(xp, logs, per_year) * hann)
    power = spectrum.real**2 + spectrum.imag**2
    mirror = power[:, -1:] if count % 2 else power[:, -2:-1]
    padded = xp.concatenate([power, mirror], axis=1)
    below, at, above = padded[:, :-2], padded[:, 1:-1], padded[:, 2:]
    # Three bins hold a line's power wherever it falls, so a harmonic cannot win by luck.
    top = xp.where((at >= below) & (at >= above), below + at + above, 1e-6 * at)
    top = top.argmax(axis=1)[:, None]
    low, middle, high = (xp.sqrt(xp.take_along_axis(x, top, axis=1)) for x in (below, at, above))
    offset = xp.clip(2 * (high - low) / (low + 2 * middle + high), -0.5, 0.5)
    peak = xp.maximum(1 + top + offset, 1).astype(power.dtype)
    bins = xp.arange(power.shape[1], dtype=power.dtype)
    near = xp.abs(bins - peak) <= xp.maximum(_PEAK_WIDTH * peak, _BLUR_IN_BINS)
    share, too_long = (power * near).sum(axis=1) / power.sum(axis=1), peak[:, 0] < _FEWEST_TURNS
    return xp.where(too_long, xp.nan, count / per_year / peak[:, 0]), xp.where(too_long, 0, share)


def _departures(xp: Any, logs: Array, per_year: int) -> Array:
    """Densities less their mean for each time of year: (runs, samples)."""
    by_year = xp.exp(logs - logs.max(axis=0)).reshape(-1, per_year, logs.shape[1])
    departures = (by_year - by_year.mean(axis=0)).reshape(logs.shape).T
    return departures.copy()
