"""Ways to run a workload. Each gives the last log densities of `runs` after `years`.

The baselines solve on logs, to a relative error in density of 1e-6 a step, on every core. They are
spared the classification of their runs, which jaxcycles' time includes.
"""

import copy
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import cores
from sweep_workloads import POINTS, Workload

import jaxcycles as jc
from jaxcycles.dynamics._attractors._stepper import Stepper
from jaxcycles.runs._sweeps._engine import Engine

Solver = Callable[[np.ndarray, int], np.ndarray]
TOLERANCE = 1e-6
DIFFRAX_BLOCK = 128
TABLEAU = diffrax.Tsit5.tableau
WEIGHTS = np.array([np.pad(row, (0, 6 - len(row))) for row in TABLEAU.a_lower])
NODES, ERROR_WEIGHTS = np.array(TABLEAU.c), np.array(TABLEAU.b_error)


def on_every_core(work: Callable[[np.ndarray], Any], runs: np.ndarray, block: int) -> np.ndarray:
    """`work` on equal blocks of about `block` runs, as many of them as suits the cores."""
    blocks = cores() * math.ceil(len(runs) / (block * cores()))
    size = math.ceil(len(runs) / blocks)
    padded = np.pad(runs, [(0, blocks * size - len(runs)), (0, 0)], mode="edge")
    with ThreadPoolExecutor(cores()) as threads:
        parts = threads.map(lambda part: np.asarray(work(part)), np.split(padded, blocks))
        return np.concatenate(list(parts))[: len(runs)]


def with_jaxcycles(workload: Workload, early_stop: bool = True) -> Solver:
    def solve(runs: np.ndarray, years: int) -> np.ndarray:
        """As a user sweeps: the points of the runs, each with its share of random starts."""
        points, starts = np.unique(runs[:, :2], axis=0), max(1, round(len(runs) / POINTS))
        if len(runs) < POINTS:
            points = runs[:, :2]
        design = jc.points(**dict(zip(workload.axes, points.T, strict=True)))
        measure = jc.Attractors(starts, years, early_stop=early_stop)
        result = jc.sweep(workload.model, design, measure, key=jax.random.key(0), progress=False)
        return result["state"].values

    def ends(runs: np.ndarray, years: int) -> np.ndarray:
        """The solver's own last state. A sweep reports the cycle that a run is bound for."""
        engine = Engine(jax.devices()[0], jax.config.jax_enable_x64)
        values = dict(zip(workload.axes, runs.T, strict=False))
        stepper = Stepper(workload.model, values, np.arange(len(runs)), engine)
        return stepper.advance(np.arange(len(runs)), np.log(runs[:, 2:]), years, TOLERANCE, 1)[:, 0]

    solve.ends = ends
    return solve


def with_diffrax(workload: Workload, tolerance: float = TOLERANCE, most_years: int = 20) -> Solver:
    breaks = len(workload.model.break_times()) > 0

    def field(t: jax.Array, logs: jax.Array, model: Any) -> jax.Array:
        densities = jnp.exp(logs)
        return jnp.stack(model.derivative(t % 1 if breaks else t, densities)) / densities

    def one_run(run: jax.Array, years: int) -> jax.Array:
        model = workload.model.replace(**dict(zip(workload.axes, run[:2], strict=True)))
        controller: Any = diffrax.PIDController(rtol=0.0, atol=tolerance)
        if breaks:
            jumps = jnp.arange(most_years)[:, None] + jnp.array(model.break_times())
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps.ravel())
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            years,
            0.01,
            jnp.log(run[2:]),
            model,
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=40_000 if breaks else None,  # with jumps, a rare run never ends
            throw=False,
        ).ys[0]

    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    batched = jax.jit(jax.vmap(one_run, (0, None)), compiler_options=options)
    if jax.default_backend() != "cpu":
        return lambda runs, years: np.asarray(batched(runs, years))
    return lambda runs, years: on_every_core(lambda x: batched(x, years), runs, DIFFRAX_BLOCK)


def with_heyoka(workload: Workload) -> Solver:
    """Taylor's method in SIMD batches."""
    import heyoka as hy

    u, v = hy.make_vars("u", "v")
    p, q = hy.par[0], hy.par[1]
    season = workload.forcing(hy.sin(2 * math.pi * hy.time), p, q)
    system = list(zip((u, v), workload.rates(season, hy.exp(u), hy.exp(v), p, q), strict=True))
    width = 2 * hy.recommended_simd_size()
    options = {"tol": TOLERANCE, "fast_math": True}
    template = hy.taylor_adaptive_batch(system, np.zeros((2, width)), **options)

    def block(runs: np.ndarray, years: int) -> np.ndarray:
        solver, ends = copy.deepcopy(template), []
        for batch in np.resize(runs, (math.ceil(len(runs) / width), width, runs.shape[1])):
            solver.set_time(0.0)
            solver.pars[:], solver.state[:] = batch[:, :2].T, np.log(batch[:, 2:].T)
            solver.propagate_until(float(years))
            ends.append(solver.state.T.copy())
        return np.concatenate(ends)[: len(runs)]

    return lambda runs, years: on_every_core(lambda part: block(part, years), runs, 16 * width)


