"""What is known of each of a chunk's runs, kept where the runs are taken.

A column has its runs along the last axis, and a set of runs is a mask. Work on them is written
once, as a rule: `rule(xp, run, *given)` reads columns as attributes of `run`, and returns the
columns that it changes and a mask. On a CPU, NumPy applies it to the chosen runs alone. Beside a
generated kernel it is compiled, and applied on the device to every run, so that nothing goes to the
host.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.dynamics._attractors._sharing import representatives
from jaxcycles.dynamics._attractors._stepper import Stepper
from jaxcycles.runs import to_host, whole_warps

Mask = Any
Outcome = tuple[dict[str, Array], Mask]
Rule = Callable[..., Outcome]
Blanks = dict[str, tuple[tuple[int, ...], Any]]
"""Each column's shape for one run, and its first value, which gives its type."""


class HostTable:
    """Columns in NumPy."""

    def __init__(self, stepper: Stepper, blanks: Blanks) -> None:
        self.stepper, self._count = stepper, len(stepper.families)
        self._columns = {
            name: np.full((*shape, self._count), value) for name, (shape, value) in blanks.items()
        }

    def mask(self, runs: np.ndarray) -> Mask:
        """The set of the runs with these numbers."""
        chosen = np.zeros(self._count, bool)
        chosen[runs] = True
        return chosen

    def get(self, name: str, runs: np.ndarray | None = None) -> np.ndarray:
        """A column on the host, with runs first."""
        column = self._columns[name]
        return np.moveaxis(column if runs is None else column[..., runs], -1, 0)

    def put(self, runs: np.ndarray, **columns: np.ndarray) -> None:
        """Set columns, from values with runs first."""
        for name, values in columns.items():
            self._columns[name][..., runs] = np.moveaxis(values, 0, -1)

    def apply(self, rule: Rule, chosen: Mask, *given: Any) -> Mask:
        """Apply a rule to the `chosen` runs, and give those of them that it marks."""
        rows = np.flatnonzero(chosen)
        if not rows.size:
            return chosen
        # While every run is chosen, as in the first and widest rounds, nothing need be copied.
        every = rows.size == self._count
        run = SimpleNamespace(**self._columns) if every else _Rows(self._columns, rows)
        changes, marked = rule(np, run, *given)
        for name, values in changes.items():
            self._columns[name][..., slice(None) if every else rows] = values
        return self.mask(rows[marked])

    def advance(
        self, chosen: Mask, start: str, years: int | str, tolerance: float, last: int, nudges: Any
    ) -> Any:
        """The `last` of some `years`, a number or a column, from the column `start`.

        Each run goes once for each row of `nudges`, which is added to its start. The result is
        (last, nudges, variables, runs), NaN before the first year, and can be `given` to a rule.
        """
        rows, copies = np.flatnonzero(chosen), len(nudges)
        states = (self.get(start, rows)[:, None] + nudges).reshape(len(rows) * copies, -1)
        lengths = self.get(years, rows).repeat(copies) if isinstance(years, str) else years
        path = self.stepper.advance(rows.repeat(copies), states, lengths, tolerance, last)
        return path.reshape(len(rows), copies, last, -1).transpose(2, 1, 3, 0).copy()

    def unlike(self, runs: np.ndarray, within: float, period: str) -> tuple[np.ndarray, np.ndarray]:
        """The runs that stand for siblings in the same state and `period`, and the one for each."""
        periods = self.get(period, runs)
        alike = self.stepper.families[runs] * (periods.max(initial=0) + 1) + periods
        few, each = representatives(alike, self.get("state", runs), within)
        return runs[few], each

    @contextmanager
    def sharing(
        self, chosen: Mask, within: float, period: str, results: Sequence[str]
    ) -> Iterator[Mask]:
        """The runs that are `unlike`, whose `results` then go to their siblings."""
        runs = np.flatnonzero(chosen)
        few, each = self.unlike(runs, within, period)
        yield self.mask(few)
        for name in results:
            self._columns[name][..., runs] = self._columns[name][..., few[each]]


