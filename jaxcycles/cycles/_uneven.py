"""Spectra of series whose times are uneven."""

import numpy as np

_OVERSAMPLING = 8
_MOST_FREQUENCIES = 20_000
_CELLS_AT_ONCE = 2_000_000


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