def with_scipy(workload: Workload) -> Solver:
    from scipy.integrate import odeint

    def field(logs: np.ndarray, t: float, p: float, q: float) -> tuple[float, float]:
        x, y = math.exp(logs[0]), math.exp(logs[1])
        return workload.rates(workload.forcing(math.sin(math.tau * t), p, q), x, y, p, q)

    def one_run(run: np.ndarray, years: int) -> np.ndarray:
        settings = {"rtol": 1e-13, "atol": TOLERANCE, "mxstep": 10**6}
        return odeint(field, np.log(run[2:]), np.arange(years + 1), tuple(run[:2]), **settings)[-1]

    return lambda runs, years: np.array([one_run(run, years) for run in runs])


def with_numpy(workload: Workload) -> Solver:
    """Tsit5 with a step size for each run."""

    def solve(runs: np.ndarray, years: int) -> np.ndarray:
        p, q = runs[:, :2].T.copy()
        logs, t, h = np.log(runs[:, 2:].T), np.zeros(len(runs)), np.full(len(runs), 0.01)
        k = np.zeros((7, *logs.shape))
        k[0] = workload.rates(workload.forcing(0.0, p, q), *np.exp(logs), p, q)
        while (t < years).any():
            h = np.minimum(h, years - t)
            for stage, node in enumerate(NODES):
                trial = logs + h * np.tensordot(WEIGHTS[stage, : stage + 1], k[: stage + 1], 1)
                if stage < 5:
                    season = workload.forcing(np.sin(math.tau * (t + node * h)), p, q)
                k[stage + 1] = workload.rates(season, *np.exp(trial), p, q)
            error = np.hypot(*(h * np.tensordot(ERROR_WEIGHTS, k, 1))) / (2**0.5 * TOLERANCE)
            good = error <= 1
            logs, k[0], t = np.where(good, trial, logs), np.where(good, k[6], k[0]), t + good * h
            h = h * np.fmin(5, np.fmax(0.2, 0.9 * error**-0.2))
        return logs.T

    return np.errstate(all="ignore")(solve)


def with_numba(workload: Workload, early_stop: bool = False) -> Solver:
    """Scalar Tsit5. With `early_stop`, a run ends once it repeats within 9 years, to 1e-6."""
    import numba

    flags = {"contract", "reassoc", "arcp", "afn", "nsz"}
    compiled = functools.partial(numba.njit, fastmath=flags, error_model="numpy", nogil=True)
    forcing, rates = compiled(workload.forcing), compiled(workload.rates)

    @compiled
    def block(runs: np.ndarray, years: int) -> np.ndarray:
        ends, k, past = np.empty((len(runs), 2)), np.empty((7, 2)), np.empty((9, 2))
        for index in range(len(runs)):
            p, q, x, y = runs[index]
            k[0, 0], k[0, 1] = rates(forcing(0.0, p, q), x, y, p, q)
            u, v, h, season, past[:] = math.log(x), math.log(y), 0.01, 0.0, 1e9
            for year in range(years):
                t = 0.0
                while t < 1:
                    step = min(h, 1 - t)
                    for stage in range(6):
                        a, b = u, v
                        for j in range(stage + 1):
                            a += step * WEIGHTS[stage, j] * k[j, 0]
                            b += step * WEIGHTS[stage, j] * k[j, 1]
                        if stage < 5:
                            wave = math.sin(2 * math.pi * (t + NODES[stage] * step))
                            season = forcing(wave, p, q)
                        slopes = rates(season, math.exp(a), math.exp(b), p, q)
                        k[stage + 1, 0], k[stage + 1, 1] = slopes
                    du = dv = 0.0
                    for j in range(7):
                        du, dv = du + ERROR_WEIGHTS[j] * k[j, 0], dv + ERROR_WEIGHTS[j] * k[j, 1]
                    square = (du * du + dv * dv) * (step / TOLERANCE) ** 2 / 2
                    if square <= 1:
                        u, v, k[0, 0], k[0, 1] = a, b, k[6, 0], k[6, 1]
                        t = t + step if step == h else 1.0
                    if step == h or not square <= 1:
                        h = step * (min(5.0, 0.9 * square**-0.1) if square < 3e6 else 0.2)
                if early_stop:
                    nearest = 1.0
                    for j in range(9):
                        nearest = min(nearest, max(abs(past[j, 0] - u), abs(past[j, 1] - v)))
                    if nearest < 1e-6:
                        break
                    past[year % 9, 0], past[year % 9, 1] = u, v
            ends[index, 0], ends[index, 1] = u, v
        return ends

    return lambda runs, years: on_every_core(lambda part: block(part, years), runs, 8)
