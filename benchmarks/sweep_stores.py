"""How the time, the memory and the files of a stored sweep grow with its points.

    python benchmarks/sweep_stores.py [flow] [map]

Each size has a process to itself, and its time includes compiling.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from harness import peak_megabytes, save, timed

import jaxcycles as jc

POINTS = {"flow": (21 * 21, 210 * 21), "map": (10**6, 10**7)}


def stored(name: str, points: int) -> dict[str, float]:
    if name == "flow":
        design = jc.grid(l=np.linspace(0, 5, points // 21), g=np.linspace(0, 1, 21))
        job = jc.models.SeasonalPredation(), design, jc.Attractors(50, 2000)
    else:
        design = jc.grid(r=np.linspace(1, 4, points // 1000), beta=np.linspace(0.5, 4, 1000))
        job = jc.models.Hassell(sigma=1.0), design, jc.Statistics(100)
    with tempfile.TemporaryDirectory() as folder:
        options = {"key": jax.random.key(0), "store": Path(folder) / "a.zarr", "progress": False}
        seconds = timed(lambda: jc.sweep(*job, **options))[0]
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    return {"seconds": seconds, "peak_megabytes": peak_megabytes(), "disk_megabytes": size / 2**20}


def main() -> None:
    if sys.argv[1:2] == ["--child"]:
        jax.config.update("jax_enable_compilation_cache", False)
        print(json.dumps(stored(sys.argv[2], int(sys.argv[3]))))
        return
    results = {}
    for name in sys.argv[1:] or POINTS:
        for points in POINTS[name]:
            command = [sys.executable, __file__, "--child", name, str(points)]
            row = results[f"{name} {points}"] = json.loads(subprocess.check_output(command))
            figures = "{:.1f} s, peak {:.0f} MB, {:.0f} MB on disk".format(*row.values())
            print(f"{name}, {points:,} points: {figures}", flush=True)
    save("sweep_stores", results)


if __name__ == "__main__":
    main()
