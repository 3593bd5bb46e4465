"""Forcing that a year map cannot honour: a pulse between a solver's steps, or a trend."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view

from jaxcycles.models import with_any_covariates
from jaxcycles.solvers import break_times, has_breaks, rates_of_change
from jaxcycles.structure import doubt

_SAMPLES = 4380
# In a step of a month, the stages of a solver can be 17.5 days apart.
_UNSEEN = _SAMPLES * 18 // 365
_LATER_YEARS = np.array([2, 3, 4, 5, 7, 10, 17, 29, 53, 101, 367, 2101])
_TIMES = np.concatenate([[1e-9], (np.arange(1, _SAMPLES - 1) + 0.382) / _SAMPLES, [1 - 1e-7]])


def warn_of_forcing(members: list[Any]) -> None:
    """Warn of the first of these flows or delay equations whose forcing would be misread."""
    for flow in members:
        with jax.core.eval_context():
            first, later, breaks = jax.tree.map(np.asarray, _sampled(flow))
        known = np.isfinite(first).all(axis=0)
        first, later = first[:, known], later[..., known]
        if _does_not_repeat(first, later, has_breaks(flow)):
            cure = (
                "But t is the time of year, and starts again from 0 each year. Pass what differs "
                "between years as a covariate, derivative(self, t, densities, *, snow), and give "
                "rates per year. If you do mean the time of year, write t % 1."
            )
            doubt(flow, "derivative", "depends on t in a way that does not repeat each year", cure)
            return
        forced = [rates for rates in first.T if np.ptp(rates)]
        if has_breaks(flow) and (at := _unnamed_jump(forced, breaks)):
            cure = "Add that time to break_times, or solvers and derivatives may be wrong there."
            doubt(flow, "derivative", f"jumps near t = {at:.3f}, which is not a break", cure)
            return
        if any(_has_unseen_pulse(rates, breaks) for rates in forced):
            cure = "Add break_times(self), which returns the times of year when it begins and ends."
            cure = "Spread it out." if hasattr(flow, "_species") else cure
            doubt(flow, "derivative", "has a pulse so short that a solver may step over it", cure)
            return


@eqx.filter_jit
def _sampled(flow: Any) -> tuple[Array, Array, Array]:
    """The rates at a few densities through the first year and later ones, and the breaks."""
    flow = with_any_covariates(flow)
    size = len(getattr(flow, "_species", flow.variables))
    start = jnp.exp(jnp.nan_to_num(flow.initial_state()[:size], neginf=0.0))
    # Unequal, lest terms cancel, and both low and high, as a harvest may have a threshold.
    states = start * np.outer([0.7, 11.0], 1.1 ** np.arange(size))

    def rates(t: Array, n: Array) -> Array:
        return jnp.stack(rates_of_change(flow, t, *[n] * (1 + hasattr(flow, "_species"))))

    later = _LATER_YEARS[:, None] + _TIMES[37::73]
    times = np.concatenate([_TIMES, later.ravel()])
    found = jax.vmap(lambda t: jax.vmap(rates, (None, 0))(t, states).ravel())(times)
    return found[:_SAMPLES], found[_SAMPLES:].reshape(*later.shape, -1), break_times(flow)


def _does_not_repeat(first: np.ndarray, later: np.ndarray, has_seasons: bool) -> bool:
    """`t < 0.5` is the same in all later years, and t (1 - t) ends a year where it began."""
    noise = np.finfo(first.dtype).eps ** 0.3 * np.abs(first).max(axis=0, initial=0)
    # In single precision, a time of a late year is rounded.
    later = later if first.dtype == np.float64 else later[:6]
    differs = (np.ptp(later, axis=0) > noise).any(axis=0)
    if has_seasons:
        # A ramp within a season goes on rising, where a series of years goes up and down.
        changes = np.diff(later, axis=0)
        return bool(((changes > noise).any(axis=0) & (changes < -noise).any(axis=0)).any())
    span = np.ptp(first, axis=0)
    closed = (span > 0) & (np.abs(first[-1] - first[0]) < 1e-3 * span)
    return bool((differs & ~closed).any())


def _jumps(rates: np.ndarray) -> np.ndarray:
    """The samples after which a rate changes far more than it does nearby."""
    changes = np.abs(np.diff(rates))
    usual = np.median(sliding_window_view(np.pad(changes, 4, "reflect"), 9), axis=1)
    return np.flatnonzero(changes > 10 * usual + _floor(rates))


def _floor(rates: np.ndarray) -> float:
    return float(np.finfo(rates.dtype).eps ** 0.5 * np.abs(rates).max())


def _unnamed_jump(forced: list[np.ndarray], breaks: np.ndarray) -> float | None:
    times = (time for rates in forced for time in _TIMES[_jumps(rates)])
    named = np.append(breaks, [0, 1])
    return next((time for time in times if np.abs(named - time).min() > 3 / _SAMPLES), None)


def _has_unseen_pulse(rates: np.ndarray, breaks: np.ndarray) -> bool:
    """Whether a rate leaves its course and comes back within `_UNSEEN` samples, with no break."""
    changes, jumps, floor = np.diff(rates), _jumps(rates), _floor(rates)
    # A table by weeks has many jumps, and a solver sees them. A pulse has two, which cancel.
    groups = np.split(jumps, np.flatnonzero(np.diff(jumps) > _UNSEEN) + 1)
    pairs = [changes[g] * (g.size == 2) for g in groups]
    places = [
        g[0]
        for g, sizes in zip(groups, pairs, strict=True)
        if abs(sizes.sum()) < 0.5 * np.abs(sizes).max(initial=0)
    ]
    if not jumps.size:
        for signed in (rates, -rates):
            peaks = signed - _without_peaks(signed)
            places += [peaks.argmax()] if peaks.max() > 0.9 * np.ptp(rates) > floor else []
    return any(not (np.abs(breaks - _TIMES[at]) < _UNSEEN / _SAMPLES).any() for at in places)


def _without_peaks(x: np.ndarray) -> np.ndarray:
    """The opening of `x`: the least value near each time, and then the greatest of those."""
    for extreme in (np.min, np.max):
        x = extreme(sliding_window_view(np.pad(x, _UNSEEN // 2, "edge"), _UNSEEN | 1), axis=1)
    return x
