"""Figures 3a and 4 of Taylor, White & Sherratt (2013), with no starting orbit given."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import jaxcycles as jc

MODEL = jc.models.SeasonalPredation(l=1.0)

# From AUTO-07p 0.9.2: the bifurcations at l = 1, and the annual Neimark-Sacker curve.
AUTO_POINTS = [0.295004, 0.197496, 0.300110, 0.446066, 0.513685]
AUTO_CURVE = {1.5: 0.228018, 2: 0.183735, 3: 0.129651, 4: 0.0975369, 5: 0.0758123}

REGIONS = {
    "A: annual": "#F2F2F2",
    "B: annual and multi-year": "#FBE3B0",
    "C: annual, and no exact period": "#E3B5D0",
    "D: annual cycle unstable": "#C6E2F3",
}


def compare_with_auto() -> None:
    points = jc.bifurcate(MODEL, {"g": (0, 1)}, periods=(1, 3)).points
    curve = jc.follow(points[0], {"l": (1, 5), "g": (0, 1)})
    points += tuple(point for l in AUTO_CURVE for point in curve.at(l=l))
    print(f"{'period':>6}  {'kind':16}{'l':>4}{'g':>11}{'AUTO':>11}")
    for point, auto in zip(points, [*AUTO_POINTS, *AUTO_CURVE.values()], strict=True):
        l, g = point.parameters["l"], point.parameters["g"]
        print(f"{point.period:6}  {point.kind:16}{l:4.2g}{g:11.7f}{auto:11.7f}")


def figure_3a(result: jc.BifurcationMap, runs_across: int) -> plt.Figure:
    stable = result.to_xarray(600)["stable_cycles"] > 0
    annual, longer = stable.sel(period=1), stable.drop_sel(period=1).any("period")
    # Continuation follows exact cycles only, so the runs that have no period come from a sweep.
    design = jc.grid(**{n: np.linspace(*ends, runs_across) for n, ends in result.ranges.items()})
    runs = jc.sweep(MODEL, design, jc.Attractors(starts=8, years=1000), key=jax.random.key(0))
    both = (runs["period"] == 0).any("start") & (runs["period"] == 1).any("start")
    irregular = both.reindex_like(annual, method="nearest")
    region = np.select([~annual, irregular, longer], [3, 2, 1], default=0)

    figure, ax = plt.subplots(figsize=(9, 5), layout="constrained")
    colours = ListedColormap(list(REGIONS.values()))
    ax.pcolormesh(stable["l"], stable["g"], region.T, cmap=colours, vmin=0, vmax=3, rasterized=True)
    ax.set(xlabel="l", ylabel="g")
    result.plot(ax, period=1)
    handles = [Patch(color=colour, label=label) for label, colour in REGIONS.items()]
    figure.legend(handles=handles, loc="outside right upper", frameon=False)
    return figure


def figure_4(result: jc.BifurcationMap) -> plt.Figure:
    periods = result.periods[1:]
    figure, panels = plt.subplots(len(periods) // 2 or 1, min(len(periods), 2), squeeze=False)
    figure.set(
        size_inches=(6 * panels.shape[1], 4.8 * panels.shape[0]), layout_engine="constrained"
    )
    for period, ax in zip(periods, panels.flat, strict=True):
        result.plot(ax, period=period)
        widest = max(c.parameters["l"].max() for c in result.curves if c.period == period)
        ax.set_xlim(right=min(1.15 * widest, result.ranges["l"][1]))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3-year cycles near l = 1 only")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    compare_with_auto()
    if options.quick:
        result = jc.bifurcate(MODEL, {"l": (0.8, 1.4), "g": (0, 1)}, periods=(1, 3), starts=16)
    else:
        result = jc.bifurcate(MODEL, {"l": (0, 5), "g": (0, 1)}, periods=range(1, 6))
    assert isinstance(result, jc.BifurcationMap)
    print(f"\n{result}")
    figure_3a(result, 9 if options.quick else 61).savefig(options.out / "taylor_3a.png", dpi=150)
    figure_4(result).savefig(options.out / "taylor_4.png", dpi=150)


if __name__ == "__main__":
    main()
