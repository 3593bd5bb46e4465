"""A model and its data, set up to be fitted many times over."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import optax

from jaxcycles.data._pairs import growth_pairs
from jaxcycles.fitting._layout import PEAK_ABOVE, Layout
from jaxcycles.fitting._objectives import Sample
from jaxcycles.fitting._rates import Rates
from jaxcycles.fitting._solver import CONVERGED, Solution, solve_chunk
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._phases import PHASES, PhaseDependent

EXACT = 1e-14
"""The tolerance of an estimate that is reported; refits stop at `CONVERGED`."""

_CHUNK_CELLS = 2**15
_BATCH_CELLS = 2**20
_FURTHEST_LOG = 80.0


@dataclass(frozen=True, eq=False)
class Problem:
    """What to estimate, and from what. Parameter vectors are in the order of `layout.names`.

    Attributes:
        given: the values of the fixed parameters, and the user's start for the others.
        thresholds: the values to try for each parameter in which the loss is a step function.
        spare_starts: starts that led to the optimum, for refits to fall back on.
    """

    layout: Layout
    rates: Rates
    given: np.ndarray
    estimated: np.ndarray
    optimiser: optax.GradientTransformation | None = None
    steps: int = 500
    thresholds: dict[int, np.ndarray] = field(default_factory=dict)
    spare_starts: tuple[np.ndarray, ...] = ()

    @functools.cached_property
    def sample(self) -> Sample:
        """The rates as the compiled code takes them."""
        return padded_sample(self.layout, self.rates)

    @functools.cached_property
    def smooth(self) -> np.ndarray:
        """Which parameters the optimiser estimates."""
        stepped = np.isin(np.arange(len(self.given)), list(self.thresholds))
        return self.estimated & self.layout.moving & ~stepped

    def model(self, values: np.ndarray) -> AbstractLaggedModel:
        """The map with these parameters."""
        named, template = dict(zip(self.layout.names, values, strict=True)), self.layout.template
        model = template.replace(**{name: named[name] for name in template.parameters})
        if isinstance(model, PhaseDependent):
            return PhaseDependent(model.maps, named[PEAK_ABOVE])
        return model

    def groups(self, values: np.ndarray, sample: Sample | None = None) -> np.ndarray:
        """Each rate's index into `layout.noise`, for each vector of `values`."""
        sample, template = sample or self.sample, self.layout.template
        if not isinstance(template, PhaseDependent):
            return np.zeros((*values.shape[:-1], len(sample.year)), int)
        of = {letter: index for index, group in enumerate(template.maps) for letter in group}
        above = sample.regional > values[..., self.layout.names.index(PEAK_ABOVE), None, None]
        increase, low, peak = (of[letter] for letter in PHASES)
        return np.select([above[..., 0], above[..., 1]], [peak, low], increase)

    @functools.cached_property
    def members(self) -> np.ndarray:
        """Shape (groups, parameters): the parameters that belong to each group alone."""
        names, template = self.layout.names, self.layout.template
        if not isinstance(template, PhaseDependent):
            return np.ones((1, len(names)), bool)
        own = [[f"{name}_{g}" for name in part.parameters] for g, part in template.maps.items()]
        return np.array([np.isin(names, group) for group in own])

    @functools.cached_property
    def curve_sizes(self) -> np.ndarray:
        """How many parameters of its growth curve each group estimates."""
        return (self.members & self.estimated & ~self.layout.is_noise).sum(axis=-1)

    def batches(self, count: int) -> Iterator[slice]:
        """Slices of `count` data sets, each few enough to hold in memory."""
        tries = np.prod([len(each) for each in self.thresholds.values()], dtype=int)
        size = max(1, _BATCH_CELLS // (len(self.sample.year) * int(tries)))
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def solve(
        self,
        starts: np.ndarray,
        sample: Sample | None = None,
        *,
        held: np.ndarray | None = None,
        tolerance: float = CONVERGED,
    ) -> Solution:
        """The best fit to each data set, over its starts and over all thresholds.

        Args:
            starts: shape (data sets, starts, parameters).
            sample: its first four fields may have a leading axis of data sets.
            held: shape (data sets, parameters); what to hold at its start, beside the fixed.
        """
        sets, _, size = starts.shape
        held = np.broadcast_to(False if held is None else held, (sets, size))
        for index, candidates in self.thresholds.items():
            if not held[:, index].all():
                tried = np.repeat(starts, len(candidates), axis=1)
                tried[:, :, index] = np.tile(candidates, starts.shape[1])
                starts = tried
        tries = starts.shape[1]
        rows = np.repeat(np.arange(sets), tries)
        found = self.run(starts.reshape(-1, size), sample, rows, held[rows], tolerance=tolerance)
        # Among equally good ends, take one that converged, and otherwise the first.
        loss = found.loss.reshape(sets, tries)
        lowest = loss.min(axis=1, keepdims=True)
        tied = loss <= lowest + 10 * tolerance * np.abs(lowest)
        best = np.argmax(tied * (1 + found.converged.reshape(sets, tries)), axis=1)
        if tries > 1:
            found = Solution(*(each[np.arange(sets) * tries + best] for each in found))
        return found._replace(values=self._with_noise(found, sample or self.sample))

    def run(
        self,
        starts: np.ndarray,
        sample: Sample | None = None,
        rows: np.ndarray | None = None,
        held: np.ndarray | bool = False,
        *,
        steps: int | None = None,
        tolerance: float = CONVERGED,
    ) -> Solution:
        """One optimisation from each of `starts`, on the data set that `rows` gives it."""
        layout, sample, count = self.layout, sample or self.sample, len(starts)
        rows = np.zeros(count, int) if rows is None else rows
        estimated = np.broadcast_to(self.smooth & ~np.asarray(held), starts.shape)
        free = np.where(estimated, layout.to_free(starts), 0.0)
        free = np.where(layout.bounded, np.clip(free, -_FURTHEST_LOG, _FURTHEST_LOG), free)
        size = int(np.clip(_CHUNK_CELLS // len(sample.year), 1, 256))
        shared = (sample.covariates, sample.year, sample.by_year, np.asarray(tolerance))
        pieces = []
        for first in range(0, count, size):
            slots = np.arange(first, first + size)
            at = np.minimum(slots, count - 1)
            own = [
                _gather(data, rows[at], rank)
                for data, rank in zip(sample[:4], (1, 1, 2, 2), strict=True)
            ]
            budget = np.where(slots < count, steps or self.steps, 0)
            moving = (free[at][:, layout.moving], estimated[at][:, layout.moving])
            tasks = (starts[at], *moving, budget, *own)
            pieces.append(solve_chunk(layout, self.optimiser, shared, tasks))
        found = Solution(*(np.concatenate(each)[:count] for each in zip(*pieces, strict=True)))
        free[:, layout.moving] = found.values
        return found._replace(values=np.where(estimated, layout.from_free(free), starts))

    def _with_noise(self, found: Solution, sample: Sample) -> np.ndarray:
        """The estimates, with least squares' sigma = sqrt(RSS / (n - p)) for each group."""
        if self.layout.by_likelihood:
            return found.values
        values, groups = found.values.copy(), self.groups(found.values, sample)
        squares = np.where(sample.weight > 0, sample.growth - found.mean, 0.0) ** 2
        for group, name in enumerate(self.layout.noise):
            index = self.layout.names.index(name)
            weight = sample.weight * (groups == group)
            spare = weight.sum(axis=-1) - self.curve_sizes[group]
            if self.estimated[index]:
                rss = (weight * squares).sum(axis=-1)
                values[:, index] = np.sqrt(rss / np.where(spare > 0, spare, np.nan))
        return values


def padded_sample(layout: Layout, rates: Rates) -> Sample:
    """The rates, padded to a length that all models and subsets of this panel share."""
    most = len(growth_pairs(rates.panel, 1, rates.census, rates.until))
    slots = np.arange(most + -most % 8)
    rows = np.minimum(slots, len(rates) - 1)
    by_year = np.full(rates.panel.abundance.shape[:2], -1)
    by_year[rates.year, rates.site] = np.arange(len(rates))
    return Sample(
        growth=rates.growth[rows],
        weight=(slots < len(rates)).astype(float),
        history=rates.history[rows],
        regional=rates.regional[rows] if PEAK_ABOVE in layout.names else None,
        covariates=rates.covariates[rows],
        year=rates.year[rows],
        by_year=by_year if layout.by_likelihood else None,
    )


def _gather(data: np.ndarray | None, rows: np.ndarray, rank: int) -> np.ndarray | None:
    if data is None:
        return None
    return data[rows] if data.ndim > rank else np.broadcast_to(data, (len(rows), *data.shape))
