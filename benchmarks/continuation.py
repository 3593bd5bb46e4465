"""Continuation of Taylor's seasonal model, beside AUTO-07p.

Both follow the closed 3-year branch at l = 1 and the annual Neimark-Sacker curve from l = 1 to 5,
from the same starting orbit, and must meet the reference values within 1e-5. Each is timed at
its quickest settings that pass. AUTO has an exact Jacobian, and runs without its Python layer.
It needs Debian's auto-07p and gfortran, or AUTO_DIR set to a build.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import save, timed

import jaxcycles as jc

# From AUTO-07p 0.9.2 on a fine mesh.
BRANCH_POINTS = [0.197496, 0.300110, 0.446066, 0.513685]
CURVE = {1.5: 0.228018, 2.0: 0.183735, 3.0: 0.129651, 4.0: 0.0975369, 5.0: 0.0758123}
ACCURACY = 1e-5

MODEL = jc.models.SeasonalPredation(l=1.0, g=0.48)
AUTO_DIR = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"))
TOLERANCES, STEPS = (1e-10, 1e-8), (0.05, 0.1, 0.2)
MESHES = (5, 7, 10, 15, 20)
LONGEST_STEPS = (0.1, 0.2, 0.4, 0.8)
CONSTANTS = {
    **{"NDIM": 4, "IPS": 2, "NCOL": 4, "IAD": 3, "JAC": 1, "NPAR": 12, "ISP": 2, "ILP": 1},
    **{"NMX": 400, "NPR": 1000, "IID": 0, "ITMX": 12, "ITNW": 7, "NWTN": 3, "THL": {11: 0}},
    **{"EPSL": 1e-6, "EPSU": 1e-6, "EPSS": 1e-4, "DSMIN": 1e-5, "IADS": 1},
}
# AUTO's codes for a fold, a period doubling, a torus bifurcation and a requested value.
FOLD, DOUBLING, TORUS, REQUESTED = 5, 7, 8, 4

Prepare = Callable[..., Callable[[], float]]
"""From settings to the work to time, which returns its largest error."""


class Auto:
    """The problem, compiled in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        source = Path(__file__).parent / "auto" / "voles.f90"
        objects = sorted((AUTO_DIR / "lib").glob("*.o"))
        command = ["gfortran", "-O2", "-fopenmp", source, *objects, "-o", "voles"]
        self.compile_seconds = timed(lambda: subprocess.check_call(command, cwd=folder))[0]

    def write_orbit(self, orbit: jc.Orbit) -> dict[str, Any]:
        """Save an orbit to start from, and return the constants that name it."""
        run = jc.simulate(orbit.model, orbit.period, start=orbit.densities[0], per_year=100)
        t = np.arange(100 * orbit.period + 1) / 100
        logs = [np.log(np.r_[run[name][-1], run[name]]) for name in orbit.model.variables]
        table = np.column_stack([t, *logs, np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])
        np.savetxt(self.folder / "orbit.dat", table)
        return {"dat": "orbit", "IRS": 0, "PAR": {1: orbit.parameters["g"], 2: 1.0}}

    def run(self, **constants: Any) -> np.ndarray:
        """The rows of AUTO's table: branch, point, type, label, the first parameter, and so on."""
        lines = [f"{name} = {value!r}" for name, value in (CONSTANTS | constants).items()]
        (self.folder / "fort.2").write_text("\n".join(lines) + "\n")
        one_core = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(["./voles"], cwd=self.folder, env=one_core, capture_output=True, check=True)
        rows = [line.split() for line in (self.folder / "fort.7").read_text().splitlines()]
        return np.array([row for row in rows if row[0] != "0"], float)

    def restart_at(self, row: np.ndarray) -> dict[str, Any]:
        """The constants that start the next run from a labelled row of the last."""
        shutil.copy(self.folder / "fort.8", self.folder / "fort.3")
        return {"IRS": int(row[3])}


def of_type(rows: np.ndarray, *codes: int) -> np.ndarray:
    return rows[np.isin(np.abs(rows[:, 2]) % 10, codes)]


def error(found: Any, expected: Any) -> float:
    """The largest error, or infinity if some value is missing."""
    if len(found) != len(expected):
        return np.inf
    return float(np.abs(np.sort(found) - np.sort(expected)).max())


def auto_branch(auto: Auto, orbit: jc.Orbit) -> Prepare:
    start = auto.write_orbit(orbit)

    def prepare(mesh: int, step: float) -> Callable[[], float]:
        # It stops at the last of the four points, a little short of closing the loop.
        steps = {"NTST": mesh, "DS": step / 4, "DSMAX": step, "STOP": ["PD2"]}
        return lambda: error(
            of_type(auto.run(**start, **steps, ICP=[1, 11]), FOLD, DOUBLING)[:, 4], BRANCH_POINTS
        )

    return prepare


