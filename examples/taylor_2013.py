"""Figures 2, 3b and 3c of Taylor, White & Sherratt (2013), with the outcomes that they report."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcycles as jc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path())
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

model = jc.models.SeasonalPredation(l=1)
starts = [[0.642, 0.720], [0.686, 0.708]]
published = {
    0.25: ("dominant 3.75", "dominant 3.75"),
    0.4: ("period 1", "period 1"),
    0.5: ("period 1", "period 3"),
    0.6: ("period 1", "period 1"),
}

ends = jc.sweep(model, jc.grid(g=list(published)), jc.Attractors(starts), progress=False)
figure, panels = plt.subplots(4, 2, figsize=(10, 9), sharex=True, sharey=True, layout="constrained")
print(f"{'g':5} {'start':15} {'paper':14} jaxcycles")
for (g, outcomes), row in zip(published.items(), panels, strict=True):
    for index, ax in enumerate(row):
        end = ends.sel(g=g, start=index)
        period, dominant = end["period"].item(), end["dominant_period"].item()
        found = f"period {period}" if period else f"dominant {dominant:.2f}"
        print(f"{g:<5} {starts[index]!s:15} {outcomes[index]:14} {found}")
        jc.simulate(model.replace(g=g), 15, start=end["state"].values, per_year=52).plot(ax)
        ax.set_title(f"g = {g}: {found}", loc="right")
figure.savefig(options.out / "taylor_figure_2.png", dpi=130)

across, count = (5, 4) if options.quick else (21, 50)
design = jc.grid(l=np.linspace(0, 5, across), g=np.linspace(0, 1, across))
result = jc.sweep(model, design, jc.Attractors(count, years=2000), key=jax.random.key(0))
figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5.2), layout="compressed")
jc.plot.attractors(result, left)
jc.plot.attractors(result, right, kind="dominant_period")
figure.savefig(options.out / "taylor_figure_3.png", dpi=110)
