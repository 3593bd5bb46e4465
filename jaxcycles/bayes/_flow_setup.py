"""From the arguments of `infer` to a flow's problem: its priors, and where its chains start."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxcycles._errors import InputError
from jaxcycles.bayes._flow_problem import FlowProblem, Search
from jaxcycles.bayes._observation import KINDS, observe
from jaxcycles.bayes._priors import Priors, default_prior, settle, support_of
from jaxcycles.bayes._problem import Layout
from jaxcycles.fitting._flow_data import Panels
from jaxcycles.fitting._flow_future import Future
from jaxcycles.fitting._flow_search import STARTS, best_trajectories, loose_fits
from jaxcycles.fitting._flow_setup import SIGMA_PROCESS, FlowSetup, Free, set_up_flow
from jaxcycles.fitting._flow_shooting import Shooting
from jaxcycles.fitting._setup import Fixed
from jaxcycles.models import AbstractFlow
from jaxcycles.models._base import declarations
from jaxcycles.models._parameters import Range

_UNITS = {1.0: "density", -1.0: "1/density"}


def flow_problem(
    model: AbstractFlow,
    data: Panels,
    priors: Priors | None,
    *,
    fixed: Fixed = None,
    free: Free = None,
    observation: str = "lognormal",
    detection_limit: float | None = None,
    process_error: bool = False,
    year_start: float = 0.0,
    **for_maps: Any,
) -> tuple[FlowProblem, Layout]:
    """The problem and its labels. Nothing is solved until the sampler asks for a start."""
    if for_maps:
        raise InputError(f"{next(iter(for_maps))} does not apply to a flow. Leave it out.")
    setup = set_up_flow(
        model,
        data,
        fixed=fixed,
        free=free,
        observation=observation,
        process_error=process_error,
        year_start=year_start,
        zeros=True,
        estimated=priors if isinstance(priors, Mapping) else (),
    )
    censuses = setup.censuses
    seen = observe(observation, censuses.value, np.exp(censuses.log_effort), detection_limit)
    defaults = _default_priors(setup) | {n: p for n, (p, _) in seen.default_priors().items()}
    declared = {name: (defaults[name], allowed) for name, allowed in setup.ranges.items()}
    chosen, held = settle(declared, priors, setup.held)
    problem = FlowProblem(
        model=model,
        priors=chosen,
        fixed=held,
        flow=setup.flow,
        seen=seen,
        clock=censuses.clock,
        census=censuses.census,
        variable=censuses.variable,
        series=censuses.series,
        future=Future(censuses),
        scales=tuple(zip(setup.observed, censuses.scale_names, strict=True)),
        search=Search(functools.partial(_mode, setup, chosen)),
    )
    notes = [*setup.notes(), *seen.notes()]
    if gaps := len(censuses.left_out):
        notes.append(f"Gaps ({gaps}) add nothing to the likelihood; the flow runs through them.")
    notes.append("All chains start at the best mode that was found, so R-hat cannot see others.")
    several = len(censuses.panels) > 1
    dynamics = "process noise" if process_error else "one trajectory"
    return problem, Layout(
        title=f"{dynamics}, with {KINDS[observation]}",
        quantity="abundance",
        observed=censuses.table.drop(columns=["effort"] if several else ["effort", "variable"]),
        columns=list(censuses.panels)[:1],
        dims={"density": ("time", "variable")},
        coords={"time": censuses.times, "variable": list(model.variables)},
        notes=notes,
    )


def _default_priors(setup: FlowSetup) -> dict[str, Distribution]:
    """Weak priors. Those of densities follow the data, if the flow is in the data's units."""
    flow, censuses, count = setup.flow, setup.censuses, len(setup.flow.parameters)
    levels = [censuses.rough_logs(series).mean() for series in range(len(censuses.panels))]
    typical = np.array(flow.initial_state())
    priors: dict[str, Distribution] = {}
    for series, (variable, name) in enumerate(
        zip(setup.observed, censuses.scale_names, strict=True)
    ):
        excess = levels[series] - typical[variable]
        priors[name] = _broad(excess)
        if series in setup.absorbed:
            typical += excess * setup.absorbed[series][count:]
        elif name in setup.held:
            typical[variable] += excess - np.log(setup.held[name])
    priors |= {name: _broad(log) for name, log in zip(setup.start_names, typical, strict=True)}

    powers = np.round(sum(setup.absorbed.values(), np.zeros(count + len(typical))), 6)
    for (name, declared), power in zip(declarations(flow).items(), powers, strict=False):
        # The equations show a parameter's units, even where its author has not declared them.
        declared = dataclasses.replace(declared, units=declared.units or _UNITS.get(power))  # type: ignore[arg-type]
        value = float(flow.parameters[name])
        priors[name] = default_prior(declared, value, float(typical[setup.observed].mean()))
    return priors | {SIGMA_PROCESS: dist.LogNormal(-1.0, 0.75)}


def _broad(log_centre: float) -> Distribution:
    return dist.LogNormal(round(float(log_centre), 2) + 0.0, 3.0)


def _mode(setup: FlowSetup, priors: Mapping[str, Distribution]) -> dict[str, Any]:
    """The best fit by multiple shooting, with each prior taken as normal where it is unbounded."""
    within = {name: Range(*support_of(priors[name])) for name in setup.free_parameters}
    setup = dataclasses.replace(setup, ranges=setup.ranges | within)
    if setup.observation == "lognormal":
        table, value = setup.censuses.table, setup.censuses.value
        lifted = table.assign(value=np.maximum(value, value[value > 0].min() / 2))
        setup = dataclasses.replace(
            setup, censuses=dataclasses.replace(setup.censuses, table=lifted)
        )
    shooting = Shooting(setup)
    centre, precision = np.zeros((2, len(shooting.head)))
    quantiles = {name: _quantiles(prior) for name, prior in priors.items()}
    for index, name in enumerate(shooting.head):
        if name in priors:
            low, centre[index], high = np.asarray(setup.ranges[name].unconstrain(quantiles[name]))
            precision[index] = (2 / (high - low)) ** 2
    search = loose_fits if SIGMA_PROCESS in setup.ranges else best_trajectories
    shot, stage = search(shooting, STARTS, (centre, precision))[0]
    values = shooting.guesses(shot, stage)
    if search is best_trajectories and setup.observation == "lognormal":
        values["sigma_obs"] = shooting.residual_sd(shot.point)
    for name, prior in priors.items():
        low, high = support_of(prior)
        if not low < values[name] < high:
            values[name] = np.clip(values[name], *quantiles[name][::2])
    return values | {"_states": shooting.states(shot.point)[1:]}


def _quantiles(prior: Distribution) -> np.ndarray:
    """The median, and what would be one SD either side of it for a normal."""
    # Not every distribution has an inverse CDF. The key only shapes a start, not the draws.
    return np.quantile(np.asarray(prior.sample(jax.random.key(0), (2000,))), [0.16, 0.5, 0.84])
