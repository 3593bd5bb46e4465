"""The figures of Barraquand's 2021 lecture on overcompensation, and its Stan table beside ours.

    python examples/lecture_2021.py [--quick] [--out DIR]

The lecture's simulated series was not published, so ours is another draw from the same model, and
the two tables agree only to within the variation between series. The last part fits the models that
the lecture wishes for to the Chizé voles, and is left out by --quick.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pandas as pd

import jaxcycles as jc
from jaxcycles.models import BevertonHolt, Hassell, PhaseDependent, Ricker

TRUTH = Hassell(r=2.5, alpha=1.0, beta=2.0, sigma=1.0)
LECTURE_PRIORS = {"r": "Normal(0, 1)"} | dict.fromkeys(
    ["alpha", "beta", "sigma"], "Exponential(10)"
)
LECTURE_TABLE = pd.DataFrame(
    {"mean": [1.76, 0.58, 1.80, 0.94], "sd": [0.23, 0.15, 0.21, 0.07]}, list(LECTURE_PRIORS)
)


def draw_compensation(path: Path) -> None:
    """Ricker's map overshoots its carrying capacity; Beverton and Holt's never does."""
    figure, rows = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for model, (left, right) in zip([Ricker(4, 10), BevertonHolt(4, 10)], rows, strict=True):
        jc.plot.cobweb(model, left, start=1.0)
        jc.simulate(model, 100, start=1.0).plot(right, log=False)
        left.set_title(type(model).__name__)
    figure.savefig(path, dpi=150)


def refit_simulation(out: Path, key: jax.Array) -> None:
    """The lecture's priors are tight enough to pull r from 2.5 to under 2. The defaults are not."""
    keys = jax.random.split(key, 3)
    run = jc.simulate(TRUTH, 100, start=1.0, key=keys[0])
    run.plot(log=False).figure.savefig(out / "lecture_simulation.png", dpi=150)
    tight = jc.infer(Hassell(), run.to_panel(), priors=LECTURE_PRIORS, key=keys[1])
    weak = jc.infer(Hassell(), run.to_panel(), key=keys[2])
    weak.plot().figure.savefig(out / "lecture_posterior.png", dpi=150)
    columns = {
        "truth": pd.DataFrame({"": {name: float(x) for name, x in TRUTH.parameters.items()}}),
        "the lecture": LECTURE_TABLE,
        "its priors": tight.to_pandas()[["mean", "sd"]],
        "default priors": weak.to_pandas()[["mean", "sd"]],
    }
    print(pd.concat(columns, axis=1).round(2), weak, sep="\n\n")


def go_beyond(out: Path, key: jax.Array) -> None:
    """Year effects, and then alpha and beta by phase, as on the lecture's last slide."""
    keys, panel = jax.random.split(key, 3), jc.datasets.chize()
    panel.plot().figure.savefig(out / "lecture_chize.png", dpi=150)
    jc.fit(Hassell(), panel).plot().figure.savefig(out / "lecture_growth.png", dpi=150)
    years = jc.infer(Hassell(), panel, year_effects=True, key=keys[0])
    print(f"\n{years}\nP(overcompensation) = {years.probability_of_overcompensation():.2f}")
    by_phase = PhaseDependent({"IP": Hassell(), "L": Hassell()}, peak_above=5)
    phases = jc.infer(by_phase, panel, year_effects=True, shared=["r", "sigma"], key=keys[1])
    print(f"\n{phases}")
    check = jc.plot.posterior_predictive(phases, key=keys[2])
    check.figure.savefig(out / "lecture_predictive.png", dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="leave out the Chizé voles")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    first, second = jax.random.split(jax.random.key(0))
    draw_compensation(arguments.out / "lecture_compensation.png")
    refit_simulation(arguments.out, first)
    if not arguments.quick:
        go_beyond(arguments.out, second)


if __name__ == "__main__":
    main()