class _Rows:
    """Some runs of the columns, each copied when it is first read."""

    def __init__(self, columns: dict[str, np.ndarray], rows: np.ndarray) -> None:
        self._columns, self._rows = columns, rows

    def __getattr__(self, name: str) -> np.ndarray:
        value = self.__dict__[name] = self._columns[name].take(self._rows, axis=-1)
        return value


class DeviceTable(HostTable):
    """Columns in JAX, of one width throughout, so that each rule is compiled once.

    Siblings share no work: finding them would cost the host more than it saves the device.
    """

    def __init__(self, stepper: Stepper, blanks: Blanks) -> None:
        self.stepper, self._runs = stepper, len(stepper.families)
        self._count = whole_warps(self._runs)
        shapes = tuple((name, (*shape, self._count)) for name, (shape, _) in blanks.items())
        self._columns = _filled(shapes, [value for _, value in blanks.values()])

    def mask(self, runs: np.ndarray) -> Mask:
        return jnp.asarray(super().mask(runs))

    def get(self, name: str, runs: np.ndarray | None = None) -> np.ndarray:
        column = np.moveaxis(to_host(self._columns[name]), -1, 0)
        return column[: self._runs] if runs is None else column[runs]

    def put(self, runs: np.ndarray, **columns: np.ndarray) -> None:
        # Setting the last run again and again changes nothing.
        rows = np.minimum(np.arange(whole_warps(len(runs))), len(runs) - 1)
        old = {name: self._columns[name] for name in columns}
        self._columns |= _set(old, runs[rows], {name: x[rows] for name, x in columns.items()})

    def apply(self, rule: Rule, chosen: Mask, *given: Any) -> Mask:
        if not chosen.any():
            return chosen
        changes, marked = _applied(rule, self._columns, chosen, given)
        self._columns |= changes
        return marked

    def advance(
        self, chosen: Mask, start: str, years: int | str, tolerance: float, last: int, nudges: Any
    ) -> Array:
        lengths = self._columns[years] if isinstance(years, str) else years
        states, lengths = _as_lanes(self._columns[start], nudges, lengths, chosen)
        most = last if isinstance(years, str) else None
        path = self.stepper.advance_on_device(states, lengths, tolerance, last, most)
        return _as_copies(path, len(nudges))

    def unlike(self, runs: np.ndarray, within: float, period: str) -> tuple[np.ndarray, np.ndarray]:
        return runs, np.arange(len(runs))

    @contextmanager
    def sharing(
        self, chosen: Mask, within: float, period: str, results: Sequence[str]
    ) -> Iterator[Mask]:
        yield chosen


@functools.partial(jax.jit, static_argnums=0)
def _filled(shapes: tuple, values: list) -> dict[str, Array]:
    return {n: jnp.full(shape, x, x.dtype) for (n, shape), x in zip(shapes, values, strict=True)}


@jax.jit
def _set(columns: dict[str, Array], rows: Array, new: dict[str, Array]) -> dict[str, Array]:
    return {
        name: x.at[..., rows].set(jnp.moveaxis(new[name], 0, -1).astype(x.dtype))
        for name, x in columns.items()
    }


@functools.partial(jax.jit, static_argnums=0)
def _applied(rule: Rule, columns: dict[str, Array], chosen: Mask, given: tuple) -> Outcome:
    # A GPU would multiply matrices in single precision with three digits.
    with jax.default_matmul_precision("highest"):
        changes, marked = rule(jnp, SimpleNamespace(**columns), *given)
    merged = {
        n: jnp.where(chosen, x, columns[n]).astype(columns[n].dtype) for n, x in changes.items()
    }
    return merged, chosen & marked


@jax.jit
def _as_lanes(states: Array, nudges: Array, years: Array, chosen: Mask) -> tuple[Array, Array]:
    """All runs with the first nudge, then all with the next. Those not chosen get no years."""
    moved = (states.T + nudges[:, None]).reshape(-1, len(states)).astype(states.dtype)
    return moved, jnp.tile(jnp.where(chosen, years, 0).astype(jnp.int32), len(nudges))


@functools.partial(jax.jit, static_argnums=1)
def _as_copies(path: Array, copies: int) -> Array:
    return path.reshape(*path.shape[:2], copies, -1).swapaxes(1, 2)
