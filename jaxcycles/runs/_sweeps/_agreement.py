"""The check of a generated kernel against the CPU's path, on some of the runs that it just took."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcycles._errors import NoKernel

LANES = 32
# By the size of a float: the nudge to the inputs, and the difference that is always allowed.
_PRECISIONS = {True: (1e-7, 1e-5), False: (1e-5, 3e-3)}
_NUDGES_ALLOWED, _MOST_NUDGES = 30, 24


def check_agreement(
    plain: Callable[[list, tuple], PyTree],
    shared: list,
    rest: tuple,
    results: PyTree,
    busy: Any,
    compared: Callable[[PyTree], PyTree],
) -> None:
    """Raise `NoKernel` unless `plain(shared, rest)` gives the `results`, in some `busy` lanes.

    `compared` picks what counts of a result, with lanes first. Chaos makes much of a last digit,
    so a run may differ by as much as it does when its inputs are nudged.
    """
    lanes = np.flatnonzero(busy)
    chosen = lanes[np.linspace(0, len(lanes) - 1, LANES).astype(int)]
    shared = jax.device_get(shared)
    rest = jax.tree.map(lambda x: np.asarray(x[chosen]) if np.ndim(x) else x, rest)
    nudge, always = _PRECISIONS[jax.enable_x64.value]
    found = [np.asarray(x[chosen]) for x in jax.tree.leaves(compared(results))]

    def on_the_cpu(share: float) -> list[np.ndarray]:
        moved = jax.tree.map(lambda x: x * share if eqx.is_inexact_array(x) else x, (shared, rest))
        return jax.tree.leaves(compared(plain(*moved)))

    expected = on_the_cpu(1.0)
    excess = _differences(found, expected) - always
    wrong = excess > 0
    # A chaotic run may end near itself by chance, so one nudge is not enough to blame the kernel.
    # They go downwards, as a parameter's range ends at 1 more often than it begins there.
    for size in np.linspace(nudge, nudge / 2, _MOST_NUDGES).tolist():
        if not wrong.any():
            return
        wrong &= excess > _NUDGES_ALLOWED * _differences(on_the_cpu(1 - size), expected)
    if wrong.any():
        raise NoKernel(
            f"it disagreed with the CPU in {len(set(chosen[wrong]))} of {len(set(chosen))} runs"
        )


def _differences(found: list[np.ndarray], expected: list[np.ndarray]) -> np.ndarray:
    """The largest in each run: absolute for small numbers, and else relative."""
    largest = np.zeros(LANES)
    for a, b in zip(found, expected, strict=True):
        # A sheet may have been cut short.
        a, b = a.astype(float), b[tuple(map(slice, a.shape))].astype(float)
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(a - b) / (1 + np.abs(b)), nan=1, posinf=1)
        gaps[(a == b) | (np.isnan(a) & np.isnan(b))] = 0
        largest = np.maximum(largest, gaps.reshape(LANES, -1).max(axis=1, initial=0))
    return largest
