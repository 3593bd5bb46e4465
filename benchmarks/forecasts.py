"""The report's forecast against a plain AR(2), over rolling origins on field series.

    JAXCYCLES_DATA=folder python benchmarks/forecasts.py

From each year with 15 or more before it, both forecast one and two years on, from the past alone.
Errors are in natural logs, with a zero at half the least positive value seen so far.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import save

import jaxcycles as jc
from jaxcycles.report._evidence._gather import at_sites, gather, look_ahead

FIRST_YEARS = 15
FILES = {
    "Kilpisjärvi voles": ("kilpisjarvi_voles.csv", {}),
    "Porsanger voles": ("porsanger_voles.csv", {"abundance": "rufocanus"}),
    "Soay sheep": ("soay_sheep.txt", {}),
    "Great tits": ("parus.csv", {}),
    "Redstarts": ("redstart.csv", {}),
    "Snowshoe hares": ("hudson_bay_lynx_hare.csv", {"abundance": "Hare"}),
    "Isle Royale moose": ("isle_royale.xlsx", {"abundance": "moose"}),
    "Isle Royale wolves": ("isle_royale.xlsx", {"abundance": "wolves"}),
    "Lynx": ("lynx.csv", {}),
}


def plain_ar2(logs: np.ndarray) -> list[float]:
    """Least squares, run on for two years."""
    rows = np.column_stack([np.ones(len(logs) - 2), logs[1:-1], logs[:-2], logs[2:]])
    rows = rows[np.isfinite(rows).all(axis=1)]
    slopes = np.linalg.lstsq(rows[:, :3], rows[:, 3])[0]
    first = slopes @ [1, logs[-1], logs[-2]]
    return [first, slopes @ [1, first, logs[-1]]]


def errors(panel: jc.Panel, rng: np.random.Generator) -> list[dict[str, float]]:
    """A row for each origin and horizon."""
    regional, rows = panel.regional(), []
    for known in range(FIRST_YEARS, len(regional)):
        past = regional[:known]
        floor = past[past > 0].min() / 2
        plain = plain_ar2(np.log(np.maximum(past, floor)))
        cuts = {"report": panel.select(years=(None, panel.years[known - 1]))}
        if len(panel.seasons) > 1:
            cuts["with spring"] = panel.select(years=(None, panel.years[known]))
            cuts["with spring"].abundance[-1, :, -1] = np.nan
        runs = {}
        for name, cut in cuts.items():
            found = gather(cut, None, rng)
            runs[name] = at_sites(found, look_ahead(found, 2, rng)[0], rng).mean(axis=-1)
        for ahead, later in enumerate(regional[known : known + 2]):
            medians = {x: np.log(max(np.median(each[:, ahead]), floor)) for x, each in runs.items()}
            low, high = np.quantile(runs["report"][:, ahead], [0.025, 0.975])
            actual = np.log(np.maximum(later, floor))
            squares = {x: (y - actual) ** 2 for x, y in ({"AR(2)": plain[ahead]} | medians).items()}
            rows.append({"ahead": ahead + 1, "held": low <= later <= high} | squares)
    return [row for row in rows if np.isfinite(row["AR(2)"])]


def main() -> None:
    warnings.filterwarnings("ignore", module=__name__)
    folder, rng = Path(os.environ["JAXCYCLES_DATA"]), np.random.default_rng(0)
    rows = pd.concat(
        pd.DataFrame(errors(jc.read_panel(folder / file, **options), rng)).assign(series=name)
        for name, (file, options) in FILES.items()
    )
    rows = pd.concat([rows, rows.assign(series="All").drop(columns="with spring")])
    groups = rows.groupby(["series", "ahead"], sort=False)
    table = np.sqrt(groups[["AR(2)", "report", "with spring"]].mean())
    table = table.assign(held=groups["held"].mean(), origins=groups.size())
    print(f"RMS error in logs, and how often the 95% interval held\n{table.round(3).to_string()}")
    save("forecasts", {"rows": table.reset_index().to_dict("records")})


if __name__ == "__main__":
    main()
