"""The search for a flow's best trajectory: many starts with much slack, then a few with none."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import qmc

from jaxcycles._errors import InputError
from jaxcycles.fitting._flow_shooting import Shooting, Shot, Stage
from jaxcycles.models._base import declarations

STARTS = 8

_LOOSE = (0.6, 0.2)
_TIGHTENING = (0.06, 0.02, 5e-3, 1e-3, 1e-4)
_FINALISTS = 3
_SETTLING_YEARS = 24

# Until the pieces join, residuals say little about the noise, so the search assumes this much.
_SIGMA_OBS, _DISPERSION = 0.3, 10.0


Prior = tuple[np.ndarray, np.ndarray] | None
"""The mean and precision of a normal prior on the head, if there is one."""


def loose_fits(shooting: Shooting, starts: int, prior: Prior = None) -> list[tuple[Shot, Stage]]:
    """The distinct optima with much slack that `starts` starts lead to, best first."""
    setup = shooting.setup
    lognormal = setup.observation == "lognormal"
    noise = ("lognormal", _SIGMA_OBS) if lognormal else ("negative-binomial", _DISPERSION)
    points = list(_starting_points(shooting, starts))
    # With no prior, a weak pull to the first start, fading with the slack, keeps hidden states and
    # loose parameters from running off before the data have a grip on them.
    anchor = prior[0] if prior else points[0][: len(shooting.head)]
    found: list[Shot] = []
    for slack in _LOOSE:
        stage = Stage(slack, *noise, anchor, prior[1] if prior else slack**2 / 2)
        found = _distinct([shooting.descend(point, stage, 30, 3e-3) for point in points])
        points = [shot.point for shot in found[: _FINALISTS + 1]]
    if not found:
        raise InputError(
            f"{type(setup.flow).__name__} could not be solved from any start. Give it parameters "
            "that suit the data, and check that its densities stay positive and finite."
        )
    return [(shot, stage) for shot in found[:_FINALISTS]]


def best_trajectories(
    shooting: Shooting, starts: int, prior: Prior = None
) -> list[tuple[Shot, Stage]]:
    """The distinct optima whose pieces join, best first, each with the stage that it solves."""
    setup = shooting.setup
    field = loose_fits(shooting, starts, prior)
    for slack in _TIGHTENING:
        last = slack == _TIGHTENING[-1]
        tightened = []
        for shot, stage in field:
            hold = prior[1] if prior else slack**2 / 2
            stage = stage._replace(slack=slack, observation=setup.observation, hold=hold)
            if setup.observation == "negative-binomial":
                # An estimate from pieces that follow the noise would be far too confident.
                estimate = _DISPERSION if slack > 0.01 else _dispersion(shooting, shot.point)
                stage = stage._replace(spread=setup.held.get("dispersion", estimate))
            shot = shooting.descend(shot.point, stage, *((200, 1e-7) if last else (80, 1e-3)))
            tightened.append((shot, stage))
        # Less slack only ever costs more, but a fit that is far behind is not worth the wait.
        kept = _distinct([shot for shot, _ in tightened])
        if not kept:
            raise InputError(
                f"{type(setup.flow).__name__} gives these observations no finite likelihood."
            )
        lead = kept[0].cost + max(20.0, abs(kept[0].cost) / 2)
        stages = {id(shot): stage for shot, stage in tightened}
        field = [(shot, stages[id(shot)]) for shot in kept if shot.cost < lead]
    return [
        (shot._replace(converged=bool(shot.converged and np.abs(shot.jumps).max() < 1e-3)), stage)
        for shot, stage in field
    ]


def _distinct(shots: list[Shot]) -> list[Shot]:
    """The feasible shots, best first, less those that ended where a better one did."""
    kept: list[Shot] = []
    for shot in sorted(shots, key=lambda shot: shot.cost):
        repeats = (np.sqrt(np.mean((shot.point - other.point) ** 2)) < 0.05 for other in kept)
        if np.isfinite(shot.cost) and not any(repeats):
            kept.append(shot)
    return kept


def _dispersion(shooting: Shooting, point: np.ndarray) -> float:
    def cost(log_dispersion: float) -> float:
        return -shooting.log_likelihood(point, "negative-binomial", np.exp(log_dispersion))

    return float(np.exp(minimize_scalar(cost, bounds=(-5, 14), method="bounded").x))


def _starting_points(shooting: Shooting, starts: int) -> Iterator[np.ndarray]:
    """Points whose observed states are the data, and whose hidden ones are typical of the flow."""
    setup, coordinates = shooting.setup, shooting.coordinates
    logs = np.array([setup.censuses.rough_logs(series) for series in range(len(setup.observed))])
    levels = np.log(np.exp(logs).mean(axis=1))
    vectors = _parameter_starts(shooting, starts)

    def point(vector: np.ndarray, typical: np.ndarray) -> np.ndarray:
        scales = levels - typical[setup.observed]
        for series, name in enumerate(setup.censuses.scale_names):
            scales[series] = np.log(setup.held[name]) if name in setup.held else scales[series]
        states = np.tile(typical, (logs.shape[1], 1))
        states[:, setup.observed] = logs.T - scales
        for variable, name in enumerate(setup.start_names):
            if name in setup.held:
                states[0, variable] = np.log(setup.held[name])
        return np.concatenate([vector, scales, states.ravel()])

    typicals = _typical_states(shooting, vectors)
    for vector, typical in zip(vectors, typicals, strict=True):
        values = setup.flow.parameters | coordinates.constrain(vector)
        for series, powers in setup.absorbed.items():
            # Move the flow into the units of the data.
            shifts = powers * (levels[series] - typical[setup.observed[series]])
            values = {n: x * np.exp(s) for (n, x), s in zip(values.items(), shifts, strict=False)}
            typical = typical + shifts[len(values) :]
        yield point(coordinates.unconstrain(values), typical)
    if setup.absorbed:
        yield point(vectors[0], typicals[0])


def _parameter_starts(shooting: Shooting, starts: int) -> np.ndarray:
    """The model's own values, then others spread over what is plausible, or else around those."""
    coordinates, flow = shooting.coordinates, shooting.setup.flow
    own = coordinates.unconstrain(flow.parameters)
    if not own.size:
        return own[None]
    declared = declarations(flow)
    vectors = [own]
    for shares in qmc.Halton(own.size, seed=0).random(starts - 1):
        values = coordinates.constrain(own + 2 * shares - 1)
        for name, share in zip(coordinates.names, shares, strict=True):
            if (plausible := declared[name].plausible) is not None:
                values[name] = plausible[0] + share * (plausible[1] - plausible[0])
        vectors.append(coordinates.unconstrain(values))
    return np.array(vectors)


def _typical_states(shooting: Shooting, vectors: np.ndarray) -> np.ndarray:
    """The log of each variable's mean over a run, for each parameter vector."""
    setup = shooting.setup
    start = np.asarray(setup.flow.initial_state())
    states, path = np.tile(start, (len(vectors), 1)), []
    # Steps of 0.4 years visit every part of the year.
    for t0 in np.arange(0, _SETTLING_YEARS, 0.4):
        ends = shooting.carry(vectors, states, t0, t0 + 0.4)[0]
        # A run that fails, dies out or explodes stays where it last made sense.
        states = np.where((np.abs(ends - start) < 12).all(axis=1, keepdims=True), ends, states)
        path.append(states)
    return np.log(np.exp(path[len(path) // 4 :]).mean(axis=0))
