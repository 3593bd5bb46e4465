"""The main jobs on each backend that this machine has, as a table and a plot.

    python benchmarks/backends.py [--job NAME] [--host] [--by-hand FOLDER]

The backends are the CPU and, with an NVIDIA GPU, XLA and the generated kernel on it. Figure 3 has
two peers: `jit(vmap(diffeqsolve))` on each device, and a kernel written by hand, which needs CuPy
and the folder that holds figure3_on_gpu.py. Each cell has a process to itself, with no cache of
compiled code. With no GPU, the kernel is still generated and compiled for one, and that is timed.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import RESULTS, save, timed

FIGURE, EVERY_YEAR, MILLION = "Figure 3", "Figure 3, no early stop", "A million such runs"
CPU, GPU = {"JAXCYCLES_DEVICE": "cpu"}, {"JAXCYCLES_DEVICE": "gpu"}
BACKENDS = {
    "CPU": CPU | {"JAXCYCLES_KERNEL": "xla"},
    "CPU, host build": CPU | {"JAXCYCLES_KERNEL": "host"},
    "CPU, Diffrax": {"JAX_PLATFORMS": "cpu"},
    "GPU, XLA": GPU | {"JAXCYCLES_KERNEL": "xla"},
    # Nothing is asked for, so that a fit goes where it would by itself.
    "GPU, generated": {"JAXCYCLES_DEVICE": "", "JAXCYCLES_KERNEL": ""},
    "GPU, Diffrax": GPU,
    "GPU, by hand": GPU,
}
PEER_YEARS = 200


def jobs() -> dict[str, Callable[[], Any]]:
    import jax

    import jaxcycles as jc

    key, models = jax.random.key(0), jc.models
    sweep = partial(jc.sweep, key=key, progress=False)

    def taylor(side: int, early_stop: bool = True) -> Callable[[], Any]:
        design = jc.grid(l=np.linspace(0, 5, side), g=np.linspace(0, 1, side))
        measure = jc.Attractors(50, 2000, early_stop=early_stop)
        return partial(sweep, models.SeasonalPredation(), design, measure)

    maps = jc.grid(r=np.linspace(1, 4, 1000), beta=np.linspace(1, 4, 1000))
    flows = jc.grid(l=np.linspace(0, 5, 100), g=np.linspace(0, 1, 100))
    noisy_map, noisy_flow = models.Hassell(sigma=1.0), models.SeasonalPredation(tau=0.3)
    return {
        FIGURE: taylor(21),
        EVERY_YEAR: taylor(21, early_stop=False),
        MILLION: taylor(142),
        "10^6 noisy maps": partial(sweep, noisy_map, maps, jc.Statistics(100)),
        "10^4 noisy flows": partial(sweep, noisy_flow, flows, jc.Statistics(100)),
        "simulate 10^6 maps": lambda: jc.simulate(noisy_map, 100, replicates=10**6, key=key),
        "One fit": lambda: jc.fit(models.Ricker(), jc.datasets.lynx()).rss,
    }


def applies(job: str, backend: str) -> bool:
    if "Diffrax" in backend or "by hand" in backend:
        return job == EVERY_YEAR
    # It would take the others many minutes, and the host's build is no way to run the rest.
    if job == MILLION or "host" in backend:
        return backend == "GPU, generated" or job == FIGURE
    return True


def ours(job: str) -> dict[str, Any]:
    from jaxcycles.runtime import Launcher

    work, launch, spans = jobs()[job], Launcher.__call__, []

    def noted(*arguments: Any) -> None:
        begun = time.perf_counter()
        launch(*arguments)
        spans.append((begun, time.perf_counter()))

    cold = timed(work)[0]
    Launcher.__call__ = noted
    seconds, result = timed(work)
    found = {"seconds": seconds, "cold_seconds": cold} | {
        name: value for name, value in getattr(result, "attrs", {}).items() if "kernel" in name
    }
    # The rest is the host's work and XLA's, so it bounds the host's share from above.
    return found | ({"share_between_launches": 1 - _covered(spans) / seconds} if spans else {})


def _covered(spans: list[tuple[float, float]]) -> float:
    total = reached = 0.0
    for begun, ended in sorted(spans):
        total, reached = total + max(0, ended - max(begun, reached)), max(reached, ended)
    return total


def diffrax() -> dict[str, Any]:
    """Scaled from fewer years. A GPU gets all the runs at once, and a CPU a tenth, in blocks."""
    import jax
    from sweep_backends import with_diffrax
    from sweep_workloads import FULL_SIZE, WORKLOADS, YEARS

    on_cpu, workload = jax.default_backend() == "cpu", WORKLOADS["taylor"]
    runs, solve = workload.runs(FULL_SIZE // (10 if on_cpu else 1)), with_diffrax(workload)
    solve(runs, 1)
    scale = YEARS / PEER_YEARS * FULL_SIZE / len(runs)
    return {"seconds": scale * timed(lambda: solve(runs, PEER_YEARS))[0]}


def by_hand(folder: Path) -> dict[str, Any]:
    sys.path.insert(0, str(folder))
    import figure3_on_gpu as hand

    work = partial(hand.by_hand(np.float64), *hand.runs(21))
    return {"cold_seconds": timed(work)[0], "seconds": timed(work)[0]}


def generating() -> dict[str, Any]:
    """Figure 3's kernel, from the model to machine code for an H100."""
    import jax

    import jaxcycles as jc
    from jaxcycles.dynamics._attractors._flow_kernel import flow_years
    from jaxcycles.runtime._cuda import compile_for_gpu
    from jaxcycles.runtime._lanes import tracing_with_tricks
    from jaxcycles.structure import write_kernel

    one, model = np.ones(1), jc.models.SeasonalPredation()
    arguments = (model, {"l": one, "g": one}, np.ones((1, 2)), one.astype(np.int32), 1e-6, True)

    def write() -> str:
        with tracing_with_tricks():
            program = jax.make_jaxpr(lambda model, *x: flow_years(model, 12, *x))(*arguments)
        return write_kernel(program, [True] * len(program.in_avals)).text

    writing, text = timed(write)
    compiling = timed(lambda: compile_for_gpu(text, "sm_90"))[0]
    return {"writing_seconds": writing, "nvrtc_seconds": compiling, "lines": text.count("\n")}


