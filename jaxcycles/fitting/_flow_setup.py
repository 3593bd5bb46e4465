"""What is unknown when a flow meets data: parameters, scales, the start and the noise levels."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.fitting._flow_data import Censuses, Panels, lay_out
from jaxcycles.fitting._flow_observation import SPREAD_NAMES
from jaxcycles.fitting._likelihood import Coordinates, held_values
from jaxcycles.fitting._setup import Fixed
from jaxcycles.models import AbstractFlow
from jaxcycles.models._base import declarations
from jaxcycles.models._flow import _log_field
from jaxcycles.models._parameters import Range, positive

SIGMA_PROCESS = "sigma_process"

Free = str | Sequence[str] | None
"""The only parameters of the flow itself to estimate; None for all that are not fixed."""

# Far below any sampling error, and four times as fast as the tolerance for simulation.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class FlowSetup:
    """A flow, its data, and which of the quantities that join them are estimated.

    Attributes:
        flow: the model, with its held values in place and the solver's tolerance for fitting.
        ranges: every quantity: the flow's parameters, the scales, the start, the noise levels.
        held: the values of those that are not estimated.
        absorbed: for each panel (by index) whose scale the flow's parameters can stand in for,
            the power of that scale by which each parameter, then each variable, is multiplied.
    """

    flow: AbstractFlow
    censuses: Censuses
    observation: str
    ranges: dict[str, Range]
    held: dict[str, float]
    absorbed: dict[int, np.ndarray]

    @property
    def start_names(self) -> tuple[str, ...]:
        return start_names(self.flow)

    @property
    def free_parameters(self) -> tuple[str, ...]:
        """The flow's own parameters that are estimated."""
        return tuple(name for name in self.flow.parameters if name not in self.held)

    @property
    def observed(self) -> list[int]:
        """The index of the variable that each panel observes."""
        return [self.flow.variables.index(name) for name in self.censuses.panels]

    def coordinates(self, names: Iterable[str] | None = None) -> Coordinates:
        """The coordinates of those of `names`, or of all quantities, that are estimated."""
        names = self.ranges if names is None else names
        return Coordinates({name: self.ranges[name] for name in names if name not in self.held})

    def notes(self) -> list[str]:
        """How the data are tied to the flow, one sentence each."""
        censuses = self.censuses
        hidden = [name for name in self.flow.variables if name not in censuses.panels]
        seen = ", ".join(f"{name} ({panel.name})" for name, panel in censuses.panels.items())
        when = ", ".join(f"{time:.3g}" for time in censuses.times_of_year)
        notes = [
            f"Observed: {seen}, at {when} of each year. "
            + (f"Not observed: {', '.join(hidden)}. " if hidden else "")
            + f"The start is at {censuses.times[0]:.6g}."
        ]
        if any(len(panel.sites) > 1 for panel in censuses.panels.values()):
            notes.append("All sites are taken to observe one and the same population.")
        if self.absorbed:
            notes.append(
                "A scale is held at 1 where the model's own parameters can take its place."
            )
        return notes


def start_names(flow: AbstractFlow) -> tuple[str, ...]:
    """The names of the densities at the first census."""
    return tuple(f"start_{variable}" for variable in flow.variables)


def set_up_flow(
    model: AbstractFlow,
    data: Panels,
    *,
    fixed: Fixed,
    free: Free,
    observation: str,
    process_error: bool,
    year_start: float,
    zeros: bool,
    estimated: Iterable[str] = (),
) -> FlowSetup:
    """Check the options, and settle what is estimated.

    `zeros` keeps those of a lognormal index. A scale named in `estimated` is never absorbed.
    """
    owner = type(model).__name__
    if observation not in SPREAD_NAMES:
        raise unknown_name("observation", observation, SPREAD_NAMES)
    if batched := [name for name, value in model.parameters.items() if value.ndim]:
        raise InputError(f"A fit starts from one value of each parameter; {batched[0]} has many.")
    counts = observation != "lognormal"
    censuses = lay_out(model, data, year_start=year_start, zeros=zeros or counts)
    if counts and (fractions := censuses.table[censuses.value % 1 != 0]).size:
        first = fractions.iloc[0]
        raise InputError(
            f"{observation} observations are whole counts, but {first['year']} has "
            f'{first["value"]:g}. Give the counts and their effort, or use "lognormal".'
        )

    noise = [SPREAD_NAMES[observation], SIGMA_PROCESS if process_error else None]
    added = [*censuses.scale_names, *start_names(model), *filter(None, noise)]
    if clash := model.parameters.keys() & {*added}:
        raise InputError(f"Rename the parameter {clash.pop()} of {owner}: a fit uses that name.")
    ranges = {name: declared.range for name, declared in declarations(model).items()}
    ranges |= dict.fromkeys(added, positive)
    held = _held(model, ranges, fixed, free)
    flow = _for_fitting(model.replace(**{n: held[n] for n in model.parameters if n in held}))

    absorbed = _absorbed_scales(flow, censuses, held)
    absorbed = {s: x for s, x in absorbed.items() if censuses.scale_names[s] not in estimated}
    held |= {censuses.scale_names[series]: 1.0 for series in absorbed}
    return FlowSetup(flow, censuses, observation, ranges, held, absorbed)


