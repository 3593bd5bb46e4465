"""What the rows of a panel stand for in time, and how times of any spacing are laid on them."""

import datetime
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxcycles._errors import InputError, unknown_name

UNITS = ("year", "month", "week", "day", "hour", "generation")
DAYS_IN = {"year": 365.25, "month": 365.25 / 12, "week": 7.0, "day": 1.0, "hour": 1 / 24}
DIGITS = 6
# A visit may be this share of a step early or late, and still be that step's.
LEEWAY = 0.3
_TICKS = 10**DIGITS


@dataclass(frozen=True)
class Clock:
    """The time of each whole step. The default is calendar years.

    Attributes:
        step: the units from one row to the next.
        origin: the time of step 0.
        start: the date (or month) of time 0, in ISO form, if the times come from dates.
        visits: (step, time) for the steps that were not sampled exactly on time.
        irregular: whether the steps are only a grid, fine enough to keep uneven times apart.
    """

    unit: str = "year"
    step: float = 1.0
    origin: float = 0.0
    start: str | None = None
    visits: tuple[tuple[int, float], ...] = ()
    irregular: bool = False

    def __post_init__(self) -> None:
        # JSON gives lists back.
        object.__setattr__(self, "visits", tuple((int(k), float(t)) for k, t in self.visits))

    @property
    def yearly(self) -> bool:
        """Whether the steps are the years themselves."""
        return self == Clock()

    @property
    def noun(self) -> str:
        """What to call a step."""
        return self.unit if self.step == 1 else "step"

    @property
    def axis(self) -> str:
        """The label of an axis of times."""
        return (f"{self.unit}s from {self.start}" if self.start else self.unit).capitalize()

    @property
    def note(self) -> str:
        """A sentence on what a model's step is, unless that is a year."""
        return "" if self.yearly else f"A step of the model is {self.span(1)}."

    def time(self, steps: ArrayLike) -> np.ndarray:
        """The times of these steps, as integers if the clock gives no others."""
        steps = np.asarray(steps)
        if not self.visits and self.step % 1 == 0 and self.origin % 1 == 0:
            return int(self.origin) + int(self.step) * steps
        times = np.round(self.origin + self.step * steps, DIGITS)
        if not self.visits:
            return times
        visited, exact = np.array(self.visits).T
        at = np.searchsorted(visited, steps).clip(max=len(visited) - 1)
        return np.where(visited[at] == steps, exact[at], times)

    def label(self, step: int) -> str:
        """As in "1995", "day 14" and "week 27 (2020-09-07)"."""
        return self.label_time(float(self.time(step)))

    def label_time(self, time: float) -> str:
        """The `label` of a time."""
        number = f"{round(time, 3):.12g}"
        if self.unit == "year":
            return number
        return f"{self.unit} {number}" + (f" ({self._date(time)})" if self.start else "")

    def span(self, steps: float) -> str:
        """The length of so many steps, as in "6 weeks"."""
        length = f"{steps * self.step:.6g}"
        return f"{length} {self.unit}{'s' * (length != '1')}"

    def lead_over(self, other: "Clock") -> float:
        """The units from the date of the other clock's time 0 to that of this one's."""
        if self.start == other.start:
            return 0.0
        own, others = (np.datetime64(str(clock.start)) for clock in (self, other))
        if self.unit == "month":
            return float((own - others) / np.timedelta64(1, "M"))
        return float((own - others) / np.timedelta64(1, "D")) / DAYS_IN[self.unit]

    def require_regular(self) -> None:
        """Refuse times from which growth rates over equal steps cannot be had."""
        if self.irregular:
            raise InputError(
                "The times are irregular, and growth rates need equal steps. Average the records "
                f'over a longer step, with time_unit="N {self.unit}s" and duplicates="mean" '
                f'(--time-unit "N {self.unit}s" --duplicates mean).'
            )

    def _date(self, time: float) -> str:
        if self.unit == "month":
            year, month = map(int, str(self.start).split("-"))
            year, month = divmod(12 * year + month - 1 + math.floor(time), 12)
            return f"{year}-{month + 1:02d}"
        start = datetime.datetime.fromisoformat(str(self.start))
        moment = start + datetime.timedelta(minutes=round(time * DAYS_IN[self.unit] * 1440))
        return moment.isoformat(" ", "minutes") if self.unit == "hour" else str(moment.date())


def parse_unit(text: object) -> tuple[str, float | None]:
    """The unit in "week" or "2 weeks", and the step if one is given."""
    match = re.fullmatch(r"\s*(\d*\.?\d+)?\s*([a-z]+?)s?\s*", str(text).casefold())
    if not match or match[2] not in UNITS:
        raise unknown_name("time_unit", str(text), UNITS, '(a step may go first, as in "2 weeks")')
    step = float(match[1]) if match[1] else None
    if step is not None and not 10.0**-DIGITS <= step <= 10.0**DIGITS:
        raise InputError(f'The step in time_unit="{text}" must be from 0.000001 to 1,000,000.')
    return match[2], step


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