def auto_curve(auto: Auto, orbit: jc.Orbit) -> Prepare:
    start = auto.write_orbit(orbit)

    def prepare(mesh: int, step: float) -> Callable[[], float]:
        # Reaching the bifurcation, and the run that sets up its eigenvectors, are not timed.
        rows = auto.run(**start, NTST=mesh, DS=-0.02, DSMAX=0.05, ICP=[1, 11], STOP=["TR1"])
        curve = {"NTST": mesh, "ISW": 2, "ICP": [2, 1, 11], "ISP": 0, "ILP": 0}
        curve |= {"DS": step / 4, "DSMAX": step, "UZR": {2: list(CURVE)}, "STOP": ["UZ5"]}
        rows = auto.run(**curve, **auto.restart_at(of_type(rows, TORUS)[0]))
        restart = auto.restart_at(rows[-1])
        return lambda: error(
            of_type(auto.run(**curve, **restart), REQUESTED)[:, 10], list(CURVE.values())
        )

    return prepare


def quickest(prepare: Prepare, choices: dict[str, tuple]) -> dict[str, float]:
    """The best time over the settings that are accurate enough."""
    passed = []
    for settings in itertools.product(*choices.values()):
        try:
            work = prepare(*settings)
            if work() < ACCURACY:
                seconds, worst = timed(work, repeats=5)
                chosen = dict(zip(choices, settings, strict=True))
                passed.append({"seconds": seconds, "error": worst} | chosen)
        except (IndexError, subprocess.CalledProcessError):
            continue  # On too coarse a mesh, AUTO loses the branch.
    return min(passed, key=lambda result: result["seconds"])


def summary(result: dict[str, float]) -> str:
    seconds, worst, *_ = result.values()
    settings = ", ".join(f"{name} {value:g}" for name, value in list(result.items())[2:])
    return f"{1e3 * seconds:.1f} ms, error {worst:.0e} ({settings})"


def at_tolerance(tolerance: float) -> jc.models.AbstractModel:
    return jc.models.SeasonalPredation(**MODEL.parameters, tolerance=tolerance)


def g_of(points: Any) -> list[float]:
    return [point.parameters["g"] for point in points]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    along_g, plane = {"g": (0, 1)}, {"l": (1, 5), "g": (0, 1)}

    def unaided() -> float:
        found = jc.bifurcate(MODEL, along_g, periods=3, progress=False)
        return error(g_of(found.points), BRANCH_POINTS)

    begun = time.perf_counter()
    unaided()
    cold = time.perf_counter() - begun
    warm = timed(unaided, repeats=3)[0]
    print(f"3-year branch with no starting orbit: {warm:.2f} s, or {cold:.2f} s in a new process")
    results: dict[str, Any] = {"no starting orbit": {"seconds": warm, "cold_seconds": cold}}

    three_year, annual = jc.find_cycles(MODEL, 3)[0], jc.find_cycles(MODEL, 1)[0]

    def branch(tolerance: float, step: float) -> Callable[[], float]:
        (orbit,) = jc.find_cycles(at_tolerance(tolerance), 3, starts=three_year.densities[0])
        return lambda: error(g_of(jc.follow(orbit, along_g, step=step).points), BRANCH_POINTS)

    def curve(tolerance: float, step: float) -> Callable[[], float]:
        (orbit,) = jc.find_cycles(at_tolerance(tolerance), 1, starts=annual.densities[0])
        (torus,) = jc.follow(orbit, along_g).points

        def work() -> float:
            found = jc.follow(torus, plane, step=step)
            return error([g for l in CURVE for g in g_of(found.at(l=l))], list(CURVE.values()))

        return work

    has_auto = shutil.which("gfortran") and (AUTO_DIR / "lib").is_dir()
    if not has_auto:
        print("AUTO-07p or gfortran is not installed, so there is no baseline.")
    tasks = {
        "3-year branch": (branch, auto_branch, three_year),
        "Neimark-Sacker curve": (curve, auto_curve, annual),
    }
    for name, (ours, theirs, orbit) in tasks.items():
        work = ours(MODEL.tolerance, 0.05)
        jax.clear_caches()
        cold = timed(work)[0]
        default, worst = timed(work, repeats=10)
        tuned = quickest(ours, {"tolerance": TOLERANCES, "step": STEPS})
        results[name] = {"seconds": default, "cold_seconds": cold, "error": worst, "tuned": tuned}
        print(f"{name}\n  defaults: {1e3 * default:.1f} ms, error {worst:.0e}; {cold:.2f} s cold")
        print(f"  tuned: {summary(tuned)}")
        if has_auto:
            with tempfile.TemporaryDirectory() as folder:
                auto = Auto(Path(folder))
                best = quickest(theirs(auto, orbit), {"NTST": MESHES, "DSMAX": LONGEST_STEPS})
            ratios = {
                "speed_up": best["seconds"] / tuned["seconds"],
                "speed_up_at_defaults": best["seconds"] / default,
            }
            results[name] |= ratios | {"auto": best | {"compile_seconds": auto.compile_seconds}}
            print(f"  AUTO, tuned: {summary(best)}; {auto.compile_seconds:.2f} s to compile")
            print("  speed over AUTO's: {:.2f} tuned, {:.2f} at defaults".format(*ratios.values()))
    save("continuation", results)


if __name__ == "__main__":
    main()