def devices() -> dict[str, Any]:
    import jax

    return {"gpu": next((x.device_kind for x in jax.devices() if x.platform == "gpu"), None)}


def in_a_process(settings: dict[str, str], *arguments: str) -> dict[str, Any]:
    fresh = {"JAX_ENABLE_COMPILATION_CACHE": "0", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    command = [sys.executable, __file__, *sys.argv[1:], "--cell", *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | fresh | settings))


def cell(given: argparse.Namespace) -> dict[str, Any]:
    job, *backend = given.cell
    if not backend:
        return {"devices": devices, "generating": generating, "jobs": lambda: list(jobs())}[job]()
    if "by hand" in backend[0]:
        return by_hand(given.by_hand)
    return diffrax() if "Diffrax" in backend[0] else ours(job)


def as_table(times: dict[str, dict[str, Any]], backends: list[str]) -> str:
    def shown(found: dict[str, Any] | None) -> str:
        if found is None:
            return ""
        cold = f" ({found['cold_seconds']:.1f})" if "cold_seconds" in found else ""
        return f"{found['seconds']:.3g}{cold}"

    rows = [["Seconds (and cold)", *backends], ["---"] * (1 + len(backends))]
    rows += [[job, *(shown(row.get(name)) for name in backends)] for job, row in times.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(times: dict[str, dict[str, Any]], backends: list[str]) -> None:
    import matplotlib.pyplot as plt

    from jaxcycles.plot._style import axes

    figure, panel = plt.subplots(figsize=(8, 1.5 + 0.5 * len(times)), layout="tight")
    ax = axes(panel, "Seconds, without compilation", "")
    for name, marker in zip(backends, "osD^vP*", strict=False):
        cells = [(row[name]["seconds"], y) for y, row in enumerate(times.values()) if name in row]
        ax.semilogx(*np.reshape(cells, (-1, 2)).T, marker, markersize=8, label=name)
    ax.set(yticks=range(len(times)), yticklabels=list(times), ylim=(len(times) - 0.5, -0.5))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(RESULTS / "backends.png", dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", action="append", help="only this one; repeatable")
    parser.add_argument("--host", action="store_true", help="time the kernel's build for the host")
    parser.add_argument(
        "--by-hand", type=Path, default=Path(__file__).parents[2] / "shared/prototypes"
    )
    parser.add_argument("--cell", nargs="+", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.cell:
        print(json.dumps(cell(given)))
        return
    gpu = in_a_process({}, "devices")["gpu"]
    has_hand = importlib.util.find_spec("cupy") and (given.by_hand / "figure3_on_gpu.py").exists()
    lacks = {"GPU": not gpu, "host": not given.host, "by hand": not has_hand}
    backends = [name for name in BACKENDS if not any(lacks[x] for x in lacks if x in name)]
    print(f"GPU: {gpu or 'none'}. Left out: {', '.join(n for n in BACKENDS if n not in backends)}.")
    times: dict[str, dict[str, Any]] = {}
    for job in given.job or in_a_process(CPU, "jobs"):
        for name in filter(partial(applies, job), backends):
            found = times.setdefault(job, {})[name] = in_a_process(BACKENDS[name], job, name)
            print(f"{job}; {name}: {found}", flush=True)
    kernel = in_a_process(CPU, "generating") if importlib.util.find_spec("cuda") else None
    save("backends", {"gpu": gpu, "times": times, "kernel": kernel})
    (RESULTS / "backends.md").write_text(table := as_table(times, backends) + "\n")
    draw(times, backends)
    print(f"{table}Generating Figure 3's kernel: {kernel}")


if __name__ == "__main__":
    main()
