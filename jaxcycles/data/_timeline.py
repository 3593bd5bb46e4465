"""Times of any spacing, laid on consecutive whole steps."""

import math
from collections.abc import Iterator

import numpy as np

from jaxcycles.data._clock import DIGITS, Clock

# A visit may be this share of a step early or late, and still be that step's.
LEEWAY = 0.3
_TICKS = 10**DIGITS


def lay_out(
    times: np.ndarray,
    unit: str,
    step: float | None = None,
    *,
    series: np.ndarray | None = None,
    shortest: float = 0.0,
    edge: float | None = None,
) -> tuple[np.ndarray, Clock]:
    """Each time's step, and the clock of those steps.

    Evenly spaced times set the step, also with gaps or a little early or late. Uneven ones get a
    grid that keeps them apart. Only a `step` that is given, or `shortest`, puts several in one.

    Args:
        series: which site each time belongs to. Sites may be visited on different days.
        shortest: the least step to choose.
        edge: a time at which a step begins, if several times share one. By default the first.
    """
    distinct, codes = np.unique(np.round(times, DIGITS), return_inverse=True)
    pairs = np.unique(codes if series is None else series * len(distinct) + codes)
    site, visit = np.divmod(pairs, len(distinct))
    follows = site[1:] == site[:-1]
    earlier, later = visit[:-1][follows], visit[1:][follows]
    if not follows.any():
        earlier, later = np.arange(len(distinct) - 1), np.arange(1, len(distinct))
    gaps = distinct[later] - distinct[earlier]
    if not len(gaps):
        return _numbered(distinct, codes, unit, step or 1.0, distinct[0])

    def mostly_consecutive(steps: np.ndarray) -> bool:
        return bool(np.mean(steps[later] - steps[earlier] == 1) >= 0.5)

    common = np.gcd.reduce(np.rint(np.diff(distinct) * _TICKS).astype(np.int64)) / _TICKS
    for length in [step] if step else _likely_steps(distinct, gaps, common, shortest):
        for origin in _likely_origins(distinct, length):
            steps = np.rint((distinct - origin) / length)
            on_time = np.abs(distinct - origin - steps * length).max() <= LEEWAY * length
            apart = (steps[later] > steps[earlier]).all()
            if on_time and apart and (step or mostly_consecutive(steps)):
                return _numbered(distinct, codes, unit, length, origin)

    if step or gaps.min() < shortest:
        length, origin = step or shortest, distinct[0] if edge is None else edge
        begins = origin + length * np.floor((distinct - origin) / length + 1 / _TICKS)
        if step:
            return _numbered(begins, codes, unit, length, begins[0])
        # Three nights in every fourth week make a step of four weeks.
        return lay_out(begins[codes], unit, series=series, shortest=shortest - 1 / _TICKS)
    length = max(common, round(shortest, 3), 10.0 ** math.floor(math.log10(gaps.min()) + 1e-9))
    if common >= max(shortest, gaps.min() / 100):
        length = common
    return _numbered(distinct, codes, unit, length, distinct[0], irregular=True)


def _likely_steps(
    times: np.ndarray, gaps: np.ndarray, common: float, shortest: float
) -> Iterator[float]:
    """The exact step, then the round one, then the one that fits best."""
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    single = gaps[np.abs(gaps - usual) < usual / 2]
    mean = float(single.mean())
    span = times[-1] - times[0]
    rounded = round(mean) if mean > 0.75 else 1 / round(1 / mean)
    for length in (common, rounded, round(span / max(round(span / mean), 1), DIGITS)):
        if length >= shortest:
            yield float(length)


def _likely_origins(times: np.ndarray, step: float) -> tuple[float, float]:
    """Times of a step near the first visit: that visit's, and the one that suits them all."""
    angle = np.angle(np.exp(2j * np.pi * (times - times[0]) / step).mean())
    digits = max(0, -math.floor(math.log10(step)))
    return float(times[0]), round(float(times[0] + angle * step / (2 * np.pi)), digits)


def _numbered(
    times: np.ndarray,
    codes: np.ndarray,
    unit: str,
    step: float,
    first: float,
    irregular: bool = False,
) -> tuple[np.ndarray, Clock]:
    """Steps numbered so that, where a step is one unit, the number is the time."""
    before = math.floor(first / step + 1 / _TICKS)
    origin = round(float(first - before * step), DIGITS) + 0.0
    steps = np.floor((times - first) / step + 0.5).astype(np.int64) + before
    used, within = np.unique(steps, return_inverse=True)
    means = np.round(np.bincount(within, times) / np.bincount(within), DIGITS)
    late = np.abs(means - origin - used * step) > 2 / _TICKS
    visits = tuple(zip(used[late].tolist(), means[late].tolist(), strict=True))
    return steps[codes], Clock(unit, float(step), origin, None, visits, irregular)
