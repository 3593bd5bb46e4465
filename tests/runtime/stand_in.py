"""Two CPU devices, of which JAX's default stands in for a GPU. It prints where each job ran."""

import inspect
import json
import os
import sys
import warnings
from contextlib import suppress
from unittest import mock

import jax
import numpy as np
from jax._src import compiler

import jaxcycles as jc
from jaxcycles import runtime
from jaxcycles.cli import main
from jaxcycles.models import Gompertz, LotkaVolterra, Ricker
from jaxcycles.runtime import _devices, _xla

GPU, CPU = jax.local_devices()
NAMES = {GPU.id: "gpu", CPU.id: "cpu"}
_devices.is_accelerator = lambda device: device == GPU
_devices.WIDE_RUNS, _devices.LONG_WORK = 300, 1000
warnings.simplefilter("ignore")

KEY, NOISY = jax.device_put((jax.random.key(0), Ricker(sigma=0.1)), GPU)
LYNX = jc.datasets.lynx().select(years=(1821, 1850))
FOUND = {}
compiled = []
plain_compile = compiler.compile_or_get_cached


def noted_compile(backend, module, *rest, **options):
    name = str(module.operation.attributes["sym_name"]).strip('"')
    given = inspect.signature(plain_compile).bind(backend, module, *rest, **options).arguments
    compiled.append(
        [NAMES[given["executable_devices"][0].id], name, "xla_cpu_small_call" in str(module)]
    )
    return plain_compile(backend, module, *rest, **options)


def watch(name, job):
    """Note each program that a job compiles: its device, its name, and if it has a CPU's trick."""
    compiled.clear()
    with mock.patch.object(compiler, "compile_or_get_cached", noted_compile):
        result = job()
    FOUND[name] = list(compiled)
    return result


def place(array):
    return NAMES[next(iter(array.devices())).id]


def run(replicates=None):
    return jc.simulate(NOISY, 5, replicates=replicates, key=KEY)["density"]


def wide():
    return [NAMES[device.id] for device in runtime.wide_devices()]


def command(*arguments):
    with suppress(SystemExit):
        main([*arguments, "--out", os.devnull])


def choices():
    few, many = run(3), run(300)
    FOUND["by size"] = [place(few), place(many), wide()]
    FOUND["runs"] = [few.tolist(), many[:3].tolist()]
    FOUND["committed"] = [few.committed, many.committed]
    for kind in ("cpu", "gpu"):
        with mock.patch.dict(os.environ, JAXCYCLES_DEVICE=kind):
            FOUND[f"asked for {kind}"] = [place(run(3)), place(run(300)), wide()]
    for device, other in ((CPU, "gpu"), (GPU, "cpu")):
        with mock.patch.dict(os.environ, JAXCYCLES_DEVICE=other), jax.default_device(device):
            FOUND[f"default {NAMES[device.id]}"] = [place(run(3)), place(run(300)), wide()]

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [GPU]

    with mock.patch.object(jax, "local_devices", without_cpu):
        FOUND["no cpu"] = [place(run(3)), place(run(300)), wide()]
    FOUND["order"] = runtime.small_work(list)({"b": KEY, "a": KEY, 1: KEY})
    FOUND["fast paths"] = [runtime.small_work(_xla.fast_paths)(), _xla.fast_paths()]
    watch("command", lambda: command("simulate", "hassell", "--years", "3"))
    watch("command on gpu", lambda: command("simulate", "hassell", "--device", "gpu"))

    def draws(key):
        return jc.random.poisson(key, 3.0, (8,))

    with jax.default_device(CPU):
        watch("our draws", lambda: runtime.small_work(draws)(KEY))
        watch("user's jit", lambda: jax.jit(draws)(KEY))
    FOUND["user's grad"] = place(jax.grad(lambda model: jc.loss(model, LYNX))(NOISY).r)


def tools():
    fit = watch("fit", lambda: jc.fit(NOISY, LYNX))
    watch("derived", fit.derived)
    watch("describe", lambda: jc.describe(LYNX))
    watch("compare", lambda: jc.compare([Gompertz(), jc.models.AR2()], LYNX))
    watch("exponent", lambda: jc.Lyapunov(20, burn_in=0)(NOISY, KEY))
    line = watch("bifurcate", lambda: jc.bifurcate(Ricker(), {"r": (1.5, 2.2)}, periods=[1, 2]))
    watch("later", lambda: (line.at(r=2.1)[0].densities, repr(line), line.plot(), fit.plot()))
    watch("cycles", lambda: repr(jc.find_cycles(LotkaVolterra(), 1)))
    posterior = watch(
        "infer", lambda: jc.infer(NOISY, LYNX, key=KEY, chains=2, warmup=50, draws=50)
    )
    watch("predictive", lambda: (repr(posterior), posterior.to_xarray(key=KEY), posterior.model))

    many = watch("refits", lambda: jc.bootstrap(fit, 300, key=KEY))
    watch("forecast", lambda: jc.forecast(many, 2, key=KEY))
    with jax.default_device(CPU):
        FOUND["intervals"] = [many.intervals["r"], jc.bootstrap(fit, 300, key=KEY).intervals["r"]]
    held = {"r": 0.3, "K": 2000.0, "sigma": 0.8}
    for name, count in (("few particles", 100), ("particles", 300)):
        options = {
            "likelihood": jc.ParticleFilter(count),
            "observation": jc.observations.Lognormal(0.5),
            "fixed": held | {"sigma_obs": 0.5},
        }
        watch(name, lambda options=options: jc.fit(NOISY, LYNX, key=KEY, **options))


def gradients():
    """The gradient of a model's log density, where a parameter varies by site, on each device."""
    from numpyro.infer.util import initialize_model

    panel = jc.Panel.from_array(np.exp(np.random.default_rng(0).normal(size=(8, 3))))
    model = jc.numpyro_model(Ricker(), panel, year_effects=True, by_site=["K"])
    start, potential = initialize_model(jax.random.key(0), model)[:2]
    for device in (GPU, CPU):
        with runtime.placed_on(device):
            slope, z = jax.jit(jax.grad(potential)), jax.device_put(start.z, device)
            text = slope.trace(z).lower(lowering_platforms=("cuda",)).as_text()
            scatters = [line for line in text.splitlines() if '"stablehlo.scatter"' in line]
            FOUND[NAMES[device.id]] = {
                "unordered": sum("unique_indices = true" not in line for line in scatters),
                "slope": np.hstack(jax.tree.leaves(slope(z))).tolist(),
            }


{"choices": choices, "tools": tools, "gradients": gradients}[sys.argv[1]]()
print(json.dumps(FOUND))
