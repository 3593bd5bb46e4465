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
_NUDGES_ALLOWED = 30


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
    # Downwards, as a parameter's range ends at 1 more often than it begins there.
    moved = jax.tree.map(
        lambda x: x * (1 - nudge) if eqx.is_inexact_array(x) else x, (shared, rest)
    )
    found = [np.asarray(x[chosen]) for x in jax.tree.leaves(compared(results))]
    expected, nudged = (jax.tree.leaves(compared(plain(*x))) for x in ((shared, rest), moved))
    differences, sensitivity = _differences(found, expected), _differences(nudged, expected)
    if (wrong := differences > always + _NUDGES_ALLOWED * sensitivity).any():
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
