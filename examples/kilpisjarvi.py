"""The seasonal vole and weasel model, fitted to the voles of Kilpisjärvi, beside two baselines.

The model is that of Taylor, White & Sherratt (2013). Its generalist predation g and season length
l are estimated, and the rest keep their published values. Weasels were not counted. The series is
that of Henttonen and colleagues, from the R package volesModel, as kilpisjarvi_voles.csv (columns
year, season, popDensity) in the folder that JAXCYCLES_DATA names.

    python examples/kilpisjarvi.py [--quick] [--out DIR]
"""

import argparse
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import jaxcycles as jc
from jaxcycles.models import SeasonalPredation

# The file has no dates, so these are assumed: trapping in mid-June and mid-September, and breeding
# at its height in mid-July, which is a quarter of the way into the model's year.
SEASON_TIMES = {"spring": 0.45, "autumn": 0.7}
YEAR_START = 0.29
LAST_FITTED = 1981


def baselines(panel: jc.Panel, last_fitted: int) -> pd.DataFrame:
    """Each census's log index, and two predictions of it that are fitted up to `last_fitted`."""
    index = pd.MultiIndex.from_product([panel.years, panel.seasons], names=["year", "season"])
    logs = pd.Series(np.log(np.where(panel.density > 0, panel.density, np.nan)).ravel(), index)
    lags = pd.concat([logs.shift(1), logs.shift(2)], axis=1).assign(intercept=1.0)
    table = pd.DataFrame({"observed": logs, "season means": np.nan, "regression": np.nan})
    for season in panel.seasons:
        own = index.get_level_values("season") == season
        fitted = own & (index.get_level_values("year") <= last_fitted)
        complete = fitted & logs.notna() & lags.notna().all(axis=1)
        slopes = np.linalg.lstsq(lags[complete], logs[complete])[0]
        table.loc[own, "season means"] = logs[fitted].mean()
        table.loc[own, "regression"] = lags[own] @ slopes
    return table


def errors(table: pd.DataFrame) -> pd.Series:
    """The root mean square error of each prediction, over the censuses that all of them have."""
    table = table.dropna()
    return (table.drop(columns="observed").sub(table["observed"], axis=0) ** 2).mean() ** 0.5


def fitted_logs(fit: jc.Fit) -> pd.Series:
    return fit.residuals.set_index(["year", "season"])["fitted"]


def with_process_error(panel: jc.Panel, ax: Axes) -> None:
    """Fit the earlier years, and score predictions one census ahead on the later ones."""
    model, early = SeasonalPredation(), panel.select(years=(None, LAST_FITTED))
    fit = jc.fit(model, early, free=("g", "l"), process_error=True, year_start=YEAR_START)
    print(f"With process error, fitted up to {LAST_FITTED}\n{fit}\n")
    # With everything fixed, the filter runs on through years that the estimates never saw.
    whole = jc.fit(model, panel, fixed=fit.parameters, process_error=True, year_start=YEAR_START)
    table = baselines(panel, LAST_FITTED).assign(model=fitted_logs(whole))
    scores = {
        "fitted years": errors(table.loc[:LAST_FITTED]),
        "later years": errors(table.loc[LAST_FITTED + 1 :]),
    }
    print("Error (RMS, in ln index) of predicting one census ahead. The regression is on the last")
    print(f"two censuses.\n{pd.DataFrame(scores).round(2)}\n")
    whole.plot(ax).set_title("With process error, given all the data", loc="right")
    ax.axvline(LAST_FITTED + 1, color="grey", linestyle=":")


def one_trajectory(panel: jc.Panel, ax: Axes, starts: int | None = None) -> None:
    """Fit a run without noise through all the years."""
    fit = jc.fit(SeasonalPredation(), panel, free=("g", "l"), year_start=YEAR_START, starts=starts)
    table = baselines(panel, panel.years[-1]).drop(columns="regression")
    scores = errors(table.assign(model=fitted_logs(fit)))
    print(f"One trajectory, fitted up to {panel.years[-1]}\n{fit}\n")
    print(f"Error (RMS, in ln index) on the fitted years\n{scores.round(2).to_string()}")
    fit.plot(ax).set_title("One trajectory", loc="right")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one trajectory, over 17 years")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
    arguments = parser.parse_args()
    path = Path(os.environ.get("JAXCYCLES_DATA", "."), "kilpisjarvi_voles.csv")
    if not path.is_file():
        parser.error(f"there is no {path}. Set JAXCYCLES_DATA to the folder that holds it.")
    panel = jc.read_panel(path, abundance="popDensity", season_times=SEASON_TIMES)
    figure = plt.figure(figsize=(10, 4 if arguments.quick else 7), layout="constrained")
    if arguments.quick:
        one_trajectory(panel.select(years=(None, 1968)), figure.subplots(), starts=2)
    else:
        top, bottom = figure.subplots(2)
        with_process_error(panel, top)
        one_trajectory(panel, bottom)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "kilpisjarvi.png", dpi=150)


if __name__ == "__main__":
    main()