def _held(
    model: AbstractFlow,
    ranges: Mapping[str, Range],
    fixed: Fixed,
    free: Free,
) -> dict[str, float]:
    held = held_values(fixed, model, ranges)
    if free is None:
        return {n: float(model.parameters[n]) for n in model._noise_levels()} | held
    chosen = [free] if isinstance(free, str) else list(free)
    for name in chosen:
        if name not in model.parameters:
            raise unknown_name("parameter", name, model.parameters, f"of {type(model).__name__}")
        if name in held:
            raise InputError(f"{name} is both fixed and free. Leave it out of one of them.")
    return {n: float(x) for n, x in model.parameters.items() if n not in chosen} | held


def _for_fitting(flow: AbstractFlow) -> AbstractFlow:
    """`flow` with a looser tolerance, unless its owner chose one."""
    if flow.tolerance != AbstractFlow.tolerance:
        return flow
    loose = copy.copy(flow)
    # `dataclasses.replace` would call an `__init__` that a user may have rewritten.
    object.__setattr__(loose, "tolerance", _TOLERANCE)
    return loose


def _absorbed_scales(
    flow: AbstractFlow, censuses: Censuses, held: Mapping[str, float]
) -> dict[int, np.ndarray]:
    """The scales that the data cannot tell apart from the flow's own parameters.

    A scale is absorbed if multiplying its variable by a constant, along with some parameters and
    other variables, leaves every rate per head as it was. That is a linear condition on the rates'
    slopes, which is tested at a few dozen scattered states.
    """
    names, size = list(flow.parameters), len(flow.variables)
    random = np.random.default_rng(0)
    states = np.log(flow.default_start()) + random.normal(scale=0.7, size=(48, size))
    slopes = np.asarray(_log_slopes(flow, random.uniform(size=48), states))
    slopes = slopes[np.isfinite(slopes).all(axis=1)]
    movable = np.array([name not in held for name in (*names, *start_names(flow))])
    columns = [len(names) + flow.variables.index(variable) for variable in censuses.panels]
    for column, scale in zip(columns, censuses.scale_names, strict=True):
        movable[column] &= scale not in held

    absorbed = {}
    for series, column in enumerate(columns):
        if not (movable[column] and slopes.size):
            continue
        movable[column] = False
        powers = np.eye(len(movable))[column]
        powers[movable] = np.linalg.lstsq(slopes[:, movable], -slopes[:, column], rcond=1e-9)[0]
        if np.abs(slopes @ powers).max() <= 1e-6 * np.abs(slopes[:, column]).max():
            absorbed[series] = powers
        else:
            movable[column] = True
    return absorbed


@eqx.filter_jit
def _log_slopes(flow: AbstractFlow, times: Any, states: Any) -> Array:
    """The slopes of the rates per head in the logs of the parameters, then of the densities."""
    count = len(flow.parameters)

    def rates(shift: Array) -> Array:
        factors = zip(flow.parameters.items(), jnp.exp(shift[:count]), strict=True)
        moved = flow.replace(**{name: value * factor for (name, value), factor in factors})
        return jax.vmap(_log_field, (0, 0, None))(
            times, states + shift[None, count:], moved
        ).ravel()

    return jax.jacfwd(rates)(jnp.zeros(count + states.shape[1]))
